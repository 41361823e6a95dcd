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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import NamedTuple

from controller_app.functions.namespaces import run_command
from controller_app.functions.sandbox import Sandbox
from emulation.frames import MARK, MARK_OFFSET, Header, build_probe, probe_number
from emulation.testbed import HOST_INTERFACE, Testbed
from topologies.network import Host

_ALL_PROTOCOLS, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 0x0003, 33, 35
_LEAST_PROBES = 5
# After a probe, the switches have housekeeping to do, which the next must not wait behind.
_REST_S = 0.002
_RECEIVE_BUFFER_BYTES = 2**24
SERIALS = count(1)
# The receiving socket sees a probe before this rule does. The rule keeps the host from answering.
_SWALLOW_PROBES = f"""
table inet sfclab_probes
flush table inet sfclab_probes
table inet sfclab_probes {{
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
    arrived: bytes = b""  # the start of the frame, as the functions left it


class Arrival(NamedTuple):
    number: int
    time_ns: int  # the kernel's timestamp
    frame: bytes


@dataclass
class Series:
    """The probes of one chain. It gets `duration_s` of probing, at most one each `interval_s`."""

    source: Host
    destination: Host
    header: Header
    timeout_s: float
    duration_s: float
    interval_s: float = 0
    probes: list[Probe] = field(default_factory=list)


class Prober:
    """Holds a socket in each host that it has used, until `close`."""

    def __init__(self, testbed: Testbed) -> None:
        self._testbed = testbed
        self._sockets: dict[str, socket.socket] = {}

    def send(
        self,
        source: Host,
        destination: Host,
        header: Header,
        timeout_s: float,
        *,
        reply: bool = False,
    ) -> Probe:
        sender, receiver, number = (
            self.socket_in(source),
            self.socket_in(destination),
            next(SERIALS),
        )
        size = self._testbed.network.packet_bytes
        frame = build_probe(header, source.mac, destination.mac, number, size, reply=reply)
        _await(receiver, number, 0)  # clears out other frames, which could fill its buffer
        sent_ns = time.time_ns()
        sender.send(frame)
        arrival = _await(receiver, number, timeout_s)
        (trace,) = self._testbed.cables.traces([number])
        if arrival is None:
            return Probe(None, trace.passed, trace.held_ms)
        return Probe((arrival.time_ns - sent_ns) / 1e6, trace.passed, trace.held_ms, arrival.frame)

    def interleave(self, series: Sequence[Series], on_percent: Callable[[], None]) -> None:
        """Fill all the series side by side, so that a slow spell of the machine hits them alike."""
        shares, due = [0.0] * len(series), [0.0] * len(series)
        percent = 0
        with cores_awake(self._testbed.sandbox):
            while waiting := [index for index, share in enumerate(shares) if share < 1]:
                ready_at = time.monotonic() + _REST_S
                index = min(waiting, key=lambda index: (max(due[index], ready_at), shares[index]))
                time.sleep(max(due[index] - time.monotonic(), _REST_S))
                each, sent = series[index], time.monotonic()
                each.probes.append(
                    self.send(each.source, each.destination, each.header, each.timeout_s)
                )
                due[index] = sent + each.interval_s
                spent_s = max(time.monotonic() - sent + _REST_S, each.interval_s)
                shares[index] += min(spent_s / each.duration_s, 1 / _LEAST_PROBES)
                while percent < min(int(100 * min(shares)), 100):
                    percent += 1
                    on_percent()

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()

    def socket_in(self, host: Host) -> socket.socket:
        if host.name not in self._sockets:
            with self._testbed.hosts[host.name].namespace.entered():
                run_command(self._testbed.sandbox.popen, ["nft", "--file", "-"], _SWALLOW_PROBES)
                self._sockets[host.name] = opened = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            opened.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            with contextlib.suppress(PermissionError):  # in a user namespace
                opened.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
            opened.bind((HOST_INTERFACE, _ALL_PROTOCOLS))
        return self._sockets[host.name]


def arrivals(receiver: socket.socket) -> Iterator[Arrival]:
    """The probes that wait in a socket."""
    while True:
        try:
            frame, stamps, _, address = receiver.recvmsg(128, 64, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return
        if address[2] != socket.PACKET_OUTGOING and (number := probe_number(frame)) is not None:
            seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
            yield Arrival(number, seconds * 10**9 + nanoseconds, frame)


def _await(receiver: socket.socket, number: int, timeout_s: float) -> Arrival | None:
    deadline = time.monotonic() + timeout_s
    waiter = select.poll()
    waiter.register(receiver, select.POLLIN)
    while waiter.poll(max(deadline - time.monotonic(), 0) * 1e3):
        for arrival in arrivals(receiver):
            if arrival.number == number:
                return arrival
        if time.monotonic() > deadline + _REST_S:
            break
    return None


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
