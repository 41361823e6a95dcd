"""One-way probes, timed on the clock that all namespaces share.

A probe is a frame with the chain's own headers. One is in flight at a time, so that probes never
queue behind each other. The cables see it leave each function, which proves where it went.
"""

import contextlib
import os
import select
import socket
import struct
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from itertools import count, product
from pathlib import Path

from controller_app.functions.builtin import FirewallConfig
from controller_app.functions.namespaces import run_command
from emulation.frames import MARK, MARK_OFFSET, Header, build_probe, probe_number
from emulation.sandbox import Sandbox
from emulation.testbed import HOST_INTERFACE, Testbed
from placement.chain import Chain
from placement.match import Match, PortRange
from topologies.network import Host, Network

_ALL_PROTOCOLS, _SO_TIMESTAMPNS = 0x0003, 35
_MOST_HEADERS = 12
_NUMBERS = count(1)
# The receiving socket sees a probe before this rule does. The rule keeps the host from answering.
_SWALLOW_PROBES = f"""
table ip sfclab_probes {{
  chain swallow {{
    type filter hook prerouting priority -300; @th,{MARK_OFFSET * 8},64 0x{MARK.hex()} drop;
  }}
}}
"""


@dataclass(frozen=True)
class Probe:
    """`passed` lists instance ids. `held_ms` is the time that queues and delays took on purpose."""

    latency_ms: float | None
    passed: list[str]
    held_ms: float


@contextlib.contextmanager
def probing(testbed: Testbed, source: Host, destination: Host) -> Iterator["Prober"]:
    with contextlib.ExitStack() as stack:
        sockets = []
        for host, protocol in ((source, 0), (destination, _ALL_PROTOCOLS)):
            with testbed.hosts[host.name].namespace.entered():
                sockets.append(
                    stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0))
                )
            sockets[-1].bind((HOST_INTERFACE, protocol))
        sockets[1].setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)

        def nft(script: str) -> None:
            with testbed.hosts[destination.name].namespace.entered():
                run_command(testbed.sandbox.popen, ["nft", "--file", "-"], script)

        nft(_SWALLOW_PROBES)
        yield Prober(testbed, source, destination, sockets[0], sockets[1])
        nft("delete table ip sfclab_probes")


@dataclass(frozen=True)
class Prober:
    testbed: Testbed
    source: Host
    destination: Host
    sender: socket.socket
    receiver: socket.socket

    def send(self, header: Header, timeout_s: float) -> Probe:
        number = next(_NUMBERS)
        size = self.testbed.network.packet_bytes
        frame = build_probe(header, self.source.mac, self.destination.mac, number, size)
        sent_ns = time.time_ns()
        self.sender.send(frame)
        arrived_ns = self._await(number, time.monotonic() + timeout_s)
        trace = self.testbed.cables.trace(number)
        latency_ms = None if arrived_ns is None else (arrived_ns - sent_ns) / 1e6
        return Probe(latency_ms, trace.passed, trace.held_ms)

    def _await(self, number: int, deadline: float) -> int | None:
        """The kernel's timestamp of the probe's arrival."""
        waiter = select.poll()
        waiter.register(self.receiver, select.POLLIN)
        while (left_s := deadline - time.monotonic()) > 0 and waiter.poll(left_s * 1e3):
            frame, stamps, _, address = self.receiver.recvmsg(128, 64)
            if address[2] != socket.PACKET_OUTGOING and probe_number(frame) == number:
                seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
                return int(seconds * 10**9 + nanoseconds)
        return None


def endpoints(network: Network, chain: Chain) -> tuple[Host, Host]:
    """A host at each end that the chain's match covers, or else the first one there."""

    def pick(hosts: list[Host], prefix: IPv4Network | None) -> Host:
        return next((host for host in hosts if prefix is None or host.ip in prefix), hosts[0])

    source = pick(network.hosts_at[chain.source], chain.match.src)
    candidates = network.hosts_at[chain.destination]
    if chain.match.dst is None:
        candidates = [host for host in candidates if host != source] or candidates
    return source, pick(candidates, chain.match.dst)


def candidate_headers(chain: Chain, source: Host, destination: Host) -> list[Header]:
    """Headers that the chain matches. A firewall, or a chain of higher priority, may take some."""
    firewalls = [function for function in chain.functions if function.type == "firewall"]
    allowed = [
        rule for each in firewalls for rule in FirewallConfig.model_validate(each.config).allow
    ]
    match = chain.match
    headers = []
    for hint in (*(rule for rule in allowed if rule.overlaps(match)), Match()):
        protocol = match.protocol or hint.protocol
        src = _address(source.ip, match.src, hint.src)
        dst = _address(destination.ip, match.dst, hint.dst if match.dst else None)
        dscp = match.dscp if match.dscp is not None else hint.dscp or 0
        src_port = _ports(match.src_port, hint.src_port, 49152)[0]
        dst_ports = _ports(match.dst_port, hint.dst_port, 40000)
        for port, name in product(dst_ports, [protocol] if protocol else ["udp", "tcp", "icmp"]):
            headers.append(Header(name, src, dst, src_port, port, dscp))
    return list(dict.fromkeys(headers))[:_MOST_HEADERS]


def _address(own: IPv4Address, *prefixes: IPv4Network | None) -> IPv4Address:
    """The prefixes overlap, so the longest lies within the others."""
    narrowest = max((p for p in prefixes if p), key=lambda prefix: prefix.prefixlen, default=None)
    if narrowest is None or own in narrowest:
        return own
    return narrowest[min(1, narrowest.num_addresses - 1)]


def _ports(stated: PortRange | None, hint: PortRange | None, usual: int) -> list[int]:
    ranges = [ports for ports in (stated, hint) if ports is not None]
    if not ranges:
        return [usual]
    return [max(1, *(ports.first for ports in ranges)), min(ports.last for ports in ranges)]


@contextlib.contextmanager
def cores_awake(sandbox: Sandbox) -> Iterator[None]:
    """Spin on each core at idle priority: a sleeping core takes a variable time to wake.

    Not under a CPU quota, which the spinning would use up.
    """
    quota = Path("/sys/fs/cgroup/cpu.max")
    has_quota = quota.exists() and not quota.read_text().startswith("max")
    spinners = []
    try:
        for core in () if has_quota else os.sched_getaffinity(0):
            spinners.append(
                sandbox.popen(["bash", "-c", "while :; do :; done"], stdin=subprocess.DEVNULL)
            )
            os.sched_setscheduler(spinners[-1].pid, os.SCHED_IDLE, os.sched_param(0))
            os.sched_setaffinity(spinners[-1].pid, [core])
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
