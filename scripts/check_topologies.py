"""Checks a folder of topology files against its `expected.json`, and places a chain on each.

Two files that differ only in their suffix must give the same network.
"""

import argparse
import json
import sys
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any

import sfclab
from topologies.formats import read_topology

DEFAULTS = {"server": {"cpu": 8}, "link": {"bandwidth_mbps": 1000, "delay_ms": 1}}


def faults(path: Path, expected: dict[str, Any]) -> list[str]:
    """The expected counts take a host that the file has for a node, with its link."""
    topology, network = read_topology(path, ""), sfclab.load_topology(path).network
    hosts = len(topology.hosts)
    counted = {
        "nodes": len(network.nodes) + hosts,
        "links_raw": topology.links_read,
        "links_merged": len(network.links) + hosts,
        "components": len(network.components),
        "nodes_without_coordinates": sum(not {"lon", "x"} & set(node) for node in topology.nodes),
    }
    found = [f"{n} {key}, not {expected[key]}" for key, n in counted.items() if n != expected[key]]
    part = max(network.components, key=len)
    chain = {"name": "c", "source": part[0], "destination": part[-1], "bandwidth_mbps": 1}
    scenario = {
        "network": {"topology": path, "defaults": DEFAULTS},
        "chains": [chain | {"functions": ["firewall", "ids", "nat"]}],
    }
    return found + [
        each.reason for each in sfclab.place(sfclab.load_scenario(scenario)).refusals.values()
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", sfclab.InputWarning)
    answers = json.loads((folder / "expected.json").read_text("utf-8"))
    outcomes = {name: faults(folder / name, expected) for name, expected in answers.items()}
    for a, b in combinations((folder / name for name in answers), 2):
        if a.stem == b.stem:
            same = sfclab.load_topology(a).document() | {"warnings": []} == sfclab.load_topology(
                b
            ).document() | {"warnings": []}
            outcomes[f"{a.name} and {b.name}"] = [] if same else ["they differ"]
    failed = {name: found for name, found in outcomes.items() if found}
    for name, found in failed.items():
        print(f"{name}: {'; '.join(found)}")
    print(f"topologies: {len(outcomes) - len(failed)} passed, {len(failed)} failed")
    return 1 if failed or not outcomes else 0


if __name__ == "__main__":
    sys.exit(main())
