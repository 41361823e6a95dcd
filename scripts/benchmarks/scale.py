"""A long simulation and a large batch, each as the whole command, with its peak memory.

The targets: 100,000 requests with `csph` in a minute and flat memory, and 1,000 chains on 500
nodes with `auto` in a minute and 2 GB. If the servers cannot hold them all, the proven gap must be
at most 15%, with a bound on how many can be admitted. The release's figures are shown beside,
and no simulated request may take longer than with it.
"""

import argparse
import sys
from statistics import median

from commands import Targets, command
from release import release_environment

import sfclab

TARGET_S = 60
TARGET_MB = 2000
# Ten times the requests may take this much more memory.
FLAT_MB = 5
TARGET_OVERLOADED_GAP = 0.15
TURNS = 9
PARTS = ("simulation", "scaled", "overloaded")


def simulation(requests: int, rate: float, seed: int, targets: Targets) -> None:
    scenario = sfclab.generate("ikhelef-csph", chains=0, seed=seed)
    options = "--solver", "csph", "--option", "k=10", "--rate", rate, "--requests"
    _, _, short_mb = command("simulate", scenario, *options, requests // 10)
    run, seconds, megabytes = command("simulate", scenario, *options, requests)
    print(
        f"simulate, rate {rate:g}: {requests} requests in {seconds:.1f} s, "
        f"{run['acceptance_ratio']['mean']:.1%} accepted, {run['time_ms']['mean']:.2f} ms each; "
        f"{megabytes:.0f} MB, and {short_mb:.0f} MB for a tenth",
        flush=True,
    )
    targets.at_most(f"seconds to simulate at rate {rate:g}", seconds, TARGET_S)
    targets.at_most(f"megabytes to simulate at rate {rate:g}", megabytes, short_mb + FLAT_MB)


def beside_the_release(solver: str, seed: int, targets: Targets) -> None:
    """In many short turns, so that a change in the machine's speed falls on both."""
    scenario = sfclab.generate("ikhelef-csph", chains=0, seed=seed)
    options = "--solver", solver, "--rate", 3, "--requests", 1000
    shares = []
    for _ in range(TURNS):
        now, before = (
            command("simulate", scenario, *options, environment=each)[0]["time_ms"]["mean"]
            for each in (None, release_environment())
        )
        shares.append(now / before)
    targets.at_most(f"a request's time with {solver}, of the release's", median(shares), 1, ".2f")


def batch(load: float | None, limit_s: float, seed: int, targets: Targets) -> None:
    scenario = sfclab.generate(
        "khoshkholghi", chains=1000, topology="gabriel/500/0", load=load, seed=seed
    )
    case, gaps = f"load {load or 'as drawn'}, limit {limit_s:g} s", []
    for name, solver, environment in (
        ("csph", "csph", None),
        ("the release's auto", "auto", release_environment()),
        ("auto", "auto", None),
    ):
        options = "--solver", solver, "--time-limit", limit_s
        result, seconds, megabytes = command("place", scenario, *options, environment=environment)
        gaps.append(1.0 if result["gap"] is None else result["gap"])
        gap = "no bound" if result["gap"] is None else f"gap {result['gap']:.1%}"
        admitted, most = (
            sum(row["accepted"] for row in result["chains"]),
            result.get("most_admitted"),
        )
        print(
            f"{name}, {case}: {admitted} of 1000 chains{f' (at most {most})' if most else ''}, "
            f"objective {result['objective']:.4f}, {gap}; {seconds:.1f} s, {megabytes:.0f} MB",
            flush=True,
        )
    targets.at_most(f"seconds for {case}", seconds, TARGET_S)
    targets.at_most(f"megabytes for {case}", megabytes, TARGET_MB)
    if load is None:
        name = f"gap for {case} (the release's is {gaps[1]:.1%})"
        targets.at_most(name, gaps[2], TARGET_OVERLOADED_GAP, ".1%")
        claim = f"{admitted} are admitted, of at most {most}; the release has no such bound"
        targets.holds(claim, most is not None and admitted <= most < 1000)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    small, targets = sfclab.generate("khoshkholghi"), Targets()
    for environment in (None, release_environment()):  # so that no timed command compiles
        command("place", small, "--iterations", 1, environment=environment)
    command("place", small, "--solver", "csph")
    for rate in (1, 3) if "simulation" in args.only else ():
        simulation(args.requests, rate, args.seed, targets)
    for solver in ("auto", "csph") if "simulation" in args.only else ():
        beside_the_release(solver, args.seed, targets)
    for limit_s in (10, 50) if "scaled" in args.only else ():
        batch(0.6, limit_s, args.seed, targets)
    if "overloaded" in args.only:
        batch(None, 50, args.seed, targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
