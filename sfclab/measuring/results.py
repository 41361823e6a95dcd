"""What a run measured, beside what the model says, and its JSON form."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from statistics import fmean, median
from typing import Any

import numpy as np

from emulation.frames import Header
from emulation.probing.calibration import Calibration
from placement.experiments.estimates import correlated_mean
from placement.model.result import Result, finite
from sfclab.measuring.branches import Branch
from topologies.brief import brief


@dataclass(frozen=True)
class ChainLoad:
    """What a chain was given under load. `overhead_ms` is the mean that the machine added."""

    declared_mbps: float
    offered_mbps: float
    offered_reply_mbps: float | None
    overhead_ms: float | None
    lost: dict[str, int]
    models_ms: dict[str, float | None]  # by queue model


@dataclass(frozen=True)
class RunLoad:
    """The rates are of the machine's time. `queues` has modelled and measured utilisation."""

    dilation: float
    packets_per_s: float
    switch_passes_per_s: float
    invalid_reasons: tuple[str, ...]
    queues: dict[str, tuple[float, float]]

    def document(self) -> dict[str, Any]:
        return asdict(self) | {
            "load": "declared",
            "invalid_reasons": list(self.invalid_reasons),
            "queues": [
                {"name": name, "modelled_utilisation": modelled, "measured_utilisation": measured}
                for name, (modelled, measured) in self.queues.items()
            ],
        }


@dataclass(frozen=True)
class ChainMeasurement:
    """`visits` has, for each probe that arrived, the functions that it was seen to pass.

    Only the testbed can see that, and only it is calibrated. A chain whose `source` is a list or
    "*" has a measurement for each of its `sources`, and its own figures are its `worst_source`'s.
    """

    functions: tuple[str, ...]
    header: Header | None
    sent: int
    latencies_ms: Sequence[float]
    visits: list[tuple[str, ...]] | None
    furthest: tuple[str, ...]  # the most that a lost probe passed
    model_ms: float
    calibrated_model_ms: float | None
    counters: dict[str, dict[str, int] | None]
    other_faults: tuple[str, ...] = ()
    load: ChainLoad | None = None
    expected_loss: float = 0  # the share that its links are declared to lose
    lost_on_links: int = 0  # the probes that this accounts for
    model_terms_ms: Mapping[str, float] = field(default_factory=dict)  # one way
    taps: tuple[str, ...] = ()  # no probe passes them, so they are not among `functions`
    sources: Mapping[str, "ChainMeasurement"] = field(default_factory=dict)
    worst_source: str | None = None

    @property
    def typical_ms(self) -> float | None:
        """A queue formula gives a mean. With no queueing, the median is the steadier figure."""
        average = median if self.load is None else fmean
        return float(average(self.latencies_ms)) if len(self.latencies_ms) else None

    @property
    def visited(self) -> tuple[str, ...]:
        """The chain's own order only if every probe that arrived kept to it."""
        if not self.visits:
            return self.furthest
        strays = Counter(visit for visit in self.visits if visit != self.functions)
        return strays.most_common(1)[0][0] if strays else self.functions

    def faults(self) -> list[str]:
        if self.sources:
            return [
                f"from {n}: {fault}" for n, own in self.sources.items() for fault in own.faults()
            ]
        faults = list(self.other_faults)
        if self.sent and self.sent == self.lost_on_links:
            faults.append(f"its links' declared loss took all {self.sent} probes")
        if lost := self.sent - len(self.latencies_ms) - self.lost_on_links:
            where = f"after {self.furthest[-1]}" if self.furthest else "before leaving any function"
            if self.load is not None:
                places = [(key, n) for key, n in self.load.lost.items() if n and key != "on_links"]
                where = ", ".join(f"{n} {key.replace('_', ' ')}" for key, n in places)
            faults.append(
                f"{lost} of {self.sent} probes were lost" + f", {where}" * (self.visits is not None)
            )
        if strays := sum(visit != self.functions for visit in self.visits or ()):
            faults.append(
                f"{strays} probes passed [{', '.join(self.visited)}] "
                f"instead of [{', '.join(self.functions)}]"
            )
        return faults

    def document(self) -> dict[str, Any]:
        samples = np.array(self.latencies_ms)
        percentiles = {"min": 0, "p5": 5, "p25": 25, "median": 50, "p75": 75, "p95": 95, "p99": 99}
        measured: dict[str, Any] = {
            f"{name}_ms": float(np.percentile(samples, rank)) if samples.size else None
            for name, rank in percentiles.items()
        }
        mean = correlated_mean(self.latencies_ms)
        measured |= {
            "p50_ms": measured["median_ms"],
            "mean_ms": mean.mean,
            "mean_low_ms": mean.low,
            "mean_high_ms": mean.high,
            "loss": 1 - samples.size / self.sent if self.sent else None,
            "expected_loss": self.expected_loss,
            "lost_on_links": self.lost_on_links,
        }
        typical_ms, header = self.typical_ms, self.header

        def error(model_ms: float | None) -> float | None:
            if typical_ms is None or not model_ms or finite(model_ms) is None:
                return None
            return float((typical_ms - model_ms) / model_ms)

        loaded: dict[str, Any] = {}
        if self.load is not None:
            figures = asdict(self.load)
            models_ms = figures.pop("models_ms")
            measured |= figures
            loaded["queue_models"] = {
                name: {"model_ms": model_ms, "error": error(model_ms)}
                for name, model_ms in models_ms.items()
            }
        return {
            "model_ms": finite(self.model_ms),
            "calibrated_model_ms": finite(self.calibrated_model_ms),
            **loaded,
            "visited": None if self.visits is None else list(self.visited),
            "measured": measured | {"sent": self.sent, "received": samples.size},
            "model_error": error(self.model_ms),
            "calibrated_error": error(self.calibrated_model_ms),
            "faults": self.faults(),
            "probe": header and asdict(header) | {"src": str(header.src), "dst": str(header.dst)},
            "model_terms_ms": {term: finite(ms) for term, ms in self.model_terms_ms.items()},
        }


def unmeasured(
    branch: Branch, terms_ms: dict[str, float], overhead_ms: float | None = None
) -> ChainMeasurement:
    """The model's side alone."""
    model_ms = sum(terms_ms.values())
    return ChainMeasurement(
        functions=tuple(each["name"] for each in branch.instances),
        header=None,
        sent=0,
        latencies_ms=[],
        visits=None,
        furthest=(),
        model_ms=model_ms,
        calibrated_model_ms=None if overhead_ms is None else model_ms + overhead_ms,
        counters={},
        model_terms_ms=terms_ms,
        taps=tuple(branch.row["functions"][index] for index in branch.taps),
    )


def by_chain(figures: Mapping[Branch, ChainMeasurement]) -> dict[str, ChainMeasurement]:
    """The worst source is the slowest that was measured, or else the slowest in the model."""
    chains: dict[str, ChainMeasurement] = {}
    listed: dict[str, dict[str, ChainMeasurement]] = {}
    for branch, own in figures.items():
        chains[branch.chain.name] = own
        if "sources" in branch.row:
            listed.setdefault(branch.chain.name, {})[branch.source.name] = own
    for name, sources in listed.items():
        worst, own = max(sources.items(), key=lambda s: (s[1].typical_ms or 0, s[1].model_ms))
        chains[name] = replace(own, sources=sources, worst_source=worst)
    return chains


@dataclass(frozen=True)
class Measurement:
    """What the testbed measured. Latencies are in the scenario's time, whatever the dilation.

    `document` has every figure, with the errors against the model.

    Attributes:
        result: The placement that was deployed.
        duration_s: Of probing for each source of each chain, or of the load.
        calibration: The testbed's fitted overhead in ms.
        chains: For each admitted chain, by name: its `latencies_ms`, its `model_ms` and `faults()`.
            With several sources, the figures are its `worst_source`'s, and `sources` has them all.
        drops: Frames that found a queue full, by queue.
        round_trip: Whether latencies are there and back, as on a lab network.
        load: What was offered, or None if the network was idle.
        stolen_share: Of the cores' time, by a hypervisor.
        datapath: The one in use.
    """

    result: Result
    duration_s: float
    calibration: Calibration | None  # None if no chain was admitted, and on a lab network
    chains: dict[str, ChainMeasurement]
    drops: dict[str, int]
    round_trip: bool = False
    load: RunLoad | None = None
    stolen_share: float | None = None
    datapath: str | None = None  # None on a lab network

    __repr__ = brief("chains", "valid", "passed", "datapath")

    @property
    def valid(self) -> bool:
        """False if the machine, and not the emulated network, was the bottleneck."""
        return self.load is None or not self.load.invalid_reasons

    @property
    def passed(self) -> bool:
        """Whether it is valid, no chain was refused, and no probe was lost or went astray."""
        faulty = self.result.refusals or any(each.faults() for each in self.chains.values())
        return self.valid and not faulty

    def document(self) -> dict[str, Any]:
        """What `sfclab measure --json` prints: the placement's fields, and the measurements."""
        document = self.result.document()
        measured = [row for row in document["chains"] if row["name"] in self.chains]
        for row in measured:
            chain, bound_ms = self.chains[row["name"]], row["max_latency_ms"]
            row |= chain.document() | {"counters": chain.counters, "taps": list(chain.taps)}
            typical_ms = None if self.round_trip else chain.typical_ms
            row["within_bound"] = typical_ms <= bound_ms if typical_ms and bound_ms else None
            if chain.sources:
                row["worst_source"] = chain.worst_source
                for source in row["sources"]:
                    source |= chain.sources[source["source"]].document()
        parts = [part for row in measured for part in row.get("sources", [row])]

        def spread(key: str) -> dict[str, float] | None:
            errors = [abs(part[key]) for part in parts if part[key] is not None]
            return {"median": float(np.median(errors)), "worst": max(errors)} if errors else None

        return document | {
            **(self.load.document() if self.load else {"load": "idle"}),
            "queue_model": self.result.scenario.network.queue_model,
            "datapath": self.datapath,
            "valid": self.valid,
            "stolen_share": self.stolen_share,
            "round_trip": self.round_trip,
            "duration_s": self.duration_s,
            "passed": self.passed,
            "model_error": spread("model_error"),
            "calibrated_error": spread("calibrated_error"),
            "calibration": self.calibration and asdict(self.calibration),
            "queue_drops": self.drops,
        }
