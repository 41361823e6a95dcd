"""How soon `sfclab place` answers, and how long `sfclab.place` takes, beside the last release.

All three figures are for one chain of three functions on GEANT. The two versions take turns, so
that a change in the machine's speed falls on both.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from commands import Targets
from release import release_environment

COMMAND_SHARE, CALL_SHARE = 0.6, 1 / 3
SCENARIO = {
    "network": {
        "topology": "sndlib/geant",
        "defaults": {"server": {"cpu": 8}, "link": {"bandwidth_mbps": 1000}},
    },
    "chains": [
        {
            "name": "web",
            "source": "pt1.pt",
            "destination": "se1.se",
            "bandwidth_mbps": 100,
            "functions": ["firewall", "nat", "ids"],
        }
    ],
}
# For each line that it reads, it prints the medians of some calls, in ms, and their answer.
CALLER = """
import dataclasses, json, statistics, sys, time, sfclab

def timed(scenario):
    started = time.perf_counter()
    sfclab.place(scenario)
    return (time.perf_counter() - started) * 1000

scenario = sfclab.load_scenario("scenario.json")
result = sfclab.place(scenario)
answer = result.status, result.evaluation.objective, result.placements["web"].segments
for _ in sys.stdin:
    chains = [scenario.chains[0].model_copy() for _ in range(20)]  # so that each is new to it
    again = statistics.median([timed(dataclasses.replace(scenario, chains=(c,))) for c in chains])
    new = statistics.median(map(timed, [sfclab.load_scenario("scenario.json") for _ in range(5)]))
    print(json.dumps([again, new, answer]), flush=True)
"""

Environments = dict[str, dict[str, str]]


def command_s(environment: dict[str, str], folder: str) -> float:
    argv = [sys.executable, "-m", "sfclab", "place", "scenario.json"]
    started = time.perf_counter()
    subprocess.run(argv, env=environment, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def starts(versions: Environments, folder: str, runs: int, *, cold: bool) -> dict[str, float]:
    """The median seconds. A `cold` run empties the version's cache, and leaves it filled."""
    times: dict[str, list[float]] = {name: [] for name in versions}
    for _ in range(runs):
        for name, environment in versions.items():
            if cold:
                environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
            times[name].append(command_s(environment, folder))
    return {name: median(each) for name, each in times.items()}


def calls(versions: Environments, folder: str, turns: int) -> dict[str, list[list]]:
    """What `CALLER` prints in each turn."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    callers = {
        name: subprocess.Popen([sys.executable, "-c", CALLER], env=environment, cwd=folder, **pipes)
        for name, environment in versions.items()
    }
    rows: dict[str, list[list]] = {name: [] for name in versions}
    try:
        for _ in range(turns):
            for name, caller in callers.items():
                caller.stdin.write("\n")
                rows[name].append(json.loads(caller.stdout.readline()))
    finally:
        for caller in callers.values():
            caller.communicate()
    return rows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-runs", type=int, default=2, help="with an empty cache")
    parser.add_argument("--later-runs", type=int, default=9)
    args = parser.parse_args()

    versions = {"release": release_environment(), "now": dict(os.environ)}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scenario.json").write_text(json.dumps(SCENARIO))
        for environment in versions.values():
            environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has bytecode
        first = starts(versions, folder, args.first_runs, cold=True)
        later = starts(versions, folder, args.later_runs, cold=False)
        rows = calls(versions, folder, turns=200)
    again, new = ({n: median(row[i] for row in rows[n]) for n in rows} for i in (0, 1))

    targets = Targets()
    print(f"{'':<44}{'release':>9}{'now':>9}{'share':>7}")
    for title, figures, most in (
        ("The first `sfclab place`, s", first, COMMAND_SHARE),
        ("A later one, s", later, COMMAND_SHARE),
        ("`sfclab.place`, ms", again, CALL_SHARE),
        ("`sfclab.place` on a network just read, ms", new, None),
    ):
        share = figures["now"] / figures["release"]
        print(f"{title:<44}{figures['release']:>9.2f}{figures['now']:>9.2f}{share:>7.0%}")
        if most:
            targets.at_most(f"{title.rpartition(',')[0]}, of the release's", share, most, ".1%")
    (status, objective, paths), theirs = rows["now"][0][2], rows["release"][0][2]
    same = [status, paths] == theirs[::2] and abs(objective - theirs[1]) <= 1e-9 * objective
    targets.holds("Both prove the same placement optimal", same and status == "optimal")
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
