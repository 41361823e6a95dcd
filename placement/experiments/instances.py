"""Seeded random scenarios in the ranges that each paper's experiments use."""

import math
import os
import random
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from placement.model.footprint import demands
from placement.model.scenario import FORMAT_VERSION
from placement.model.workload import RequestRanges, Span, Workload, draw
from topologies.build import build_network
from topologies.formats import is_file, read_topology
from topologies.reading.errors import InputError
from topologies.reading.schema import validate
from topologies.spec import NetworkSpec

MOST_CHAINS = 100_000
# For links whose length is not known.
_DELAY_MS = 1


@dataclass(frozen=True)
class Family:
    topology: str
    chains: int
    server: dict[str, Span]
    link: dict[str, Span]
    workload: dict[str, Any]
    objective: dict[str, Any]
    network: dict[str, Any] = field(default_factory=dict)


def _thesis(
    topology: str, cpu: Span, link_mbps: Span, functions: Span, segment_mbps: Span
) -> Family:
    """The thesis counts cost alone, has no queues, and draws both directions on one capacity."""
    requests = {"functions": functions, "cpu": (10, 20), "work_ms": 0}
    return Family(
        topology,
        chains=1,
        server={"cpu": cpu, "cpu_price": (5, 20)},
        link={"bandwidth_mbps": link_mbps, "price": (5, 20)},
        workload={
            "lifetime": (10, 20),
            "requests": requests | {"bandwidth_mbps": segment_mbps, "per_segment": True},
        },
        objective={"alpha": 1, "cost_scale": 1, "latency_scale_ms": 1},
        network={"duplex": "shared"},
    )


_ASGARI_TYPES = [f"type{number}" for number in range(1, 7)]

# Figures that a paper does not give are listed in docs/experiments.md.
FAMILIES = {
    # Khoshkholghi et al. 2020, table 4
    "khoshkholghi": Family(
        "sndlib/geant",
        chains=10,
        server={
            "cpu": (16, 32),
            "memory_gb": (4, 8),
            "storage_gb": (500, 1000),
            "cpu_price": (5, 10),
            "memory_price": (5, 10),
            "storage_price": (0.05, 0.1),
            "site_price": (1000, 1000),
            "idle_watts": (240, 240),
            "peak_watts": (400, 400),
            "virtualization_delay_ms": (0.1, 0.1),
        },
        link={"bandwidth_mbps": (10_000, 10_000), "price": (0.01, 0.01)},
        workload={
            "requests": {
                "functions": (4, 10),
                "cpu": (1, 8),
                "memory_gb": (0.1, 0.4),
                "storage_gb": (10, 50),
                "work_ms": 1,
                "bandwidth_mbps": (100, 200),
                "max_latency_ms": (50, 100),
            }
        },
        objective={"alpha": 0.3},
        network={"watt_price": 0.1},
    ),
    # Ikhelef 2024, section 3.3.5
    "ikhelef-benders": _thesis("mesh/30", (20, 120), (1000, 1000), (2, 15), (2, 5)),
    # Ikhelef 2024, section 5.5.2
    "ikhelef-knapsack": _thesis("mesh/30", (20, 120), (1000, 1000), (6, 6), (2, 5)),
    # Ikhelef 2024, section 6.4.1
    "ikhelef-kmsph": _thesis("mesh/15", (50, 250), (10, 50), (8, 8), (5, 10)),
    # Ikhelef 2024, section 7.4.1
    "ikhelef-csph": _thesis("waxman/24", (50, 250), (10, 50), (6, 6), (1, 6)),
    # Asgari et al., section 5.1
    "asgari": Family(
        "waxman/32",
        chains=30,
        server={"cpu": (500, 500)},
        link={"bandwidth_mbps": (1000, 1000)},
        workload={
            "requests": {"functions": (1, 9), "types": _ASGARI_TYPES, "bandwidth_mbps": (5, 25)}
        },
        objective={"asgari": {}},
        network={
            "shared_instances": [
                {"type": name, "cpu": 100, "capacity_mbps": 100} for name in _ASGARI_TYPES
            ]
        },
    ),
}


def generate_scenario(
    chosen: Family,
    seed: int,
    chains: int | None = None,
    topology: str | None = None,
    functions: int | None = None,
    load: float | None = None,
) -> dict[str, Any]:
    """A scenario as plain data, for `load_scenario` or a file.

    `functions` fixes the length of every chain. `load` scales the servers so that the chains ask
    for that share of all cores.
    """
    rng = random.Random(seed)
    count = chosen.chains if chains is None else chains
    if not 0 <= count <= MOST_CHAINS:
        raise InputError("chains", f"should be from 0 to {MOST_CHAINS}, not {count}")
    if load is not None and not 1e-3 <= load <= 1e3:
        raise InputError("load", f"should be from 0.001 to 1000, not {load}")
    given = chosen.workload["requests"] | ({} if functions is None else {"functions": functions})
    requests = validate(RequestRanges, given)

    if topology is None:
        topology = chosen.topology + (f"/{seed % 2**32}" if "waxman" in chosen.topology else "")
    network = _network(chosen, topology, rng)
    built = build_network(validate(NetworkSpec, network))
    drawn = requests.sample(built, count, rng.getrandbits(64))
    if load is not None:
        cores = sum(each.pro_rata().cpu for chain in drawn for each in demands(built, chain))
        if not cores:
            raise InputError("load", "needs chains with functions, whose cores it is a share of")
        _scale_servers(network, cores / load)
    return {
        "version": FORMAT_VERSION,
        "network": network,
        "chains": [
            # A port each, so that the controller can tell apart two chains with the same ends.
            chain.model_dump(mode="json", exclude_defaults=True)
            | {"match": {"protocol": "udp", "dst_port": 10_000 + number % 50_000}}
            for number, chain in enumerate(drawn)
        ],
        "objective": deepcopy(chosen.objective),
        "workload": validate(Workload, chosen.workload | {"requests": requests}).document(),
    }


def _network(family: Family, topology: str, rng: random.Random) -> dict[str, Any]:
    base = read_topology(topology, "topology")
    if is_file(topology):  # the scenario may be saved anywhere
        topology = os.path.abspath(os.path.expanduser(topology))

    def figures(spans: dict[str, Span], *, varying: bool) -> dict[str, float]:
        return {k: draw(rng, span) for k, span in spans.items() if (span[0] != span[1]) == varying}

    links = [
        {"a": link["a"], "b": link["b"]} | figures(family.link, varying=True) for link in base.links
    ]
    return {
        "topology": topology,
        **deepcopy(family.network),
        "defaults": {
            "server": figures(family.server, varying=False),
            "link": {"delay_ms": _DELAY_MS} | figures(family.link, varying=False),
        },
        "nodes": [
            {"name": node["name"], "server": figures(family.server, varying=True)}
            for node in base.nodes
            if node.get("server", {}) is not None
        ],
        "links": [link for link in links if len(link) > 2],
    }


def _scale_servers(network: dict[str, Any], cores: float) -> None:
    """Memory and storage grow with the cores."""
    servers = [network["defaults"]["server"] | node["server"] for node in network["nodes"]]
    factor = cores / sum(server["cpu"] for server in servers)
    for node, server in zip(network["nodes"], servers, strict=True):
        for key in [key for key in ("cpu", "memory_gb", "storage_gb") if key in server]:
            node["server"][key] = max(math.ceil(server[key] * factor), 1)
