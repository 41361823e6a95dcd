"""The best paths from all of a chain's sources to one node: a minimum-cost flow.

Every source sends the same rate, so a link's price depends only on how many cross it, and it is
convex in that number. Successive shortest paths then find the optimum, or that the links are too
narrow (Ahuja, Magnanti and Orlin, *Network Flows*, chapter 14). The chain's own latency bound is
left out, and an admitted chain's is kept only link by link.
"""

import heapq
import math
import time
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from placement.compiled import Array
from placement.model.chain import Chain
from placement.model.host_links import Path
from placement.model.occupancy import Occupancy
from placement.solvers.exact.branch_and_bound import explore, take_workspace
from placement.solvers.exact.problem import Easing, build_problem
from placement.solvers.exact.runs import prepare
from placement.solvers.exact.tables import COST
from placement.solvers.fan_in.parts import bounded, entries_of
from placement.solvers.kernels.arrays import SEGMENT
from placement.solvers.kernels.paths import PRICE
from placement.solvers.kernels.terms import Weights

_NO_HOSTS = np.empty(0, np.int64)


class Flow(NamedTuple):
    cost: float  # what it adds to the objective
    paths: list[Path]  # by source, as is the next
    latencies_ms: list[float]


class Entries:
    """Its prices are for the occupancy as it was when it was made."""

    def __init__(
        self, occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing | None = None
    ) -> None:
        index, count = occupancy.network.node_index, len(chain.source)
        self._names, self._sources = list(index), [index[name] for name in chain.source]
        one = entries_of(chain, chain.destination, chain.source[0])
        one = bounded(one, chain.max_latency_ms, 0)
        problem = build_problem(occupancy, one, weights, easing or Easing())
        # The kernel prices a crossing for each segment, so give it one for each number of sources.
        segments = np.zeros(count, SEGMENT)
        segments["kind"] = range(count)
        segments["mbps"] = np.arange(1, count + 1) * chain.segment_mbps[0]
        prices = np.empty((count, len(problem.arcs)), PRICE)
        prepare(problem._replace(segments=segments, crossings=prices), occupancy.waits)

        # These two are [sources that cross - 1, arc]. Only their part of the mean latency counts.
        self._latency_ms, fits = prices["latency"], prices["cost"] < math.inf
        delay = weights.latency * np.where(fits, self._latency_ms, 0)
        delay += weights.propagation * problem.arcs["propagation"]
        absent = 1 - np.arange(1, count + 1)[:, np.newaxis] / count
        self._cost = np.maximum(prices["cost"] - absent * delay, 0)

        # Nothing is below this cutoff, so a search ends once it has its table.
        self._problem, self._work = problem, take_workspace(problem, cutoff=-math.inf)
        problem.crossings["latency"] = 0
        self._first_arc = problem.first_arc.tolist()
        self._heads, self._twins = problem.arcs["head"].tolist(), problem.arcs["twin"].tolist()
        # Of equal paths the quickest wins. This much for a millisecond decides nothing else.
        priced = self._cost[0][fits[0] & (self._cost[0] > 0)]
        self._tie_break = 1e-13 * priced.min(initial=1.0)

    def least(self) -> tuple[Array, Array]:
        """By root, with each source alone on its links: their cost, and the slowest one's ms."""
        costs, latencies_ms = self._cost[0][self._twins], self._latency_ms[0][self._twins]
        cost, slowest_ms = np.zeros((2, len(self._names)))
        for source, count in Counter(self._sources).items():
            cost += count * self._distances(source, costs)
            np.maximum(slowest_ms, self._distances(source, latencies_ms), out=slowest_ms)
        return cost, slowest_ms

    def flow(self, root: int, deadline: float, *, quickest: bool = False) -> Flow | None:
        """None if there is none. Raises `TimeoutError`. `quickest` is for the mean latency."""
        crossing = np.arange(1, len(self._sources) + 1)[:, np.newaxis]
        total = crossing * np.minimum(self._latency_ms, 1e4) * (1 if quickest else self._tie_break)
        total += np.where(self._cost < math.inf, 0, math.inf) if quickest else self._cost
        crossings = self._send(root, total, deadline)
        if crossings is None:
            return None
        walks = [self._take_path(source, root, crossings) for source in self._sources]
        used = Counter(arc for arcs in walks for arc in arcs)
        names = self._names
        return Flow(
            sum(self._cost.item(count - 1, arc) for arc, count in used.items()),
            [
                (names[source], *(names[self._heads[arc]] for arc in arcs))
                for source, arcs in zip(self._sources, walks, strict=True)
            ],
            [sum(self._latency_ms.item(used[arc] - 1, arc) for arc in arcs) for arcs in walks],
        )

    def _distances(self, end: int, weights: Array) -> Array:
        """From each node to `end`. They are the table that `exact` fills before it searches."""
        problem = self._problem
        problem.chain["target"], problem.crossings["cost"][0] = end, weights
        explore(problem, self._work, _NO_HOSTS, True, 0, 0)
        return self._work.tables.leaving[COST, 0].copy()

    def _send(self, root: int, total: Array, deadline: float) -> list[int] | None:
        """How many sources cross each arc. `total` is the weight, by that number less 1 and arc."""
        heads, twins, crossings = self._heads, self._twins, [0] * len(self._heads)
        potential, prices = self._distances(root, total[0]).tolist(), total[0].tolist()
        # No path leads through a node that has one link, such as a host.
        passable = (np.diff(self._first_arc) > 1).tolist()
        passable[root] = True
        onward = [
            [(arc, heads[arc]) for arc in range(*span) if passable[heads[arc]]]
            for span in pairwise(self._first_arc)
        ]

        def marginal(arc: int, count: int) -> float:
            if count > len(total):
                return math.inf
            return float(total.item(count - 1, arc) - (count > 1 and total.item(count - 2, arc)))

        for source in self._sources:
            if time.monotonic() > deadline:
                raise TimeoutError
            reached = _cheapest_way(source, root, onward, prices, potential)
            if reached is None:
                return None
            node = root
            while node != source:  # crossing against others turns one of them back
                arc, twin = reached[node], twins[reached[node]]
                used, unused, change = (twin, arc, -1) if crossings[twin] else (arc, twin, 1)
                count = crossings[used] = crossings[used] + change
                prices[used] = marginal(used, count + 1)
                prices[unused] = -marginal(used, count) if count else marginal(unused, 1)
                node = heads[twin]
        return crossings

    def _take_path(self, source: int, root: int, crossings: list[int]) -> list[int]:
        """Take one source's arcs out of the flow. A cycle, which can only be free, is dropped."""
        nodes, arcs = [source], list[int]()
        while nodes[-1] != root:
            leaving = range(self._first_arc[nodes[-1]], self._first_arc[nodes[-1] + 1])
            arc = max(leaving, key=crossings.__getitem__)
            crossings[arc] -= 1
            if (head := self._heads[arc]) in nodes:
                del arcs[nodes.index(head) :], nodes[nodes.index(head) + 1 :]
            else:
                nodes.append(head)
                arcs.append(arc)
        return arcs


def _cheapest_way(
    source: int,
    root: int,
    onward: list[list[tuple[int, int]]],
    prices: list[float],
    potential: list[float],
) -> dict[int, int] | None:
    """The arc that reaches each node, by Dijkstra on reduced prices, which it keeps above 0."""
    heap, via, distances = [(0.0, 0, source, -1)], dict[int, int](), dict[int, float]()
    while root not in via:
        if not heap or potential[source] == math.inf:
            return None
        distance, _, node, arc = heapq.heappop(heap)
        if node in via:
            continue
        via[node], distances[node] = arc, distance
        for arc, head in onward[node]:
            if head not in via:
                reduced = max(prices[arc] + potential[head] - potential[node], 0)
                if reduced < math.inf:  # of equal ones, the latest is nearest the root
                    heapq.heappush(heap, (distance + reduced, -len(via), head, arc))
    for node, distance in distances.items():
        potential[node] += distances[root] - distance
    return via
