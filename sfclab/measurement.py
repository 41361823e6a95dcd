"""What a run measured, beside what the model says, and its JSON form."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from emulation.calibration import Calibration
from emulation.frames import Header
from placement.chain import Chain
from placement.result import Result
from topologies.errors import InputError
from topologies.network import Network


def check_duration(duration_s: float) -> None:
    if not 0 < duration_s <= 86_400:
        raise InputError("--duration", f"should be above 0 and at most a day, not {duration_s:g} s")


def probe_interval_s(network: Network, chain: Chain) -> float:
    """Probes use at most half of the chain's bandwidth, and of any rate limit in it."""
    limits = [
        each.config.get("rate_mbps") for each in chain.functions if each.type == "rate-limiter"
    ]
    rate_mbps = min([*chain.segment_mbps, *(float(limit) for limit in limits if limit)])
    return 2 * network.packet_kbit / rate_mbps / 1e3


@dataclass(frozen=True)
class ChainMeasurement:
    """`visits` has, for each probe that arrived, the functions that it was seen to pass.

    Only the testbed can see that, and only it is calibrated.
    """

    functions: tuple[str, ...]
    header: Header
    sent: int
    latencies_ms: list[float]
    visits: list[tuple[str, ...]] | None
    furthest: tuple[str, ...]  # the most that a lost probe passed
    model_ms: float
    calibrated_model_ms: float | None
    counters: dict[str, dict[str, int] | None]
    other_faults: tuple[str, ...] = ()

    @property
    def visited(self) -> tuple[str, ...]:
        """The chain's own order only if every probe that arrived kept to it."""
        if not self.visits:
            return self.furthest
        strays = Counter(visit for visit in self.visits if visit != self.functions)
        return strays.most_common(1)[0][0] if strays else self.functions

    def faults(self) -> list[str]:
        faults = list(self.other_faults)
        if lost := self.sent - len(self.latencies_ms):
            where = f"after {self.furthest[-1]}" if self.furthest else "before leaving any function"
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
        measured["mean_ms"] = float(samples.mean()) if samples.size else None

        def error(model_ms: float | None) -> float | None:
            return (
                (measured["median_ms"] - model_ms) / model_ms if samples.size and model_ms else None
            )

        return {
            "model_ms": self.model_ms,
            "calibrated_model_ms": self.calibrated_model_ms,
            "visited": None if self.visits is None else list(self.visited),
            "measured": measured | {"sent": self.sent, "received": samples.size},
            "model_error": error(self.model_ms),
            "calibrated_error": error(self.calibrated_model_ms),
            "faults": self.faults(),
            "probe": asdict(self.header)
            | {"src": str(self.header.src), "dst": str(self.header.dst)},
            "counters": self.counters,
        }


@dataclass(frozen=True)
class Measurement:
    result: Result
    duration_s: float
    calibration: Calibration | None  # None if no chain was admitted, and on a lab network
    chains: dict[str, ChainMeasurement]
    drops: dict[str, int]
    round_trip: bool = False

    @property
    def passed(self) -> bool:
        return not self.result.refusals and not any(each.faults() for each in self.chains.values())

    def document(self) -> dict[str, Any]:
        """What `sfclab measure --json` prints: the placement's fields, and the measurements."""
        document = self.result.document()
        measured = [row for row in document["chains"] if row["name"] in self.chains]
        for row in measured:
            row |= self.chains[row["name"]].document()
            row["model_terms_ms"] = self.result.evaluation.chains[row["name"]].idle_latency_terms_ms

        def spread(key: str) -> dict[str, float] | None:
            errors = [abs(row[key]) for row in measured if row[key] is not None]
            return {"median": float(np.median(errors)), "worst": max(errors)} if errors else None

        return document | {
            "load": "idle",
            "round_trip": self.round_trip,
            "duration_s": self.duration_s,
            "passed": self.passed,
            "model_error": spread("model_error"),
            "calibrated_error": spread("calibrated_error"),
            "calibration": self.calibration and asdict(self.calibration),
            "queue_drops": self.drops,
        }
