"""Networks made from a name: `fat-tree/K`, `mesh/N` and `waxman/N/SEED`."""

import math
import random
from itertools import combinations, product
from typing import Any

from topologies.catalogue import read_catalogue
from topologies.reading.errors import InputError, quoted
from topologies.topology import Topology

FAMILIES = {"fat-tree": "fat-tree/K", "mesh": "mesh/N", "waxman": "waxman/N/SEED"}
_WAXMAN_SIDE_KM = 1000
_WAXMAN_ALPHA = 0.15
_WAXMAN_DEGREE = 4


def named_topology(name: str, place: str) -> Topology:
    """A generated network, or else one from the catalogue."""
    family, *figures = name.split("/")
    numbers = [int(f) if f.isascii() and f.isdigit() and len(f) < 19 else -1 for f in figures]
    size = numbers[0] if len(numbers) == 1 else -1
    if family == "fat-tree":
        if 2 <= size <= 48 and size % 2 == 0:
            return fat_tree(size)
        form = "fat-tree/K, with an even K from 2 to 48"
    elif family == "mesh":
        if 1 <= size <= 300:
            return full_mesh(size)
        form = "mesh/N, with N from 1 to 300"
    elif family == "waxman":
        if len(numbers) in (1, 2) and 2 <= numbers[0] <= 3000 and numbers[-1] >= 0:
            return waxman(*numbers)
        form = "waxman/N or waxman/N/SEED, with N from 2 to 3000"
    else:
        return read_catalogue(name, place)
    raise InputError(place, f"{quoted(name)} should be {form}")


def fat_tree(k: int) -> Topology:
    """Al-Fares, Loukissas and Vahdat (2008). Only the edge switches, the racks, have servers."""
    half = range(k // 2)
    nodes: list[dict[str, Any]] = [
        {"name": f"core{group}-{number}", "x": (group * k / 2 + number + 0.5) * 2, "y": 0}
        for group, number in product(half, half)
    ]
    links = []
    for pod, position in product(range(k), half):
        x, upper = pod * k / 2 + position + 0.5, f"agg{pod}-{position}"
        nodes.append({"name": upper, "x": x, "y": k})
        nodes.append({"name": f"edge{pod}-{position}", "x": x, "y": 2 * k})
        links += [{"a": f"core{position}-{number}", "b": upper} for number in half]
        links += [{"a": upper, "b": f"edge{pod}-{number}"} for number in half]
    return Topology([n if n["y"] == 2 * k else n | {"server": None} for n in nodes], links)


def full_mesh(count: int) -> Topology:
    angles = [2 * math.pi * number / count for number in range(count)]
    return Topology(
        [{"name": f"n{n}", "x": math.cos(a), "y": math.sin(a)} for n, a in enumerate(angles)],
        [{"a": f"n{a}", "b": f"n{b}"} for a, b in combinations(range(count), 2)],
    )


def waxman(count: int, seed: int = 0) -> Topology:
    """Waxman (1988): random points in a square, with links that are likelier the shorter they are.

    Links are drawn with Waxman's weights as in BRITE's incremental model, where each new node joins
    two earlier ones. The network is then connected, and as dense at every size.
    """
    rng = random.Random(seed)
    points = [
        (rng.random() * _WAXMAN_SIDE_KM, rng.random() * _WAXMAN_SIDE_KM) for _ in range(count)
    ]
    reach_km = _WAXMAN_ALPHA * _WAXMAN_SIDE_KM * math.sqrt(2)
    links = []
    for node in range(1, count):
        lengths_km = [math.dist(points[node], point) for point in points[:node]]
        weights = [math.exp(-length_km / reach_km) for length_km in lengths_km]
        for _ in range(min(node, _WAXMAN_DEGREE // 2)):
            (other,) = rng.choices(range(node), weights)
            weights[other] = 0
            links.append({"a": f"n{other}", "b": f"n{node}", "length_km": lengths_km[other]})
    return Topology([{"name": f"n{n}", "x": x, "y": y} for n, (x, y) in enumerate(points)], links)
