"""Poisson traffic, of which every frame is a probe.

It runs in three parts: a warm-up that fills the wires and queues, the window that is measured, and
a tail, so that the window's last frames meet the same load as the others. Rates and results are in
the scenario's time, which is the machine's divided by the dilation.
"""

import contextlib
import os
import random
import struct
import threading
import time
from array import array
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, islice
from typing import NamedTuple

from emulation.cables import QueueCounts
from emulation.delay_line import PUNCTUAL_S, Trace
from emulation.frames import Header, build_probe, limited_number
from emulation.probes import SERIALS, Prober, arrivals, cores_awake
from emulation.testbed import Testbed
from topologies.network import Host

_SOL_PACKET, _PACKET_STATISTICS = 263, 6
# The generator gives up when it is this far behind.
_MOST_LAG_S = 1.0
# Arrivals have the kernel's timestamps, so they are collected when there is a gap in the sending.
_GAP_S, _COLLECT_EVERY_S, _COLLECT_WITHIN_S = 0.001, 0.005, 0.05
_LEAST_PATIENCE_S = 1.0
_OLDEST_ASKED = 256


@dataclass
class Stream:
    """One direction of a chain, or a part of its traffic that only some segments carry.

    Such a part passes the queues before segment `first` untouched, and ends at segment `end`.
    The fields from `sent` on are of the window, and those after it only of a `whole` stream.
    """

    source: Host
    destination: Host
    header: Header
    packets_per_s: float
    reply: bool = False
    first: int = 0
    end: int = 0
    established: bool = False

    sent: int = 0
    latencies_ms: "array[float]" = field(default_factory=lambda: array("d"))
    held_ms: float = 0  # these two are sums over the frames that arrived
    late_ms: float = 0
    visits: Counter[tuple[str, ...]] = field(default_factory=Counter)
    losses: Counter[tuple[str, tuple[str, ...]]] = field(default_factory=Counter)  # fate, passed

    @property
    def whole(self) -> bool:
        return not (self.first or self.end)


@dataclass(frozen=True)
class Offer:
    """How the machine coped."""

    dilation: float
    window_s: float  # of the machine's time; less than was asked if the generator gave up
    gave_up: bool
    sent_late_ms: float  # the mean time by which frames left late
    socket_drops: int
    queues: QueueCounts = field(default_factory=lambda: QueueCounts({}, {}))


class _Flight(NamedTuple):
    stream: Stream
    sent_ns: int
    measured: bool
    heard_at: float  # when it was sent, or last known to be held


def run_traffic(
    testbed: Testbed,
    prober: Prober,
    streams: Sequence[Stream],
    *,
    longest_ms: float,
    duration_s: float,
    dilation: float,
    seed: int,
    on_percent: Callable[[], None],
) -> Offer:
    """Fills `streams` in. `longest_ms` is the longest that a pilot took on the idle network."""
    longest_s = longest_ms / 1e3 * dilation
    run = _Run(testbed, prober, streams, dilation, longest_s)
    with cores_awake(testbed.sandbox):
        testbed.restart_queues(dilation)
        started = time.monotonic()
        closes = started + warm_up_s(longest_s, duration_s) + duration_s
        try:
            with _counting(testbed, started + longest_s, closes) as counts, _real_time():
                offer = run.send(started, duration_s, random.Random(seed), on_percent)
        finally:
            testbed.restart_queues()
    return replace(offer, queues=counts[-1]) if counts else offer


def warm_up_s(longest_s: float, duration_s: float) -> float:
    return longest_s + duration_s / 10


@contextlib.contextmanager
def _counting(testbed: Testbed, *times: float) -> Iterator[list[QueueCounts]]:
    """Counts the queues at those times, or at the block's end. Netem is slow to ask."""
    ended, counts = threading.Event(), []

    def count() -> None:
        for each in times:
            if not ended.is_set():
                ended.wait(each - time.monotonic())
                counts.append(testbed.count_queues())

    thread = threading.Thread(target=count, daemon=True)
    thread.start()
    try:
        yield counts
    finally:
        ended.set()
        thread.join()


class _Run:
    def __init__(
        self,
        testbed: Testbed,
        prober: Prober,
        streams: Sequence[Stream],
        dilation: float,
        longest_s: float,
    ) -> None:
        self._testbed, self._streams, self._dilation = testbed, streams, dilation
        self._longest_s = longest_s
        ends = {host for stream in streams for host in (stream.source, stream.destination)}
        self._sockets = {host.name: prober.socket_in(host) for host in ends}
        self._receivers = {self._sockets[stream.destination.name] for stream in streams}
        self._flights: OrderedDict[int, _Flight] = OrderedDict()
        self._unsettled = 0  # of the flights that are measured
        self._collected_at = 0.0
        self._socket_drops()

    def send(
        self, started: float, duration_s: float, rng: random.Random, on_percent: Callable[[], None]
    ) -> Offer:
        opens = started + warm_up_s(self._longest_s, duration_s)
        closes = opens + duration_s
        expected_s, percent = closes + self._longest_s - started, 0
        gives_up = closes + max(duration_s, 3 * self._longest_s, 5 * _LEAST_PATIENCE_S)
        late_s, lag_s, now = 0.0, 0.0, started
        for due, stream, number, frame in self._schedule(started, rng):
            now = self._rest_until(due if due < gives_up else closes)
            lag_s = now - due
            if lag_s > _MOST_LAG_S or due >= gives_up or (due >= closes and not self._unsettled):
                break
            measured, sent_ns = opens <= due < closes, time.time_ns()
            with contextlib.suppress(OSError):  # the tap is full, and the frame is found lost
                self._sockets[stream.source.name].send(frame)
            if not stream.end:
                self._flights[number] = _Flight(stream, sent_ns, measured and stream.whole, now)
            if measured:
                stream.sent += 1
                self._unsettled += stream.whole
                late_s += max(lag_s - PUNCTUAL_S, 0)
            while percent < min(100 * (now - started) / expected_s, 100) - 1:
                percent += 1
                on_percent()
        if lag_s <= _MOST_LAG_S and self._unsettled:  # the last may be rare, and still on its way
            self._rest_until(min(time.monotonic() + self._longest_s, gives_up))
        self._collect(time.monotonic(), patient=False)
        sent = sum(stream.sent for stream in self._streams)
        return Offer(
            dilation=self._dilation,
            window_s=min(max(now - opens, 0), duration_s),
            gave_up=lag_s > _MOST_LAG_S,
            sent_late_ms=late_s * 1e3 / self._dilation / max(sent, 1),
            socket_drops=self._socket_drops(),
        )

    def _schedule(
        self, start: float, rng: random.Random
    ) -> Iterator[tuple[float, Stream, int, bytes]]:
        """Poisson streams together are one, of which each frame is of a stream drawn at random."""
        weights = list(accumulate(each.packets_per_s / self._dilation for each in self._streams))
        due, size = start, self._testbed.network.packet_bytes
        while True:
            due += rng.expovariate(weights[-1])
            (stream,) = rng.choices(self._streams, cum_weights=weights)
            number = limited_number(next(SERIALS), stream.first, stream.end)
            macs = stream.source.mac, stream.destination.mac
            frame = build_probe(
                stream.header,
                *macs,
                number,
                size,
                reply=stream.reply,
                established=stream.established,
            )
            yield due, stream, number, frame

    def _rest_until(self, due: float) -> float:
        while True:
            now = time.monotonic()
            waited_s = now - self._collected_at
            if waited_s > (_COLLECT_EVERY_S if due - now > _GAP_S else _COLLECT_WITHIN_S):
                self._collect(now)
                self._collected_at = now = time.monotonic()
            if now >= due:
                return now
            time.sleep(min(due - now, _COLLECT_WITHIN_S))

    def _collect(self, now: float, *, patient: bool = True) -> None:
        """Settle the frames that have arrived, and those that are overdue and no longer held."""
        flights = self._flights
        arrived = {
            each.number: each.time_ns
            for receiver in self._receivers
            for each in arrivals(receiver)
            if each.number in flights
        }
        overdue = []
        patience_s = _LEAST_PATIENCE_S + 2 * self._longest_s
        for number, flight in islice(flights.items(), _OLDEST_ASKED if patient else None):
            if patient and now - flight.heard_at < patience_s:
                break
            if number not in arrived:
                overdue.append(number)
        numbers = [*arrived, *overdue]
        for number, trace in zip(numbers, self._testbed.cables.traces(numbers), strict=True):
            flight = flights.pop(number)
            if number in arrived:
                self._settle(flight, trace, (arrived[number] - flight.sent_ns) / 1e9)
            elif patient and trace.fate == "held":
                flights[number] = flight._replace(heard_at=now)
            else:
                self._settle(flight, trace, None)

    def _settle(self, flight: _Flight, trace: Trace, latency_s: float | None) -> None:
        self._longest_s = max(self._longest_s, latency_s or 0)
        if not flight.measured:
            return
        self._unsettled -= 1
        stream = flight.stream
        if latency_s is None:
            stream.losses[trace.fate, tuple(trace.passed)] += 1
            return
        stream.latencies_ms.append(latency_s * 1e3 / self._dilation)
        stream.held_ms += trace.held_ms
        stream.late_ms += trace.late_ms
        stream.visits[tuple(trace.passed)] += 1

    def _socket_drops(self) -> int:
        """Since it was last asked."""
        counts = (each.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8) for each in self._receivers)
        return sum(struct.unpack("II", each)[1] for each in counts)


@contextlib.contextmanager
def _real_time() -> Iterator[None]:
    """For this thread, below the delay line, and not for the processes that it starts."""
    before = os.sched_getscheduler(0), os.sched_getparam(0)
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(5))
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, *before)
