"""How well batches are placed, in three parts.

`solvers`: every solver on the same GEANT batches, with the same time limits. `auto` must never be
worse than another, and given 10 s its proven gap must be at most 5%.
`gaps`: `auto`'s proven gaps after 10 s, beside the release's. The mean must be at most 1% for ten
chains on GEANT, and 8% for thirty chains on shared instances.
`threads`: the same rounds on one thread and on all must give the same answer, and sooner. `--gap`
must end a search before its time limit.
"""

import argparse
import sys
import time
from statistics import fmean
from typing import Any

from commands import Targets, command
from release import release_environment

import sfclab
from placement.solvers import SOLVERS
from placement.threads import core_count
from placement.warm_up import warm_up

TARGET_GAP, TARGET_GAP_AFTER_S = 0.05, 10
TARGET_MEAN_GAPS = {"khoshkholghi": 0.01, "asgari": 0.08}
PARTS = ("solvers", "gaps", "threads")
ROUNDS = 16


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


def compare_gaps(family: str, seeds: range, targets: Targets) -> None:
    print(f"\ngenerate {family}, {TARGET_GAP_AFTER_S} s: now, and the release")
    print("seed" + "  objective      bound     gap" * 2)
    now, before = [], []
    for seed in seeds:
        scenario, row = sfclab.generate(family, seed=seed), f"{seed:>4}"
        for listed, environment in ((now, None), (before, release_environment())):
            result, _, _ = command(
                "place", scenario, "--time-limit", TARGET_GAP_AFTER_S, environment=environment
            )
            complete = all(chain["accepted"] for chain in result["chains"])
            listed.append(result["gap"] if complete and result["gap"] is not None else 1.0)
            row += f"{result['objective']:>11.4f}{result['lower_bound'] or 0:>11.4f}"
            row += f"{listed[-1]:>8.2%}"
        print(row, flush=True)
    name = f"mean gap on {family} (the release's is {fmean(before):.2%})"
    targets.at_most(name, fmean(now), TARGET_MEAN_GAPS[family], ".2%")


def compare_threads(scenario: sfclab.Scenario, targets: Targets) -> None:
    def timed(**arguments: Any) -> tuple[sfclab.Result, float]:
        started = time.perf_counter()
        return sfclab.place(scenario, **arguments), time.perf_counter() - started

    warm_up("auto", scenario, batch=True)
    one, one_s = timed(iterations=ROUNDS, time_limit_s=600, threads=1)
    every, every_s = timed(iterations=ROUNDS, time_limit_s=600)
    claim = f"{ROUNDS} rounds give the same answer on 1 thread and on {core_count()}"
    targets.holds(claim, one.document() == every.document())
    if core_count() > 1:
        targets.at_most("their seconds on all threads, against one", every_s, one_s, ".2f")
    result, seconds = timed(gap=TARGET_GAP, time_limit_s=TARGET_GAP_AFTER_S)
    claim = f"--gap {TARGET_GAP} ends after {seconds:.2f} s, where the release takes all its time"
    proven = result.gap is not None and result.gap <= TARGET_GAP
    targets.holds(claim, proven and seconds < TARGET_GAP_AFTER_S / 2)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--instances", type=int, default=10, help="half as many are shared")
    parser.add_argument("--time-limits", type=float, nargs="+", default=[1, 10], metavar="S")
    parser.add_argument("--solvers", nargs="+", default=SOLVERS.names(), metavar="NAME")
    parser.add_argument("--seed", type=int, default=1, help="of the first instance")
    args = parser.parse_args()

    seeds, targets = range(args.seed, args.seed + args.instances), Targets()
    scenarios = [sfclab.load_scenario(sfclab.generate("khoshkholghi", seed=seed)) for seed in seeds]
    for limit_s in args.time_limits if "solvers" in args.only else ():
        within = f", and within {TARGET_GAP:.0%}" * (limit_s >= TARGET_GAP_AFTER_S)
        met = compare(scenarios, args.solvers, limit_s)
        targets.holds(f"with {limit_s:g} s, auto is never worse{within}", met)
    if "gaps" in args.only:
        compare_gaps("khoshkholghi", seeds, targets)
        compare_gaps("asgari", seeds[: (len(seeds) + 1) // 2], targets)
    if "threads" in args.only:
        compare_threads(scenarios[0], targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
