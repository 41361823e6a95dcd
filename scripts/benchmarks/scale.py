"""A long simulation and a large batch, each as the whole command, with its peak memory.

The targets: 100,000 requests with `csph` in a minute and flat memory, and 1,000 chains on 500
nodes with `auto` in a minute and 2 GB.
"""

import argparse
import sys

from commands import command

import sfclab
from placement.warm_up import warm_up

TARGET_S = 60
TARGET_MB = 2000
# Ten times the requests may take this much more memory.
FLAT_MB = 5


def simulation(requests: int, rate: float, seed: int) -> bool:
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
    return seconds <= TARGET_S and megabytes <= short_mb + FLAT_MB


def batch(load: float | None, limit_s: float, seed: int) -> bool:
    scenario = sfclab.generate(
        "khoshkholghi", chains=1000, topology="gabriel/500/0", load=load, seed=seed
    )
    for solver in ("csph", "auto"):
        result, seconds, megabytes = command(
            "place", scenario, "--solver", solver, "--time-limit", limit_s
        )
        gap = "no bound" if result["gap"] is None else f"gap {result['gap']:.1%}"
        print(
            f"{solver}, load {load or 'as drawn'}, limit {limit_s:g} s: "
            f"{sum(row['accepted'] for row in result['chains'])} of 1000 chains, objective "
            f"{result['objective']:.4f}, {gap}; {seconds:.1f} s, {megabytes:.0f} MB",
            flush=True,
        )
    return seconds <= TARGET_S and megabytes <= TARGET_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    warm_up("auto", sfclab.load_scenario(sfclab.generate("khoshkholghi")), batch=True)
    met = [simulation(args.requests, rate, args.seed) for rate in (1, 3)]
    met += [batch(load, limit_s, args.seed) for load, limit_s in ((0.6, 10), (0.6, 50), (None, 50))]
    print("Targets:", "met" if all(met) else "MISSED")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
