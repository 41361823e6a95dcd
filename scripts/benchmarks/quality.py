"""Every solver on the same generated GEANT batches, with the same time limits.

The targets: `auto` is never worse than another solver, and given 10 s its proven gap is at
most 5%.
"""

import argparse
import sys
import time
from statistics import fmean

import sfclab
from placement.solvers import SOLVERS
from placement.warm_up import warm_up

TARGET_GAP, TARGET_GAP_AFTER_S = 0.05, 10


def rank(result: sfclab.Result) -> tuple[int, float]:
    return -len(result.placements), result.evaluation.objective


def run(
    scenarios: list[sfclab.Scenario], solver: str, limit_s: float
) -> tuple[list[sfclab.Result], float]:
    """The results, and the mean of the seconds used."""
    warm_up(solver, scenarios[0], batch=True)
    started = time.perf_counter()
    results = [sfclab.place(scenario, solver, time_limit_s=limit_s) for scenario in scenarios]
    return results, (time.perf_counter() - started) / len(scenarios)


def compare(scenarios: list[sfclab.Scenario], solvers: list[str], limit_s: float) -> bool:
    """Print a row for each solver. Returns whether the targets are met."""
    print(
        f"\nTime limit {limit_s:g} s. Excess is over auto's lower bound, where all chains got in."
    )
    print("solver       admitted  mean excess  worst excess  seconds  beats auto")
    ours, beaten = run(scenarios, "auto", limit_s), 0
    for solver in ["auto", *(name for name in solvers if name != "auto")]:
        results, seconds = ours if solver == "auto" else run(scenarios, solver, limit_s)
        pairs = list(zip(results, ours[0], strict=True))
        wins = sum(rank(r) < (rank(auto)[0], rank(auto)[1] * (1 - 1e-9)) for r, auto in pairs)
        beaten += wins
        excess = [
            result.evaluation.objective / auto.lower_bound - 1
            for result, auto in pairs
            if not result.refusals and auto.lower_bound
        ]
        admitted = sum(len(result.placements) for result in results)
        figures = (
            f"{fmean(excess):>12.1%} {max(excess):>13.1%}" if excess else f"{'-':>12} {'-':>13}"
        )
        print(f"{solver:<12} {admitted:>8} {figures} {seconds:>8.3f} {wins:>11}", flush=True)
    gaps = [1.0 if result.gap is None else result.gap for result in ours[0]]
    print("auto's proven gaps:", " ".join(f"{gap:.2%}" for gap in gaps))
    return not beaten and (max(gaps) <= TARGET_GAP or limit_s < TARGET_GAP_AFTER_S)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=10)
    parser.add_argument("--time-limits", type=float, nargs="+", default=[1, 10], metavar="S")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS.names(), metavar="NAME")
    parser.add_argument("--seed", type=int, default=1, help="of the first instance")
    args = parser.parse_args()

    seeds = range(args.seed, args.seed + args.instances)
    scenarios = [sfclab.load_scenario(sfclab.generate("khoshkholghi", seed=seed)) for seed in seeds]
    met = [compare(scenarios, args.solvers, limit_s) for limit_s in args.time_limits]
    print(f"\nNever worse, and within {TARGET_GAP:.0%}: {'met' if all(met) else 'MISSED'}")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
