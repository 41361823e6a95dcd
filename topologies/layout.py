"""Where a drawing of a network puts each node and its name."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import networkx as nx
import numpy as np

from topologies.network import Network

WIDTH, _MOST_HEIGHT, _MARGIN = 960, 760, 50
_MOST_SPRUNG = 500  # from there on networkx needs SciPy, and much time

Point = tuple[float, float]


@dataclass(frozen=True)
class NetworkMap:
    height: float
    points: dict[str, Point]
    moved: list[str]  # nodes too far away to draw where they are
    on_coordinates: bool

    @cached_property
    def labels(self) -> dict[str, Point]:
        """The middle of each name, from its node."""
        return _labels(self.points)


def lay_out(network: Network) -> NetworkMap:
    raw = _coordinates(network)
    places = np.array(list((raw or _schematic(network)).values()), dtype=float)
    names = list(network.node_index)

    # One far node, such as New York in GEANT, would squeeze all the others into a corner.
    pulled = places
    if raw and len(names) >= 10:
        low, high = np.percentile(places, [10, 90], axis=0)
        reach = 0.6 * (high - low).max()
        pulled = places.clip(low - reach, high + reach) if reach > 0 else places
    moved = [name for name, far in zip(names, (pulled != places).any(axis=1), strict=True) if far]

    extent = np.maximum(np.ptp(pulled, axis=0), 1e-9)
    scale = min((WIDTH - 2 * _MARGIN) / extent[0], (_MOST_HEIGHT - 2 * _MARGIN) / extent[1])
    height = extent[1] * scale + 2 * _MARGIN
    drawn = (pulled - pulled.min(axis=0) - extent / 2) * scale + (WIDTH / 2, height / 2)
    points = {name: (float(x), float(y)) for name, (x, y) in zip(names, drawn, strict=True)}
    return NetworkMap(float(height), points, moved, raw is not None)


def _schematic(network: Network) -> dict[str, Point]:
    """Springs for a small network. A large one goes on a spiral, with neighbours near in turn."""
    if len(network.nodes) < _MOST_SPRUNG:
        unweighted = nx.spring_layout(network.graph, seed=1)
        return {name: (float(x), float(y)) for name, (x, y) in unweighted.items()}
    order = {name: n for n, name in enumerate(n for part in network.components for n in part)}
    radii = {name: math.sqrt(order[name]) for name in network.node_index}
    return {name: (r * math.cos(3.5 * r), r * math.sin(3.5 * r)) for name, r in radii.items()}


def _labels(points: dict[str, Point]) -> dict[str, Point]:
    """Put each name on the side of its node where it covers least of nodes and earlier names."""
    boxes = np.array([(x, y, 8, 8) for x, y in points.values()])  # middles and half sizes
    labels = {}
    for name, (x, y) in points.items():
        half = 3.5 * min(len(name), 20)
        sides = [(0.0, -19.0), (0.0, 19.0), (half + 13, 0.0), (-half - 13, 0.0)]
        overlaps = (
            boxes[:, 2:] + (half, 7) - np.abs(boxes[:, :2] - (x + dx, y + dy)) for dx, dy in sides
        )
        covered = [overlap.clip(min=0).prod(axis=1).sum() for overlap in overlaps]
        dx, dy = labels[name] = sides[int(np.argmin(covered))]
        boxes = np.vstack([boxes, (x + dx, y + dy, half, 7)])
    return labels


def _coordinates(network: Network) -> dict[str, Point] | None:
    """With y downwards. None unless every node has the same kind of position."""
    degrees = {
        n.name: (n.lon, n.lat) for n in network.nodes if n.lon is not None and n.lat is not None
    }
    if len(degrees) == len(network.nodes):
        squeeze = math.cos(math.radians(fmean(lat for _, lat in degrees.values())))
        return {name: (lon * squeeze, -lat) for name, (lon, lat) in degrees.items()}
    plane = {n.name: (n.x, n.y) for n in network.nodes if n.x is not None and n.y is not None}
    return plane if len(plane) == len(network.nodes) else None
