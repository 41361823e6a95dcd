"""Latency under load against the queue formulas: at one bottleneck, and on GEANT.

Needs root. Run nothing else meanwhile.
"""

import argparse
import random
import sys
from itertools import product
from statistics import fmean, median, stdev
from typing import Any

import numpy as np
from commands import Targets

import sfclab
from sfclab.cli.testbed.measure import DEMO_SCENARIO
from topologies.catalogue import read_catalogue

UTILISATIONS = (0.3, 0.5, 0.7, 0.85)
# A machine that stalls for a millisecond bunches the arrivals, so the queues must be far slower.
# Many side by side then give the packets that a mean needs, and an interval for it.
DILATION, COPIES = 100, 48
# A packet takes 0.08 ms at either bottleneck, so no other term hides the queue's.
NETWORK = {
    "queue_model": "md1",
    "nodes": [{"name": f"n{i}", "server": {"cpu": 8}} for i in range(COPIES + 1)],
    "links": [
        {"a": f"n{i}", "b": f"n{i + 1}", "bandwidth_mbps": 100, "delay_ms": 0}
        for i in range(COPIES)
    ],
}


def chain(kind: str, share: float, copy: int) -> dict[str, Any]:
    node = f"n{copy}"
    function = {"type": "monitor", "cpu": 8 * share, "allowed_nodes": [node]}
    way = {"destination": f"n{copy + 1}", "functions": []}
    if kind == "server":
        way = {"destination": node, "functions": [function]}
    return {"name": f"{kind}{copy}", "source": node, "bandwidth_mbps": 100 * share, **way}


def faults(run: dict[str, Any]) -> list[str]:
    rows = [row for row in run["chains"] if row["accepted"]]
    return run["invalid_reasons"] + [f"{r['name']}: {each}" for r in rows for each in r["faults"]]


def validity(run: dict[str, Any]) -> str:
    return f"stolen {run['stolen_share']:.0%}  {'; '.join(faults(run))}"


def bottlenecks(targets: Targets, duration_s: float, seed: int) -> None:
    print("queue  load  packets   M/M/1   M/D/1    mean   95% interval   error  less overhead")
    with sfclab.open_testbed(sfclab.load_scenario({"network": NETWORK}), seed=seed) as testbed:
        for kind, share in product(("link", "server"), UTILISATIONS):
            for copy in range(COPIES):
                testbed.add(chain(kind, share, copy))
            run = testbed.measure("declared", duration_s=duration_s, dilation=DILATION).document()
            for name in testbed.chains():
                testbed.remove(name)
            first, got = run["chains"][0], [row["measured"] for row in run["chains"]]
            means, packets = ([each[key] for each in got] for key in ("mean_ms", "received"))
            mean, reach = float(np.average(means, weights=packets)), 2 * stdev(means) / COPIES**0.5
            error = mean / first["model_ms"] - 1
            print(
                f"{kind:<6} {share:>4.0%} {sum(packets):>8}",
                *(f"{each['model_ms']:7.4f}" for each in first["queue_models"].values()),
                f"{mean:7.4f}  {mean - reach:.4f}-{mean + reach:.4f} {error:+7.1%}",
                f"{error - fmean(each['overhead_ms'] for each in got) / first['model_ms']:+14.1%}",
                f" {validity(run)}",
                flush=True,
            )
            targets.holds(f"{kind} at {share:.0%}: valid, and nothing lost", run["passed"])
            targets.at_most(f"{kind} at {share:.0%}: error", abs(error), 0.1, ".1%")


def on_geant(
    scenario: sfclab.Scenario, duration_s: float, seed: int, dilation: float | None = None
) -> dict[str, Any]:
    """The report, with each queue model's signed errors, and the share of time spent waiting."""
    plan = {"load": "declared", "duration_s": duration_s, "dilation": dilation}
    run = sfclab.measure(scenario, seed=seed, **plan).document()
    rows = [row for row in run["chains"] if row["accepted"]]
    waiting = fmean(1 - row["idle_latency_ms"] / row["measured"]["mean_ms"] for row in rows)
    packets = sum(row["measured"]["received"] for row in rows)
    print(
        f"GEANT, {len(rows)} chains at dilation {run['dilation']:g}, {packets:,} packets: "
        f"waiting is {waiting:.0%} of the latency.  {validity(run)}"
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
    """Ninety thin chains between random nodes, on links so slow that a packet takes 8 ms."""
    rng = random.Random(seed)
    nodes = [node["name"] for node in read_catalogue("sndlib/geant", "topology").nodes]
    ends = rng.sample([(a, b) for a in nodes for b in nodes if a != b], 90)
    chains = [
        {"name": f"c{number}", "source": source, "destination": destination}
        | {"bandwidth_mbps": 0.14, "functions": [{"type": "monitor", "cpu": 0.2}]}
        for number, (source, destination) in enumerate(ends)
    ]
    link = {"bandwidth_mbps": 1, "buffer_packets": 1000}
    network = {"topology": "sndlib/geant", "defaults": {"server": {"cpu": 2}, "link": link}}
    return sfclab.load_scenario({"network": network, "chains": chains, "objective": {"alpha": 0}})


def congested(targets: Targets, duration_s: float, seed: int) -> None:
    run = on_geant(congested_geant(seed), 4 * duration_s, seed, dilation=5)
    targets.holds("congested GEANT: valid, and nothing lost", not faults(run))
    targets.at_least("congested GEANT: waiting, of the latency", run["waiting"], 0.3, ".0%")
    targets.at_most("congested GEANT: median error against md1", run["errors"]["md1"], 0.1, ".1%")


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
