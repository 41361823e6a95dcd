"""How fast `exact` places one chain on a loaded network, and how often it proves the optimum.

Chains of 4 to 10 functions arrive, and random ones leave so that the servers stay at 60% of their
cores. Each figure is the whole admission: the search, the evaluator's check, and a refusal's cause.
"""

import argparse
import random
import subprocess
import sys
import time
from typing import Any

import numpy as np

from placement.admission import decide, warm_up
from placement.chain import Chain
from placement.occupancy import Occupancy
from placement.scenario import load_scenario
from placement.solvers.interface import Refusal, SolverOptions
from sfclab.cli.testbed import DEMO_SCENARIO
from topologies.catalogue import read_catalogue

LOAD = 0.6
TARGET_MEDIAN_MS = 2
TARGET_PROVEN = 0.95


def random_network(topology: str, rng: random.Random) -> dict[str, Any]:
    """Servers in the ranges of Khoshkholghi et al. (2020), on a catalogue topology."""
    return {
        "topology": topology,
        "defaults": {"link": {"bandwidth_mbps": 10_000, "price": 0.01}},
        "watt_price": 0.1,
        "nodes": [
            {
                "name": node["name"],
                "server": {
                    "cpu": rng.randint(16, 32),
                    "memory_gb": rng.randint(6, 8),
                    "storage_gb": rng.randint(500, 1000),
                    "cpu_price": rng.randint(5, 10),
                    "memory_price": rng.randint(5, 10),
                    "storage_price": rng.uniform(0.05, 0.1),
                    "site_price": 1000,
                    "idle_watts": 240,
                    "peak_watts": 400,
                    "virtualization_delay_ms": 0.1,
                },
            }
            for node in read_catalogue(topology, "topology").nodes
        ],
    }


def random_chain(name: str, nodes: list[str], rng: random.Random) -> Chain:
    source, destination = rng.sample(nodes, 2)
    functions = [
        {
            "type": rng.choice(["firewall", "ids", "monitor", "nat"]),
            "cpu": rng.randint(1, 8),
            "memory_gb": rng.uniform(0.1, 0.4),
            "storage_gb": rng.randint(10, 50),
            "work_ms": 1,
        }
        for _ in range(rng.randint(4, 10))
    ]
    return Chain.model_validate(
        {
            "name": name,
            "source": source,
            "destination": destination,
            "bandwidth_mbps": rng.randint(100, 200),
            "max_latency_ms": rng.randint(50, 100),
            "functions": functions,
        }
    )


def run(topology: str, requests: int, time_limit_s: float, seed: int) -> tuple[float, float]:
    """Print one row. Returns the median in ms and the share proven."""
    rng = random.Random(seed)
    network = random_network(topology, rng)
    names = [node["name"] for node in network["nodes"]]
    typical = [random_chain(f"typical{index}", names, rng).document() for index in range(10)]
    scenario = load_scenario({"network": network, "chains": typical})
    occupancy = Occupancy(scenario.network)
    cores = occupancy.capacity[: len(names)].sum()

    times_ms: list[float] = []
    gaps: list[float] = []
    proven = refused = arrivals = 0
    loaded = False
    while len(times_ms) < requests:
        arrivals += 1
        while occupancy.load[: len(names)].sum() > LOAD * cores:
            occupancy.remove(rng.choice(list(occupancy.footprints)))
            loaded = True
        chain = random_chain(f"c{arrivals}", names, rng)
        options = SolverOptions(time_limit_s if loaded else min(time_limit_s, 0.05))
        started = time.perf_counter()
        outcome = decide(occupancy, scenario.objective, chain, "exact", options)
        elapsed_ms = (time.perf_counter() - started) * 1000
        if not isinstance(outcome, Refusal):
            occupancy.add(chain, outcome.placement)
        if not loaded:
            continue
        times_ms.append(elapsed_ms)
        if isinstance(outcome, Refusal):
            refused += 1
            proven += outcome.constraint != "time_limit"
        else:
            proven += outcome.optimal
            gaps.append(outcome.gap or 0)

    median_ms, p99_ms = np.percentile(times_ms, [50, 99])
    print(
        f"{topology:<14} {len(names):>5} {requests:>8} {median_ms:>9.2f} {p99_ms:>8.1f} "
        f"{proven / requests:>7.1%} {max(gaps):>9.2%} {refused:>7}",
        flush=True,
    )
    return float(median_ms), proven / requests


def command_seconds() -> float:
    """The median time of the whole command `sfclab place`, on the demo's scenario."""
    times = []
    for _ in range(5):
        started = time.perf_counter()
        argv = [sys.executable, "-m", "sfclab", "place", str(DEMO_SCENARIO)]
        subprocess.run(argv, check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=2000, help="on GEANT; a tenth on 500 nodes")
    parser.add_argument("--time-limit", type=float, default=1.0, help="seconds for each chain")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    warm_up("exact")
    print("network        nodes requests median ms   p99 ms  proven worst gap refused")
    median_ms, proven = run("sndlib/geant", args.requests, args.time_limit, args.seed)
    run("gabriel/500/0", max(args.requests // 10, 1), args.time_limit, args.seed)
    print(f"`sfclab place` on the demo's scenario: {command_seconds():.2f} s")
    met = median_ms <= TARGET_MEDIAN_MS and proven >= TARGET_PROVEN
    verdict = "met" if met else "MISSED"
    print(f"GEANT target, median {TARGET_MEDIAN_MS} ms and {TARGET_PROVEN:.0%} proven: {verdict}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
