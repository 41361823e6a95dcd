"""What the testbed carries and what it costs: packets, TCP, switches, idle time and its first run.

Needs root and iperf3. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from commands import Targets, family, watched
from fidelity import random_scenario
from release import release_environment

import sfclab

# By its path, since the release imports this module too.
DEMO_SCENARIO = Path(sfclab.__file__).parent / "data" / "geant.yaml"
RATES = (1000, 1500, 2000, 2500, 3000, 4000, *range(10_000, 100_001, 5000))
TRIES = 6


def highest_rate(least: int) -> tuple[float, float]:
    """Packets and switch passes a second, at the last rate that gave a valid run.

    The traffic is undilated, over three switches, one function and 10 ms of links. One stall of a
    virtual machine spoils a run at any rate, so each rate gets several tries.
    """
    links = [{"a": a, "b": b, "bandwidth_mbps": 10_000, "delay_ms": 5} for a, b in ("AB", "BC")]
    network = {"nodes": [{"name": name, "server": {"cpu": 8}} for name in "ABC"], "links": links}
    request = {"name": "c", "source": "A", "destination": "C", "functions": ["monitor"]}
    best = 0.0, 0.0
    with sfclab.open_testbed(sfclab.load_scenario({"network": network})) as testbed:
        for rate in (rate for rate in RATES if rate >= least):
            testbed.add(request | {"bandwidth_mbps": rate * 0.008})
            runs = (loaded_run(testbed, rate) for _ in range(TRIES))
            if (run := next((run for run in runs if run["valid"]), None)) is None:
                break
            best = rate, run["switch_passes_per_s"]
            testbed.remove("c")
    return best


def loaded_run(testbed: sfclab.Testbed, rate: int) -> dict[str, Any]:
    run = testbed.measure("declared", duration_s=3, dilation=1).document()
    (row,) = run["chains"]
    print(
        f"{run.get('datapath', 'release'):<9} {rate:>9} {run['switch_passes_per_s']:>9.0f}",
        f"{row['measured']['overhead_ms'] or float('nan'):>12.2f} {run['stolen_share']:>7.0%} ",
        "; ".join([*run["invalid_reasons"], *row["faults"]]),
        file=sys.stderr,
        flush=True,
    )
    return run


def packet_rate(targets: Targets) -> None:
    print("datapath  packets/s  passes/s  overhead ms  stolen", flush=True)
    argv = [sys.executable, "-c", "import capacity; print(capacity.highest_rate(0)[0])"]
    said = subprocess.check_output(argv, cwd=Path(__file__).parent, env=release_environment())
    packets, passes = highest_rate(10_000)
    targets.at_least("switch passes a second", passes, 80_000, ",.0f")
    targets.at_least("packet rate over the release's", packets / max(float(said), RATES[0]), 10)


def iperf3(link_mbps: float) -> float:
    """From Lisbon to Stockholm for 15 s, of which the first 3 are left out."""
    defaults = {"server": {"cpu": 24}, "link": {"bandwidth_mbps": link_mbps}}
    chain = {"name": "c", "source": "pt1.pt", "destination": "se1.se", "symmetric": True}
    chain |= {"bandwidth_mbps": 10, "functions": ["firewall", "monitor", "nat"]}
    network = {"topology": "sndlib/geant", "defaults": defaults}
    scenario = sfclab.load_scenario({"network": network, "chains": [chain]})
    with sfclab.open_testbed(scenario) as testbed, ThreadPoolExecutor() as pool:
        testbed.deploy()
        server = pool.submit(testbed.run, "se1.se", "iperf3 -s -1")
        time.sleep(0.5)
        address = scenario.network.hosts_at["se1.se"][0].ip
        said = testbed.run("pt1.pt", f"iperf3 -c {address} -t 12 -O 3 --json", check=True).stdout
        server.result()
    mbps = json.loads(said)["end"]["sum_received"]["bits_per_second"] / 1e6
    print(f"TCP over links of {link_mbps:g} Mbit/s: {mbps:.1f} Mbit/s", flush=True)
    return float(mbps)


def tcp(targets: Targets) -> None:
    targets.at_least("TCP over links of 100 Mbit/s", iperf3(100), 90)
    iperf3(10_000)


def idle(targets: Targets) -> None:
    def cpu_s() -> float:
        """Of all its processes, with the children that they have collected."""
        rows = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in everyone)
        return sum(int(each) for row in rows for each in row.split()[11:15]) / os.sysconf(
            "SC_CLK_TCK"
        )

    argv = [sys.executable, "-u", "-m", "sfclab", "emulate", DEMO_SCENARIO]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(argv, stderr=subprocess.DEVNULL, text=True, **pipes) as process:
        next(line for line in process.stdout if line.startswith("The datapath is"))
        time.sleep(5)
        everyone = list(family(process.pid))
        before = cpu_s()
        time.sleep(30)
        share = (cpu_s() - before) / 30
        process.communicate("exit\n")
    targets.at_most("an idle `emulate` of the demo, as a share of one core", share, 0.1, ".1%")


def large(targets: Targets) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "scenario.json")
        file.write_text(json.dumps(random_scenario("gabriel/150/0", 0, chain_count=10)))
        seconds, megabytes, _ = watched(["measure", str(file), "--out", folder])
        report = json.loads(Path(folder, "report.json").read_text())
    print(f"150 switches: {megabytes:.0f} MB, plain error {report['model_error']['median']:.1%}")
    targets.holds("150 switches: all ten chains passed", report["passed"])
    targets.at_most("150 switches: seconds", seconds, 120)


def first_run(targets: Targets) -> None:
    """With nothing compiled but `ids`, and with next to no probing."""
    seconds = []
    for environment in (dict(os.environ), release_environment()):
        with tempfile.TemporaryDirectory() as folder:
            arguments = ["demo", "--duration", "0.01", "--out", folder]
            seconds.append(watched(arguments, environment | {"NUMBA_CACHE_DIR": folder})[0])
    print("The first run: {:.0f} s, and the release's {:.0f} s".format(*seconds))
    targets.at_most("the first run over the release's", seconds[0] / seconds[1], 1)


def main() -> int:
    parts = {"rate": packet_rate, "tcp": tcp, "idle": idle, "large": large, "first": first_run}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    targets = Targets()
    for name in parser.parse_args().parts:
        parts[name](targets)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
