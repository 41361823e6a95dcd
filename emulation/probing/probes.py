"""One-way probes, timed on the clock that all namespaces share.

A probe is a frame with the chain's own headers. One is in flight at a time, so that probes never
queue behind each other. The cables see it leave each function, which proves where it went.
"""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from controller_app.functions.linux.namespaces import run_command
from emulation.delay_line.packet_sockets import arriving_probes, open_on
from emulation.delay_line.protocol import FROM_HOST, HEAD_BYTES, MOST_PROBES, TO_HOST
from emulation.frames import MARK, MARK_OFFSET, build_probe
from emulation.hosts import HOST_INTERFACE
from emulation.network import EmulatedNetwork
from emulation.probing.headers import Flow
from topologies.network import Host

_LEAST_PROBES = 5
# Before a probe, the caller goes to sleep, and the switches finish what the last one left them.
_REST_S = 0.001
# How often a pilot is sent, if a link's declared loss takes it each time.
_MOST_PILOTS = 50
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
    fate: str = "switch"  # one of `delay_line.protocol.FATES`
    sent_at_s: float = 0  # on the clock of `time.monotonic`


@dataclass
class Series:
    """The probes of one flow. It gets `duration_s` of probing, at most one each `interval_s`."""

    flow: Flow
    timeout_s: float
    duration_s: float
    interval_s: float = 0
    probes: list[Probe] = field(default_factory=list)


class Prober:
    """The delay line sends and receives, by a socket in each host that this has used."""

    def __init__(self, testbed: EmulatedNetwork) -> None:
        self._testbed = testbed
        self._ports: dict[str, int] = {}
        self._lock, self._room = threading.Lock(), threading.Semaphore(MOST_PROBES)

    def send(self, flow: Flow, timeout_s: float, *, reply: bool = False) -> Probe:
        stream, cables = self.describe(flow, reply=reply), self._testbed.cables
        with self._room:
            told = cables.call("probe", stream=stream, rest_s=_REST_S, timeout_s=timeout_s)
        passed = [cables.witnesses[number] for number in told["passed"]]
        return Probe(**told | {"passed": passed, "arrived": bytes.fromhex(told["arrived"])})

    def send_pilot(self, flow: Flow, timeout_s: float, *, reply: bool = False) -> Probe:
        """As `send`, and again if a link's declared loss may have taken it."""
        unseen = self._testbed.back_ends.in_netem and any(
            link.loss for link in self._testbed.network.links
        )
        for attempt in range(_MOST_PILOTS):
            probe = self.send(flow, timeout_s, reply=reply)
            may_be_lost = unseen and probe.fate == "switch" and attempt < _LEAST_PROBES
            if probe.latency_ms is not None or not (probe.fate == "lost" or may_be_lost):
                break
        return probe

    def interleave(self, series: Sequence[Series], on_percent: Callable[[], None]) -> None:
        """Fill all the series side by side, so that a slow spell of the machine hits them alike."""
        shares, due = [0.0] * len(series), [0.0] * len(series)
        percent = 0
        with self._testbed.measuring():
            while waiting := [index for index, share in enumerate(shares) if share < 1]:
                now = time.monotonic()
                index = min(waiting, key=lambda index: (max(due[index], now), shares[index]))
                time.sleep(max(due[index] - now, 0))
                each, sent = series[index], time.monotonic()
                each.probes.append(self.send(each.flow, each.timeout_s))
                due[index] = sent + each.interval_s
                spent_s = max(time.monotonic() - sent, each.interval_s)
                shares[index] += min(spent_s / each.duration_s, 1 / _LEAST_PROBES)
                while percent < min(int(100 * min(shares)), 100):
                    percent += 1
                    on_percent()

    def describe(
        self, flow: Flow, *, reply: bool = False, established: bool = False
    ) -> dict[str, Any]:
        """A stream of such probes, as the delay line takes it."""
        macs = flow.sender.emulated_mac, flow.receivers[0].emulated_mac
        size = self._testbed.network.packet_bytes
        probe = build_probe(flow.header, *macs, size, reply=reply, established=established)
        for host in flow.receivers:
            self._port_of(host)
        return {
            "source": self._port_of(flow.sender),
            "head": probe.frame[:HEAD_BYTES].hex(),
            "length": len(probe.frame),
            "number_at": probe.number_at,
            "checksum_at": probe.checksum_at,
            "first": 0,
            "end": 0,
            "skips": (0 if flow.over_sender_link else FROM_HOST)
            | (0 if flow.over_receiver_link else TO_HOST),
        }

    def _port_of(self, host: Host) -> int:
        with self._lock:
            if host.name not in self._ports:
                testbed, namespace = self._testbed, self._testbed.hosts[host.name].namespace
                number = testbed.cables.number_of(namespace, HOST_INTERFACE)
                with namespace.entered(), open_on(HOST_INTERFACE, arriving_probes()) as opened:
                    run_command(testbed.sandbox.popen, ["nft", "--file", "-"], _SWALLOW_PROBES)
                    testbed.cables.call("add_host", [opened.fileno()], number=number)
                self._ports[host.name] = number
            return self._ports[host.name]
