"""Measured latency against the model, beside the last release's. Needs root.

It runs the real command, on the demo and on other catalogue networks, and also reports its time and
memory. Run nothing else meanwhile.
"""

import argparse
import json
import random
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import Any

from commands import Targets, watched
from release import release_environment

from topologies.catalogue import read_catalogue

TOPOLOGIES = ["sndlib/nobel-eu", "sndlib/germany50"]

_TYPES = ("firewall", "nat", "ids", "monitor", "rate-limiter")


def random_scenario(topology: str, seed: int, chain_count: int = 7) -> dict[str, Any]:
    """Chains of 4 to 10 functions between random nodes."""
    rng = random.Random(seed)
    nodes = [node["name"] for node in read_catalogue(topology, "topology").nodes]
    chains = []
    for number in range(chain_count):
        count = 4 + number % 7
        source, destination = rng.sample(nodes, 2)
        functions = [
            {"type": rng.choice(_TYPES), "cpu": rng.randint(1, 8), "work_ms": 1}
            for _ in range(count)
        ]
        chains.append(
            {
                "name": f"c{number}",
                "source": source,
                "destination": destination,
                "bandwidth_mbps": rng.randint(100, 200),
                "match": {"protocol": "udp", "dst_port": 7000 + number},
                "functions": functions,
            }
        )
    server = {"cpu": 24, "cpu_price": 7, "site_price": 1000, "virtualization_delay_ms": 0.1}
    defaults = {"server": server, "link": {"bandwidth_mbps": 10_000, "price": 0.01}}
    return {"network": {"topology": topology, "defaults": defaults}, "chains": chains}


def run(
    label: str, arguments: list[str], folder: Path, environment: dict[str, str] | None = None
) -> dict[str, Any]:
    """Print one row. Returns the report, with the time added, the seconds and the megabytes."""
    file = folder / "report.json"
    file.unlink(missing_ok=True)
    seconds, megabytes, errors = watched([*arguments, "--out", str(folder)], environment)
    if not file.exists():
        sys.exit(errors)
    report = json.loads(file.read_text())
    rows = [row for row in report["chains"] if row["accepted"]]
    added_ms = fmean(row["measured"]["median_ms"] - row["model_ms"] for row in rows)
    spreads = [
        report[key][end]
        for key in ("model_error", "calibrated_error")
        for end in ("median", "worst")
    ]
    print(
        f"{label:<18} {report.get('datapath', 'release'):<9}",
        *(f"{each:>6.1%}" for each in spreads),
        f"{added_ms:>8.2f} {sum(row['measured']['sent'] for row in rows):>6} {seconds:>4.0f}",
        f"{megabytes:>5.0f} {report['stolen_share']:>6.0%}",
        flush=True,
    )
    return report | {"added_ms": added_ms, "seconds": seconds, "megabytes": megabytes}


def judge_errors(
    targets: Targets, name: str, errors: dict[str, float], median: float, worst: float
) -> None:
    targets.at_most(f"{name}, median", errors["median"], median, ".1%")
    targets.at_most(f"{name}, worst", errors["worst"], worst, ".1%")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topologies", nargs="*", default=TOPOLOGIES)
    parser.add_argument("--runs", type=int, default=1, help="each run draws other random chains")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--fallback", action="store_true", help="also run --datapath userspace")
    args = parser.parse_args()

    targets, release = Targets(), release_environment()
    with tempfile.TemporaryDirectory() as name:
        folder, file = Path(name), Path(name, "scenario.json")
        for environment in (None, release):  # compile
            watched(["demo", "--duration", "0.01", "--out", name], environment)
        print(f"{'':<28} {'plain':>13} {'calibrated':>13}")
        print(
            "network            datapath  median  worst median  worst added ms probes",
            "   s    MB stolen",
        )
        for _ in range(args.runs):
            new = run("demo", ["demo"], folder)
            run("demo", ["demo"], folder, release)
            targets.holds("demo: every probe passed its functions", new["passed"])
            judge_errors(targets, "demo: plain error", new["model_error"], 0.05, 0.1)
            targets.at_most("demo: seconds", new["seconds"], 30)
            targets.at_most("demo: megabytes", new["megabytes"], 500)
        for topology in args.topologies:
            for seed in range(args.seed, args.seed + args.runs):
                file.write_text(json.dumps(random_scenario(topology, seed)))
                new = run(topology, ["measure", str(file)], folder)
                old = run(topology, ["measure", str(file)], folder, release)
                if args.fallback:
                    run(topology, ["measure", str(file), "--datapath", "userspace"], folder)
                targets.holds(f"{topology}: every probe passed its functions", new["passed"])
                ratio = old["added_ms"] / new["added_ms"]
                targets.at_least(f"{topology}: the release's added time over ours", ratio, 6)
                errors = new["calibrated_error"]
                judge_errors(targets, f"{topology}: calibrated error", errors, 0.02, 0.06)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
