"""Measured latency against the model, in the demo and on other catalogue networks. Needs root.

It runs the real command and also reports its time and memory. Run nothing else meanwhile.
"""

import argparse
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from controller_app.functions.builtin import BUILTIN_TYPES
from placement.admission import warm_up
from topologies.catalogue import read_catalogue

TARGET_MEDIAN, TARGET_WORST = 0.02, 0.06
TARGET_DEMO_S, TARGET_DEMO_GB = 120, 2
TOPOLOGIES = ["sndlib/nobel-us", "sndlib/nobel-eu", "sndlib/germany50"]
_SAMPLE_EVERY_S = 5


def random_scenario(topology: str, seed: int) -> dict[str, Any]:
    """Seven chains of 4 to 10 functions between random nodes."""
    rng = random.Random(seed)
    nodes = [node["name"] for node in read_catalogue(topology, "topology").nodes]
    chains = []
    for count in range(4, 11):
        source, destination = rng.sample(nodes, 2)
        functions = [
            {"type": rng.choice(list(BUILTIN_TYPES)), "cpu": rng.randint(1, 8), "work_ms": 1}
            for _ in range(count)
        ]
        chains.append(
            {
                "name": f"c{count}",
                "source": source,
                "destination": destination,
                "bandwidth_mbps": rng.randint(100, 200),
                "match": {"protocol": "udp", "dst_port": 7000 + count},
                "functions": functions,
            }
        )
    server = {"cpu": 24, "cpu_price": 7, "site_price": 1000, "virtualization_delay_ms": 0.1}
    defaults = {"server": server, "link": {"bandwidth_mbps": 10_000, "price": 0.01}}
    return {"network": {"topology": topology, "defaults": defaults}, "chains": chains}


def memory_gb(pid: int) -> float:
    """The proportional set size of a process and all below it."""
    total = 0.0
    with contextlib.suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        total += next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 2**20
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(memory_gb(int(child)) for child in listing.read_text().split())
    return total


def run(label: str, arguments: list[str], folder: Path) -> bool:
    """Print one row. Returns whether the targets were met."""
    argv = [sys.executable, "-m", "sfclab", *arguments, "--out", str(folder)]
    (folder / "report.json").unlink(missing_ok=True)
    started, peak_gb = time.monotonic(), 0.0
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        while process.returncode is None:
            peak_gb = max(peak_gb, memory_gb(process.pid))
            with contextlib.suppress(subprocess.TimeoutExpired):
                errors = process.communicate(timeout=_SAMPLE_EVERY_S)[1]
    seconds = time.monotonic() - started
    if not (folder / "report.json").exists():
        sys.exit(errors.decode())

    report = json.loads((folder / "report.json").read_text())
    calibrated, plain = report["calibrated_error"], report["model_error"]
    measured = [row["measured"] for row in report["chains"] if row["accepted"]]
    sent, received = (sum(each[key] for each in measured) for key in ("sent", "received"))
    met = report["passed"] and calibrated["median"] <= TARGET_MEDIAN
    met = met and calibrated["worst"] <= TARGET_WORST
    if arguments == ["demo"]:
        met = met and seconds < TARGET_DEMO_S and peak_gb < TARGET_DEMO_GB
    print(
        f"{label:<20} {calibrated['median']:>6.1%} {calibrated['worst']:>6.1%}  "
        f"{plain['median']:>6.1%} {plain['worst']:>6.1%}  {received:>5}/{sent:<5} "
        f"{seconds:>4.0f} {peak_gb:>5.2f}  {'met' if met else 'MISSED'}",
        flush=True,
    )
    return bool(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topologies", nargs="*", default=TOPOLOGIES)
    parser.add_argument("--runs", type=int, default=1, help="each run draws other random chains")
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    args = parser.parse_args()

    warm_up("exact")
    print(f"{'':<20} {'calibrated':>13}  {'plain':>13}")
    print(f"{'network':<20} median  worst  median  worst  {'probes':^11} {'s':>4} {'GB':>5}")
    outcomes = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        outcomes += [run("demo (sndlib/geant)", ["demo"], folder) for _ in range(args.runs)]
        for topology in args.topologies:
            for seed in range(args.seed, args.seed + args.runs):
                file = folder / "scenario.json"
                file.write_text(json.dumps(random_scenario(topology, seed)))
                outcomes.append(run(topology, ["measure", str(file)], folder))
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
