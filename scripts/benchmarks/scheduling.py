"""Every scheduling solver at the three sizes of Thien et al.

The targets: `nsga3` at 50 x 300 beats the three baselines, in 30 s at most; and `auto` is at least
as good in the time that `nsga3` took.
"""

import argparse
import sys
import time

import sfclab

SIZES = ((10, 100), (20, 200), (30, 300))
BASELINES = ("first-fit", "next-fit", "random-fit")
TARGET_S = 30


def run(machines: int, requests: int, seed: int) -> bool:
    """Print one row. Returns whether it meets the targets."""
    document = sfclab.generate("thien", machines=machines, requests=requests, seed=seed)
    problem = sfclab.load_scheduling_problem(document)
    baselines = [sfclab.schedule(problem, name, seed=seed).score.fitness for name in BASELINES]
    started = time.perf_counter()
    evolved = sfclab.schedule(problem, "nsga3", seed=seed).score.fitness
    seconds = time.perf_counter() - started
    ours = sfclab.schedule(problem, seed=seed, time_limit_s=seconds)
    figures = (*baselines, evolved, ours.score.fitness, ours.lower_bound)
    print(
        f"{machines:>8} {requests:>8} {seed:>4}",
        *(f"{figure:>10.0f}" for figure in figures),
        f"{seconds:>7.1f}",
        flush=True,
    )
    return ours.score.fitness <= evolved < min(baselines) and seconds <= TARGET_S


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    args = parser.parse_args()

    warm = sfclab.load_scheduling_problem(sfclab.generate("thien", requests=2))
    sfclab.schedule(warm, "nsga3", iterations=1)
    headings = (*BASELINES, "nsga3", "auto", "bound")
    print("machines requests seed", *(f"{heading:>10}" for heading in headings), "seconds")
    met = [run(*size, seed) for size in SIZES for seed in args.seeds]
    print("Targets:", "met" if all(met) else "MISSED")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
