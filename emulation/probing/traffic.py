"""Poisson traffic, of which every frame is a probe.

It runs in three parts: a warm-up that fills the wires and queues, the window that is measured, and
a tail, so that the window's last frames meet the same load as the others. Rates and results are in
the scenario's time, which is the machine's divided by the dilation.
"""

import os
import time
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emulation.cables import QueueCounts
from emulation.delay_line.protocol import FATES, OUTCOME
from emulation.network import EmulatedNetwork
from emulation.probing.headers import Flow
from emulation.probing.probes import Prober

_OUTCOMES_AT_ONCE = 2**18


@dataclass
class Stream:
    """One direction of one source's traffic, or a part of it that only some segments carry.

    Such a part passes the queues before segment `first` untouched, and ends at segment `end`.
    The fields from `sent` on are of the window, and those after it only of a `whole` stream.
    """

    flow: Flow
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
    on_links: int = 0  # for the caller: of the losses, those that links are declared to have

    @property
    def whole(self) -> bool:
        return not (self.first or self.end)

    @property
    def fates(self) -> Counter[str]:
        """Of the frames that were lost."""
        fates = Counter[str]()
        for (fate, _), count in self.losses.items():
            fates[fate] += count
        return fates


@dataclass(frozen=True)
class Offer:
    """How the machine coped."""

    dilation: float
    window_s: float  # of the machine's time; less than was asked if the generator gave up
    gave_up: bool
    sent_late_ms: float  # the mean time by which frames left late
    socket_drops: int
    queues: QueueCounts = field(default_factory=lambda: QueueCounts({}, {}))


def run_traffic(
    testbed: EmulatedNetwork,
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
    described = [
        prober.describe(s.flow, reply=s.reply, established=s.established)
        | {"packets_per_s": s.packets_per_s, "first": s.first, "end": s.end}
        for s in streams
    ]
    warm_s, percent = warm_up_s(longest_s, duration_s), 0
    count_at = [longest_s, warm_s + duration_s]
    counts: list[QueueCounts] = []

    def on_tick() -> None:
        nonlocal percent
        elapsed_s = time.monotonic() - started
        if count_at and elapsed_s >= count_at[0]:
            del count_at[0]
            counts.append(testbed.count_queues())
        while percent < min(100 * elapsed_s / (warm_s + duration_s + longest_s), 100) - 1:
            percent += 1
            on_percent()

    with open(os.memfd_create("outcomes"), "rb") as outcomes, testbed.measuring():
        testbed.restart_queues(dilation)
        try:
            started = time.monotonic()
            times = {"warm_up_s": warm_s, "duration_s": duration_s, "longest_s": longest_s}
            told = testbed.cables.call(
                "load", [outcomes.fileno()], on_tick, streams=described, seed=seed, **times
            )
            if count_at:
                counts.append(testbed.count_queues())
        finally:
            testbed.restart_queues()
        paths = [tuple(testbed.cables.witnesses[each] for each in path) for path in told["paths"]]
        outcomes.seek(0)
        while data := outcomes.read(_OUTCOMES_AT_ONCE * OUTCOME.itemsize):
            _tally(np.frombuffer(data, OUTCOME), streams, paths, 1e3 / dilation)
    for stream, sent in zip(streams, told["sent"], strict=True):
        stream.sent = sent
    return Offer(
        dilation=dilation,
        window_s=told["window_s"],
        gave_up=told["gave_up"],
        sent_late_ms=told["sent_late_s"] * 1e3 / dilation / max(sum(told["sent"]), 1),
        socket_drops=told["socket_drops"],
        queues=counts[-1],
    )


def warm_up_s(longest_s: float, duration_s: float) -> float:
    return longest_s + duration_s / 10


def _tally(
    outcomes: Any, streams: Sequence[Stream], paths: list[tuple[str, ...]], ms_per_s: float
) -> None:
    for index in np.unique(outcomes["stream"]).tolist():
        stream, own = streams[index], outcomes[outcomes["stream"] == index]
        is_lost = np.isnan(own["latency_s"])
        arrived, lost = own[~is_lost], own[is_lost]
        stream.latencies_ms.frombytes((arrived["latency_s"] * ms_per_s).tobytes())
        stream.held_ms += float(arrived["held_s"].sum()) * ms_per_s
        stream.late_ms += float(arrived["late_s"].sum()) * ms_per_s
        for path, count in Counter(arrived["path"].tolist()).items():
            stream.visits[paths[path]] += count
        for (fate, path), count in Counter(lost[["fate", "path"]].tolist()).items():
            stream.losses[FATES[fate], paths[path]] += count
