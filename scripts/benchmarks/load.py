"""Latency under load against the queue formulas, and the packet rate that the testbed holds.

Needs root. Run nothing else meanwhile. The targets: on one bottleneck, the mean is within 10% of
the matching formula, or within its confidence interval; on GEANT, the median error is at most 5%.
"""

import argparse
import sys
from typing import Any

import sfclab
from sfclab.cli.measure import DEMO_SCENARIO

UTILISATIONS = (0.3, 0.5, 0.7, 0.85)
TARGET_BOTTLENECK, TARGET_GEANT = 0.1, 0.05
# A packet takes 0.08 ms at either bottleneck, so no other term hides the queue's.
NETWORK = {
    "queue_model": "md1",
    "nodes": [{"name": "A", "server": {"cpu": 8}}, {"name": "B"}],
    "links": [{"a": "A", "b": "B", "bandwidth_mbps": 100, "delay_ms": 0}],
}
# A longer queue hides more of the testbed's overhead, and needs more packets for its mean.
DILATIONS = {0.3: 100, 0.5: 80, 0.7: 50, 0.85: 30}


def chain(kind: str, share: float) -> dict[str, Any]:
    functions = [{"type": "monitor", "cpu": 8 * share}] if kind == "server" else []
    ends = {"source": "A", "destination": "A" if functions else "B"}
    return {"name": kind, **ends, "bandwidth_mbps": 100 * share, "functions": functions}


def validity(run: dict[str, Any]) -> str:
    faults = [f"{row['name']}: {fault}" for row in run["chains"] for fault in row["faults"]]
    return f"stolen {run['stolen_share']:.0%}  {'; '.join([*run['invalid_reasons'], *faults])}"


def bottlenecks(duration_s: float, seed: int) -> bool:
    print("queue  load  packets   M/M/1   M/D/1    mean   95% interval   error  less overhead")
    met = []
    with sfclab.open_testbed(sfclab.load_scenario({"network": NETWORK}), seed=seed) as testbed:
        for kind, share in ((kind, share) for kind in ("link", "server") for share in UTILISATIONS):
            testbed.add(chain(kind, share))
            run = testbed.measure(
                "declared", duration_s=duration_s, dilation=DILATIONS[share]
            ).document()
            testbed.remove(kind)
            (row,) = run["chains"]
            got, formula_ms = row["measured"], row["model_ms"]
            inside = got["mean_low_ms"] <= formula_ms <= got["mean_high_ms"]
            met.append(run["passed"] and (inside or abs(row["model_error"]) <= TARGET_BOTTLENECK))
            print(
                f"{kind:<6} {share:>4.0%} {got['received']:>8}",
                *(f"{each['model_ms']:7.4f}" for each in row["queue_models"].values()),
                f"{got['mean_ms']:7.4f}  {got['mean_low_ms']:.4f}-{got['mean_high_ms']:.4f}",
                f"{row['model_error']:+7.1%} "
                f"{(got['mean_ms'] - got['overhead_ms']) / formula_ms - 1:+14.1%}",
                f" {'met' if met[-1] else 'MISSED'}  {validity(run)}",
                flush=True,
            )
    return all(met)


def geant(duration_s: float, seed: int) -> bool:
    scenario = sfclab.load_scenario(DEMO_SCENARIO)
    run = sfclab.measure(scenario, load="declared", duration_s=duration_s, seed=seed).document()
    errors, rows = run["model_error"], run["chains"]
    met = bool(run["passed"] and errors["median"] <= TARGET_GEANT)
    queued = [
        sum(row["model_terms_ms"][f"{k}_queue"] for k in ("link", "server")) / row["model_ms"]
        for row in rows
    ]
    print(
        f"GEANT at dilation {run['dilation']:g}: error {errors['median']:.1%} at the median and "
        f"{errors['worst']:.1%} at worst, over {sum(row['measured']['received'] for row in rows)} "
        f"packets. Queues are {min(queued):.1%} to {max(queued):.1%} of the model. "
        f"{'met' if met else 'MISSED'}  {validity(run)}",
        flush=True,
    )
    return met


def packet_rate(duration_s: float, seed: int) -> None:
    """Without dilation, over three switches and a function, until two runs in a row are invalid."""
    links = [{"a": a, "b": b, "bandwidth_mbps": 10_000, "delay_ms": 5} for a, b in ("AB", "BC")]
    network = {"nodes": [{"name": name, "server": {"cpu": 8}} for name in "ABC"], "links": links}
    request = {"name": "c", "source": "A", "destination": "C", "functions": ["monitor"]}
    print("packets/s  passes/s  overhead ms")
    failures = 0
    with sfclab.open_testbed(sfclab.load_scenario({"network": network}), seed=seed) as testbed:
        for rate in (500, 1000, 1500, 2000, 3000, 4000, 6000, 8000, 12_000, 16_000):
            testbed.add(request | {"bandwidth_mbps": rate * 0.008})
            run = testbed.measure("declared", duration_s=duration_s / 8, dilation=1).document()
            testbed.remove("c")
            overhead_ms = run["chains"][0]["measured"]["overhead_ms"] or float("nan")
            print(
                f"{rate:>9} {run['switch_passes_per_s']:>9.0f} {overhead_ms:>12.2f}  "
                f"{validity(run)}",
                flush=True,
            )
            failures = 0 if run["valid"] else failures + 1
            if failures == 2:
                break


def main() -> int:
    parts = {"bottlenecks": bottlenecks, "geant": geant, "rate": packet_rate}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--duration", type=float, default=40)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    outcomes = [parts[name](args.duration, args.seed) for name in args.parts]
    print("Targets:", "MISSED" if False in outcomes else "met")
    return int(False in outcomes)


if __name__ == "__main__":
    sys.exit(main())
