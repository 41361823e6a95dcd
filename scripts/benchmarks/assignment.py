"""`sfclab assign` on the ranges of Said et al., each run as the whole command.

The targets for `auto`: in 10 s, the optimal count and latency, and at most 7% more servers than the
capacities need; and 5,000 x 1,000 in 30 s and 1 GB.
"""

import argparse
import sys
from typing import Any

import numpy as np
from commands import command

import sfclab

SIZES = ((500, 300), (2000, 500), (5000, 1000), (3000, 300))
SERVER_MARGIN, TARGET_S, TARGET_MB = 1.07, 30, 1000


def run(problem: dict[str, Any], solver: str, title: str) -> bool:
    """Print one row. Returns whether it meets the targets."""
    answer, seconds, megabytes = command("assign", problem, "--solver", solver)
    smallest = np.sort(problem["demand"])[: answer["assigned"]].sum()
    needed = np.searchsorted(np.cumsum(np.sort(problem["capacity"])[::-1]), smallest) + 1
    print(
        f"{title:<22} {solver:<7} {answer['assigned']:>8} {answer['latency_ms']:>9.0f} "
        f"{answer['servers']:>7} {needed:>6} {seconds:>7.1f} {megabytes:>5.0f}  {answer['status']}",
        flush=True,
    )
    proven = all(answer[key] == answer["bounds"][key] for key in ("assigned", "latency_ms"))
    frugal = seconds <= TARGET_S and megabytes <= TARGET_MB
    return proven and frugal and answer["servers"] <= SERVER_MARGIN * needed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    args = parser.parse_args()

    for solver in ("auto", "osvnfp"):  # so that they are compiled
        command("assign", sfclab.generate("said", functions=5, servers=2), "--solver", solver)
    print("problem                solver  assigned   latency servers needed seconds    MB")
    met = []
    for functions, servers in SIZES:
        for seed in args.seeds:
            problem = sfclab.generate("said", functions=functions, servers=servers, seed=seed)
            title = f"{functions} x {servers}, seed {seed}"
            met.append(run(problem, "auto", title))
            if seed == args.seeds[0]:
                run(problem, "osvnfp", title)
                if functions * servers <= 10**6:
                    run(problem, "ilp", title)
    print("Targets:", "met" if all(met) else "MISSED")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
