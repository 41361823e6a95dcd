"""Seeded random problems as Thien et al. (2024) describe theirs, in section 5.2."""

import random
from itertools import combinations
from typing import Any

from placement.scheduling.problem import FORMAT_VERSION, MOST_FUNCTIONS, MOST_MACHINES
from topologies.reading.errors import InputError

_TYPES = ("load-balancer", "firewall", "vpn", "transcoder", "nat")


def generate_thien(seed: int, machines: int = 10, requests: int = 100) -> dict[str, Any]:
    """The paper gives no demands, capacities or rates, so those ranges are ours."""
    for place, count, least, most in (
        ("machines", machines, 2, MOST_MACHINES),
        ("requests", requests, 1, MOST_FUNCTIONS // len(_TYPES)),
    ):
        if not least <= count <= most:
            raise InputError(place, f"should be from {least} to {most}, not {count}")
    rng, names = random.Random(seed), [f"vm{number + 1}" for number in range(machines)]
    types: list[list[str]] = []
    while {kind for listed in types for kind in listed} != set(_TYPES):
        types = [rng.sample(_TYPES, rng.randint(2, 3)) for _ in names]
    return {
        "version": FORMAT_VERSION,
        "machines": [
            {"name": name, "types": listed, "capacity_kbit": rng.randint(5, 10)}
            for name, listed in zip(names, types, strict=True)
        ],
        "links": [
            {"a": a, "b": b, "rate_mbps": rng.randint(2, 5)} for a, b in combinations(names, 2)
        ],
        "requests": [
            {
                "name": f"s{number + 1}",
                "functions": [
                    {"type": kind, "time_ms": rng.randint(1, 5), "demand_kbit": rng.randint(1, 5)}
                    for kind in rng.sample(_TYPES, rng.randint(2, 5))
                ],
            }
            for number in range(requests)
        ],
    }
