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
from typing import NamedTuple

import numpy as np

from placement.compiled import Array
from placement.model.chain import Chain
from placement.model.host_links import Path
from placement.model.occupancy import Occupancy
from placement.solvers.exact.problem import Easing, build_problem
from placement.solvers.exact.runs import prepare
from placement.solvers.fan_in.parts import bounded, entries_of
from placement.solvers.kernels.arrays import SEGMENT
from placement.solvers.kernels.paths import PRICE
from placement.solvers.kernels.terms import Weights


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

        self._first_arc, self._arcs = problem.first_arc, problem.arcs
        self._heads, self._twins = problem.arcs["head"].tolist(), problem.arcs["twin"].tolist()
        # Of equal paths the quickest wins. This much for a millisecond decides nothing else.
        priced = self._cost[0][fits[0] & (self._cost[0] > 0)]
        self._tie_break = 1e-13 * priced.min(initial=1.0)

    def least(self) -> tuple[Array, Array]:
        """By root, with each source alone on its links: their cost, and the slowest one's ms."""
        sources, counts = np.unique(self._sources, return_counts=True)
        back = self._arcs["twin"]
        cost = counts @ self._distances(sources, self._cost[0][back])
        return cost, self._distances(sources, self._latency_ms[0][back]).max(axis=0)

    def flow(self, root: int, deadline: float, *, quickest: bool = False) -> Flow | None:
        """None if there is none. Raises `TimeoutError`. `quickest` is for the mean latency."""
        crossing = np.arange(1, len(self._sources) + 1)[:, np.newaxis]
        total = crossing * np.minimum(self._latency_ms, 1e4) * (1 if quickest else self._tie_break)
        total += np.where(self._cost < math.inf, 0, math.inf) if quickest else self._cost
        potential = self._distances(np.array([root]), total[0])[0].tolist()
        crossings = [0] * len(self._heads)
        for source in self._sources:
            if time.monotonic() > deadline:
                raise TimeoutError
            if not self._augment(source, root, total, crossings, potential):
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

    def _distances(self, origins: Array, weights: Array) -> Array:
        """From each node to each of `origins`, as [origin, node], by Bellman and Ford."""
        distances = np.full((len(origins), len(self._names)), math.inf)
        distances[np.arange(len(origins)), origins] = 0
        linked = np.flatnonzero(np.diff(self._first_arc))
        firsts, heads = self._first_arc[linked], self._arcs["head"].copy()
        while len(linked):
            onward = np.minimum.reduceat(distances[:, heads] + weights, firsts, axis=1)
            known = distances[:, linked]
            if not (onward < known).any():
                break
            distances[:, linked] = np.minimum(known, onward)
        return distances

    def _augment(
        self, source: int, root: int, total: Array, crossings: list[int], potential: list[float]
    ) -> bool:
        """Send one more source by the cheapest way, which may turn others back."""

        def marginal(arc: int, count: int) -> float:
            before: float = total.item(count - 2, arc) if count > 1 else 0.0
            return float(total.item(count - 1, arc)) - before

        heap, settled = [(0.0, 0, source, -1)], dict[int, tuple[float, int]]()
        while root not in settled:
            if not heap or potential[source] == math.inf:
                return False
            distance, _, node, via = heapq.heappop(heap)
            if node in settled:
                continue
            settled[node] = distance, via
            for arc in range(self._first_arc.item(node), self._first_arc.item(node + 1)):
                head, twin = self._heads[arc], self._twins[arc]
                if head in settled:
                    continue
                if crossings[twin]:
                    price = -marginal(twin, crossings[twin])
                else:
                    price = marginal(arc, crossings[arc] + 1)
                onward = distance + max(price + potential[head] - potential[node], 0)
                if onward < math.inf:  # of equal ones, the latest is nearest the root
                    heapq.heappush(heap, (onward, -len(settled), head, arc))
        for node, (distance, _) in settled.items():
            potential[node] += settled[root][0] - distance
        node = root
        while node != source:
            arc = settled[node][1]
            twin = self._twins[arc]
            if crossings[twin]:
                crossings[twin] -= 1
            else:
                crossings[arc] += 1
            node = self._heads[twin]
        return True

    def _take_path(self, source: int, root: int, crossings: list[int]) -> list[int]:
        """Take one source's arcs out of the flow. A cycle, which can only be free, is dropped."""
        nodes, arcs = [source], list[int]()
        while nodes[-1] != root:
            leaving = range(self._first_arc.item(nodes[-1]), self._first_arc.item(nodes[-1] + 1))
            arc = max(leaving, key=crossings.__getitem__)
            crossings[arc] -= 1
            if (head := self._heads[arc]) in nodes:
                del arcs[nodes.index(head) :], nodes[nodes.index(head) + 1 :]
            else:
                nodes.append(head)
                arcs.append(arc)
        return arcs
