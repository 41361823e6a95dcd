"""How fast `exact` places one chain on a loaded network, how often it proves it, and `milp`.

Chains of 4 to 10 functions arrive, and random ones leave so that the servers stay at 60% of their
cores. Each figure is the whole admission: the search, the evaluator's check, and a refusal's cause.
The same chains are then given ten sources each, for `auto`.
"""

import argparse
import math
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import islice

import numpy as np

from placement.admission import Decision, decide
from placement.experiments.generation import generate
from placement.model.chain import Chain
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.model.scenario import load_scenario
from placement.solvers.interface import SolverOptions
from placement.warm_up import warm_up
from sfclab.cli.testbed.measure import DEMO_SCENARIO

LOAD = 0.6
TARGET_MEDIAN_MS = 2
TARGET_PROVEN = 0.95
TARGET_RATIO = 50
MILP_LIMIT_S = 30
SOURCES = 10
TARGET_SOURCES_MS = 50


def arrivals(topology: str, seed: int) -> Iterator[tuple[Occupancy, Objective, Chain]]:
    """Each chain as it comes to a loaded network. Add it to the occupancy if it is admitted."""
    scenario = load_scenario(generate("khoshkholghi", topology=topology, seed=seed))
    occupancy, rng = Occupancy(scenario.network), random.Random(seed)
    nodes, loaded = len(scenario.network.nodes), False
    for chain in scenario.workload.requests.chains(scenario.network, rng):
        while occupancy.load[:nodes].sum() > LOAD * occupancy.capacity[:nodes].sum():
            occupancy.remove(rng.choice(list(occupancy.footprints)))
            loaded = True
        if loaded:
            yield occupancy, scenario.objective, chain
        else:
            timed(occupancy, scenario.objective, chain, "exact", 0.05, keep=True)


def timed(
    occupancy: Occupancy,
    objective: Objective,
    chain: Chain,
    solver: str,
    limit_s: float,
    keep: bool,
) -> tuple[Decision | Refusal, float]:
    """The outcome, and the milliseconds that it took."""
    started = time.perf_counter()
    outcome = decide(occupancy, objective, chain, solver, SolverOptions(limit_s))
    elapsed_ms = (time.perf_counter() - started) * 1000
    if keep and isinstance(outcome, Decision):
        occupancy.add(chain, outcome.placement)
    return outcome, elapsed_ms


def run(topology: str, requests: int, time_limit_s: float, seed: int) -> tuple[float, float]:
    """Print one row. Returns the median in ms and the share proven."""
    times_ms: list[float] = []
    gaps: list[float] = []
    proven = refused = 0
    for arrival in islice(arrivals(topology, seed), requests):
        outcome, elapsed_ms = timed(*arrival, "exact", time_limit_s, keep=True)
        times_ms.append(elapsed_ms)
        if isinstance(outcome, Refusal):
            refused += 1
            proven += outcome.constraint != "time_limit"
        else:
            proven += outcome.optimal
            gaps.append(outcome.gap or 0)

    nodes = len(arrival[0].network.nodes)
    median_ms, p99_ms = np.percentile(times_ms, [50, 99])
    print(
        f"{topology:<14} {nodes:>5} {requests:>8} {median_ms:>9.2f} {p99_ms:>8.1f} "
        f"{proven / requests:>7.1%} {max(gaps):>9.2%} {refused:>7}",
        flush=True,
    )
    return float(median_ms), proven / requests


def with_sources(requests: int, time_limit_s: float, seed: int) -> bool:
    """`auto` gets each chain with ten random sources, on the load of ordinary ones.

    Each source sends a tenth of the chain's rate. Returns whether the target is met.
    """
    rng, times_ms, gaps, proven = random.Random(seed), [], [], 0
    for occupancy, objective, chain in islice(arrivals("sndlib/geant", seed), requests):
        others = [name for name in occupancy.network.node_index if name != chain.destination]
        keys = {
            "source": tuple(rng.sample(others, SOURCES)),
            "bandwidth_mbps": tuple(mbps / SOURCES for mbps in chain.segment_mbps),
        }
        several = chain.model_copy(update=keys)
        outcome, elapsed_ms = timed(occupancy, objective, several, "auto", time_limit_s, keep=False)
        times_ms.append(elapsed_ms)
        if isinstance(outcome, Decision):
            proven += outcome.optimal
            gaps.append((outcome.gap or 0, elapsed_ms))
        timed(occupancy, objective, chain, "exact", time_limit_s, keep=True)
    gap, placed_ms = np.array(gaps).T
    print(
        f"{SOURCES} sources on GEANT, {requests} requests: median {np.median(times_ms):.1f} ms, "
        f"p99 {np.percentile(times_ms, 99):.0f} ms; {len(gap)} placed, in a median of "
        f"{np.median(placed_ms):.1f} ms, and {proven / len(gap):.1%} of them proven; "
        f"mean gap {gap.mean():.4%}, worst {gap.max():.2%}"
    )
    return bool(max(np.median(times_ms), np.median(placed_ms)) <= TARGET_SOURCES_MS)


def against_milp(requests: int, seed: int) -> bool:
    """Both solvers get each chain on the same load. Returns whether the target is met."""
    warm_up("milp")
    pairs, unproven, differing = [], 0, 0
    for arrival in islice(arrivals("sndlib/geant", seed), requests):
        slow, slow_ms = timed(*arrival, "milp", MILP_LIMIT_S, keep=False)
        quick, quick_ms = timed(*arrival, "exact", MILP_LIMIT_S, keep=True)
        if not all(isinstance(each, Decision) and each.optimal for each in (slow, quick)):
            unproven += 1
            continue
        differing += not math.isclose(slow.added_objective, quick.added_objective, rel_tol=2e-6)
        pairs.append((slow_ms, quick_ms))
    slow_ms, quick_ms = np.array(pairs).T
    ratios = slow_ms / quick_ms
    print(
        f"milp against exact on {len(pairs)} chains that both proved ({unproven} others; "
        f"{differing} optima differ): median {np.median(slow_ms):.0f} ms against "
        f"{np.median(quick_ms):.2f} ms; ratio {slow_ms.sum() / quick_ms.sum():.0f} in total, "
        f"{np.median(ratios):.0f} at the median, {ratios.min():.0f} at least"
    )
    return not differing and min(np.median(ratios), slow_ms.sum() / quick_ms.sum()) >= TARGET_RATIO


def command_seconds() -> float:
    """The median time of the whole command `sfclab place`, with `exact` on the demo's scenario."""
    times = []
    argv = [sys.executable, "-m", "sfclab", "place", str(DEMO_SCENARIO), "--solver", "exact"]
    for _ in range(5):
        started = time.perf_counter()
        subprocess.run(argv, check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000, help="on GEANT; a tenth on 500 nodes")
    parser.add_argument("--time-limit", type=float, default=1.0, help="seconds for each chain")
    parser.add_argument("--milp-requests", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    warm_up("exact")
    print("network        nodes requests median ms   p99 ms  proven worst gap refused")
    median_ms, proven = run("sndlib/geant", args.requests, args.time_limit, args.seed)
    run("gabriel/500/0", max(args.requests // 10, 1), args.time_limit, args.seed)
    print(f"`sfclab place --solver exact` on the demo's scenario: {command_seconds():.2f} s")
    met = median_ms <= TARGET_MEDIAN_MS and proven >= TARGET_PROVEN
    verdict = "met" if met else "MISSED"
    print(f"GEANT target, median {TARGET_MEDIAN_MS} ms and {TARGET_PROVEN:.0%} proven: {verdict}")
    several = with_sources(max(args.requests // 4, 1), args.time_limit, args.seed)
    verdict = "met" if several else "MISSED"
    print(f"Target for {SOURCES} sources, median {TARGET_SOURCES_MS} ms: {verdict}")
    faster = against_milp(args.milp_requests, args.seed)
    print(
        f"Target, {TARGET_RATIO} times faster at the same optimum: {'met' if faster else 'MISSED'}"
    )
    return 0 if met and several and faster else 1


if __name__ == "__main__":
    sys.exit(main())
