"""The top of the search tree: subproblems in order of their bounds, within a time limit.

A subproblem first gets a short branch and bound. If that does not settle it, its multipliers are
improved and it gets another. If that fails too, it is split, and each part has its tables computed
afresh with the load of its own first runs. Easy chains thus never pay for the strong bound.
"""

import heapq
import math
import time
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from placement.compiled import Array, load_entry_point
from placement.model.chain import Chain, Placement
from placement.model.occupancy import Occupancy
from placement.solvers.exact.branch_and_bound import explore, give_back, take_workspace
from placement.solvers.exact.problem import Easing, build_problem
from placement.solvers.exact.routing import PRECISION
from placement.solvers.exact.runs import prepare
from placement.solvers.exact.tables import COST
from placement.solvers.kernels.layout import layout_of
from placement.solvers.kernels.terms import Weights

# The effort of one branch and bound, counted in sweeps of the tables.
_SWEEPS_PER_SEARCH = 20
_ROUNDS_AT_THE_ROOT = 60
_ROUNDS_BELOW = 15
# Routing one set of hosts doubles its effort this many times before it only starts over.
_MOST_DOUBLINGS = 24
# Subproblems start from a copy of their parent's multipliers, until the copies come to this.
_MULTIPLIER_BYTES = 2**28
_NO_EASING = Easing()


@dataclass(frozen=True, order=True)
class _Subproblem:
    postponed: int
    bound: float
    serial: int
    hosts: tuple[int, ...] = field(default=(), compare=False)
    pins: tuple[int, ...] = field(default=(), compare=False)  # by function; empty if there are none
    multipliers: tuple[Array, float] | None = field(default=None, compare=False)
    searched: bool = field(default=False, compare=False)


# A chain can lower the cost, on a server that draws less at its peak than when idle.
_ROOT = _Subproblem(0, -math.inf, 0)


class Search:
    """Looks for the placement of least weight, below `cutoff`. `run` can be called again."""

    def __init__(
        self,
        occupancy: Occupancy,
        chain: Chain,
        weights: Weights,
        easing: Easing | None = None,
        cutoff: float = math.inf,
    ) -> None:
        self._heads = layout_of(occupancy).heads
        self._source = chain.source if isinstance(chain.source, str) else chain.source[0]
        self._problem = build_problem(occupancy, chain, weights, easing or _NO_EASING)
        prepare(self._problem, occupancy.waits)
        self._work = take_workspace(self._problem, cutoff)
        self._best = self._work.router.best
        self._serials = count(1)
        self._open = [_ROOT]
        self._offered: Placement | None = None
        self._effort_per_s = math.inf
        self._copied_bytes = 0

    @property
    def found(self) -> bool:
        return bool(self._best["found"]) or self._offered is not None

    @property
    def finished(self) -> bool:
        """Whether the placement is proven optimal, or it is proven that there is none."""
        return not self._open

    @property
    def lower_bound(self) -> float:
        return min([float(self._best["cost"]), *(part.bound for part in self._open)])

    def offer(self, placement: Placement, weight: float) -> None:
        """Start from a placement that was found another way, while this search has none."""
        self._offered = placement
        self._best["cost"] = weight
        self._best["cutoff"] = weight - PRECISION * abs(weight)

    def run(
        self, deadline: float, steps: float = math.inf, *, until_found: bool = False, gap: float = 0
    ) -> None:
        """Take `steps`, or stop at the first that ends after `deadline` on `time.monotonic`."""
        while self._open and steps > 0 and not (until_found and self.found):
            if gap and self.found and self.lower_bound >= self._best["cost"] * (1 - gap):
                return
            self.step(deadline)
            steps -= 1
            if time.monotonic() >= deadline:
                return

    def step(self, deadline: float) -> None:
        part = heapq.heappop(self._open)
        if part.bound >= self._best["cutoff"]:
            return
        finished, bound = self._explore(part, deadline)
        if finished:
            return
        part = replace(part, bound=max(part.bound, bound))
        if len(part.hosts) == len(self._problem.functions):
            # Only the routing is left, and it is hard. Let the other subproblems go first.
            parts = [replace(part, postponed=part.postponed + 1)]
        elif part.searched:
            parts = self._split(part)
        else:
            parts = [replace(part, searched=True)]
        for new in parts:
            heapq.heappush(self._open, new)

    def close(self) -> None:
        """Let a later search have this one's memory."""
        give_back(self._problem, self._work)
        del self._work, self._best

    def floors(self) -> Array:
        """By node, a lower bound on the chain from its first function on, if that is there.

        With no functions, it is finite only at the destination. The search is then spent.
        """
        self._best["cutoff"] = -math.inf  # so that it ends once the tables are filled
        self._explore(self._open.pop(), math.inf)
        sites = self._problem.servers["opening"] if len(self._problem.functions) else 0
        return self._work.tables.entering[COST, 0] + sites

    def placement(self) -> Placement | None:
        if not self._best["found"]:
            return self._offered
        router, node, segments = self._work.router, self._source, []
        for segment, hops in enumerate(router.best_hops.tolist()):
            arcs = router.best_arcs[segment, hops - 1 :: -1].tolist() if hops else ()
            segments.append(path := (node, *map(self._heads.__getitem__, arcs)))
            node = path[-1]
        return Placement(tuple([path[0] for path in segments[1:]]), tuple(segments))

    def _explore(self, part: _Subproblem, deadline: float) -> tuple[bool, float]:
        problem, tables = self._problem, self._work.tables
        problem.pins[:] = part.pins or -1
        tables.multipliers[:], tables.focus["per_ms"] = part.multipliers or (0.0, 0.0)

        sweep_effort = 2 * len(problem.segments) * (len(problem.servers) + len(problem.arcs))
        effort = sweep_effort * _SWEEPS_PER_SEARCH * 2 ** min(part.postponed, _MOST_DOUBLINGS)
        rounds = 0
        if part.searched:
            rounds = _ROUNDS_BELOW if part.multipliers else _ROUNDS_AT_THE_ROOT
        started, effort_before = time.monotonic(), int(problem.params["effort"])
        # The kernels cannot read a clock, so turn the time left into effort. A second at most
        # keeps Ctrl-C prompt, except for routing, which cannot be resumed.
        seconds = max(deadline - started, 1e-3)
        affordable = self._effort_per_s * (seconds if part.postponed else min(seconds, 1))
        effort, rounds = int(min(effort, affordable)), int(min(rounds, affordable / sweep_effort))

        hosts = np.array(part.hosts, np.int64)
        result = explore(problem, self._work, hosts, part.multipliers is None, rounds, effort)
        spent = int(problem.params["effort"]) - effort_before
        if spent > sweep_effort * _SWEEPS_PER_SEARCH / 2:
            self._effort_per_s = spent / max(time.monotonic() - started, 1e-6)
        return result

    def _split(self, part: _Subproblem) -> list[_Subproblem]:
        tables, stack = self._work.tables, self._work.stack
        multipliers = None
        self._copied_bytes += tables.multipliers.nbytes
        if self._copied_bytes < _MULTIPLIER_BYTES:
            multipliers = tables.multipliers.copy(), float(tables.focus["per_ms"])
        part = replace(part, multipliers=multipliers, searched=False)

        # The tables cannot see that distant functions must share a server, so choose it first.
        leaders = self._problem.functions["leader"].tolist()
        pins = part.pins or (-1,) * len(leaders)
        for index, leader in enumerate(leaders):
            if leader < index and leaders[index - 1] != leader and pins[index] < 0:
                return [
                    replace(
                        part,
                        serial=next(self._serials),
                        pins=tuple(
                            node if other == leader else pin
                            for other, pin in zip(leaders, pins, strict=True)
                        ),
                    )
                    for node in np.flatnonzero(self._problem.allowed[leader]).tolist()
                ]

        steps = stack.steps[: stack.levels[0]["end"]]
        return [
            _Subproblem(
                0,
                max(part.bound, bound),
                next(self._serials),
                part.hosts + (node,) * (placed - len(part.hosts)),
                part.pins,
                multipliers,
            )
            for placed, node, bound in steps[["placed", "node", "bound"]].tolist()
            if bound < self._best["cutoff"]
        ]


def load_search(occupancy: Occupancy, chain: Chain, weights: Weights) -> None:
    problem = build_problem(occupancy, chain, weights, _NO_EASING)
    load_entry_point(
        explore, problem, take_workspace(problem, 0), np.empty(0, np.int64), True, 0, 0
    )


def any_placement(occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing) -> Search:
    """A search that asks only whether the chain fits.

    Its cutoff is finite from the start, so its bounds can prove that nothing fits.
    """
    per_ms = 0.0 if easing.own_bound or not chain.max_latency_ms else 1 / chain.max_latency_ms
    weights = Weights(weights.counts_latency, latency=per_ms)
    return Search(occupancy, chain, weights, easing, cutoff=1 + 1e-6)
