"""GEANT with three shared appliances at each of four switches, and random chains for it."""

import random
from collections.abc import Sequence

from topologies.network import Network

from .site import Document

APPLIANCE_TYPES = ("hw-firewall", "hw-dpi", "hw-cache")
CHAIN_MBPS = 2
_SITES = ("de1.de", "uk1.uk", "it1.it", "hu1.hu")


def geant(**network: object) -> Document:
    appliances = [
        {"name": f"{kind}@{node}", "type": kind, "node": node, "capacity_mbps": 10_000}
        | {"inside_port": 101 + 2 * index, "outside_port": 102 + 2 * index}
        for node in _SITES
        for index, kind in enumerate(APPLIANCE_TYPES)
    ]
    defaults = {"server": {"cpu": 64}, "link": {"bandwidth_mbps": 10_000}}
    described = {"topology": "sndlib/geant", "defaults": defaults, "appliances": appliances}
    return {"network": described | network}


def random_chain(
    network: Network,
    rng: random.Random,
    name: str,
    port: int,
    functions: Sequence[str] = APPLIANCE_TYPES,
) -> Document:
    source, destination = rng.sample([node.name for node in network.switches], 2)
    ends = {"name": name, "source": source, "destination": destination}
    limits = {"bandwidth_mbps": CHAIN_MBPS, "max_latency_ms": 200, "functions": list(functions)}
    return ends | limits | {"match": {"protocol": "udp", "dst_port": port}}
