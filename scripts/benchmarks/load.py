"""Latency under load against the queue formulas: at one bottleneck, and on GEANT.

Needs root. Run nothing else meanwhile.
"""

import argparse
import random
import sys
from statistics import fmean, median
from typing import Any

from commands import Targets

import sfclab
from sfclab.cli.measure import DEMO_SCENARIO
from topologies.catalogue import read_catalogue

# A packet takes 0.08 ms at either bottleneck, so no other term hides the queue's.
NETWORK = {
    "queue_model": "md1",
    "nodes": [{"name": "A", "server": {"cpu": 8}}, {"name": "B"}],
    "links": [{"a": "A", "b": "B", "bandwidth_mbps": 100, "delay_ms": 0}],
}
# A longer queue hides more of the testbed's overhead, and needs more packets for its mean.
DILATIONS = {0.3: 20, 0.5: 20, 0.7: 20, 0.85: 15}


def chain(kind: str, share: float) -> dict[str, Any]:
    functions = [{"type": "monitor", "cpu": 8 * share}] if kind == "server" else []
    ends = {"source": "A", "destination": "A" if functions else "B"}
    return {"name": kind, **ends, "bandwidth_mbps": 100 * share, "functions": functions}


def validity(run: dict[str, Any]) -> str:
    faults = [f"{row['name']}: {fault}" for row in run["chains"] for fault in row["faults"]]
    return f"stolen {run['stolen_share']:.0%}  {'; '.join([*run['invalid_reasons'], *faults])}"


def bottlenecks(targets: Targets, duration_s: float, seed: int) -> None:
    print("queue  load  packets   M/M/1   M/D/1    mean   95% interval   error  less overhead")
    with sfclab.open_testbed(sfclab.load_scenario({"network": NETWORK}), seed=seed) as testbed:
        for kind, share in ((kind, share) for kind in ("link", "server") for share in DILATIONS):
            testbed.add(chain(kind, share))
            seconds = duration_s * (3 if share > 0.8 else 1)
            run = testbed.measure(
                "declared", duration_s=seconds, dilation=DILATIONS[share]
            ).document()
            testbed.remove(kind)
            (row,) = run["chains"]
            got, formula_ms = row["measured"], row["model_ms"]
            print(
                f"{kind:<6} {share:>4.0%} {got['received']:>8}",
                *(f"{each['model_ms']:7.4f}" for each in row["queue_models"].values()),
                f"{got['mean_ms']:7.4f}  {got['mean_low_ms']:.4f}-{got['mean_high_ms']:.4f}",
                f"{row['model_error']:+7.1%} "
                f"{(got['mean_ms'] - got['overhead_ms']) / formula_ms - 1:+14.1%}",
                f" {validity(run)}",
                flush=True,
            )
            targets.holds(f"{kind} at {share:.0%}: valid, and nothing lost", run["passed"])
            targets.at_most(f"{kind} at {share:.0%}: error", abs(row["model_error"]), 0.1, ".1%")


def on_geant(scenario: sfclab.Scenario, duration_s: float, seed: int) -> dict[str, Any]:
    """The report, with each queue model's signed errors, and the share of time spent waiting."""
    run = sfclab.measure(scenario, load="declared", duration_s=duration_s, seed=seed).document()
    rows = [row for row in run["chains"] if row["accepted"]]
    waiting = fmean(1 - row["idle_latency_ms"] / row["measured"]["mean_ms"] for row in rows)
    packets = sum(row["measured"]["received"] for row in rows)
    print(
        f"GEANT, {len(rows)} chains at dilation {run['dilation']:g}, {packets:,} packets: waiting is "
        f"{waiting:.0%} of the latency.  {validity(run)}"
    )
    errors = {}
    for model in ("mm1", "md1"):
        signed = [row["queue_models"][model]["error"] for row in rows]
        errors[model] = median(map(abs, signed))
        print(
            f"  against {model}: {errors[model]:.1%} at the median, "
            f"from {min(signed):+.1%} to {max(signed):+.1%}",
            flush=True,
        )
    return run | {"waiting": waiting, "errors": errors}


def demo(targets: Targets, duration_s: float, seed: int) -> None:
    run = on_geant(sfclab.load_scenario(DEMO_SCENARIO), duration_s, seed)
    targets.holds("the demo under load: valid, and nothing lost", run["passed"])
    targets.at_most("the demo under load: median error", run["model_error"]["median"], 0.05, ".1%")


def congested_geant(seed: int) -> sfclab.Scenario:
    """Sixty thin chains between random nodes, on links so slow that a packet takes 4 ms."""
    rng = random.Random(seed)
    nodes = [node["name"] for node in read_catalogue("sndlib/geant", "topology").nodes]
    ends = rng.sample([(a, b) for a in nodes for b in nodes if a != b], 60)
    chains = [
        {"name": f"c{number}", "source": source, "destination": destination}
        | {"bandwidth_mbps": 0.4, "functions": [{"type": "monitor", "cpu": 0.2}]}
        for number, (source, destination) in enumerate(ends)
    ]
    link = {"bandwidth_mbps": 2.2, "buffer_packets": 1000}
    network = {"topology": "sndlib/geant", "defaults": {"server": {"cpu": 2}, "link": link}}
    return sfclab.load_scenario({"network": network, "chains": chains, "objective": {"alpha": 0}})


def congested(targets: Targets, duration_s: float, seed: int) -> None:
    run = on_geant(congested_geant(seed), 3 * duration_s, seed)
    targets.holds("congested GEANT: valid, and nothing lost", run["passed"])
    targets.at_least("congested GEANT: waiting, of the latency", run["waiting"], 0.3, ".0%")


def main() -> int:
    parts = {"bottlenecks": bottlenecks, "geant": demo, "congested": congested}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--duration", type=float, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args, targets = parser.parse_args(), Targets()
    for name in args.parts:
        parts[name](targets, args.duration, args.seed)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
