"""A best-first branch and bound, in which each part's bound is an `ascent`.

The relaxation may use a fraction of a server, and split a function between several. So the search
branches on how many servers are open, else on whether one is, else on whether it has a function.
"""

import heapq
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from placement.compiled import Array
from placement.solvers.auto.ascent import CLIMB, CLOSED, FREE, OPEN, Ascent, ascend
from placement.solvers.auto.relaxed_batch import Progress, RelaxedBatch


class _Plan(NamedTuple):
    """Of an ascent: see `CLIMB`."""

    steps: int
    pace: float
    momentum: float
    patience: int


_AT_THE_ROOT = _Plan(600, 0.3, 0.9, 20)
_BELOW = _Plan(60, 0.04, 0.8, 10)
_STEPS_PER_ROUND = 4
_KNAPSACK_STEPS_PER_CALL = 20_000_000
# Each ascent leaves its multipliers behind, and this many may be kept.
_MOST_KEPT = 10_000_000
_SERVER_DOUBT = 0.35


@dataclass(frozen=True, order=True)
class _Part:
    """The placements that open from `least` to `most` servers, and keep to what is `fixed`.

    Servers that cost nothing to open do not count.
    """

    bound: float
    least: int = field(compare=False)
    most: int = field(compare=False)
    fixed: Array = field(compare=False)
    barred: Array = field(compare=False)  # bool [function, node]
    multipliers: Array = field(compare=False)


class Branching:
    def __init__(self, batch: RelaxedBatch, progress: Progress) -> None:
        self._batch, self._progress = batch, progress
        self._priced = batch.sites > 0
        self._alone = batch.x.alone.copy()
        x, nodes = batch.x, len(batch.sites)
        self._ascent = Ascent(
            climb=np.zeros(1, CLIMB)[0],
            fixed=np.zeros(nodes, int),
            instances=np.zeros(len(x.pools)),
            best=np.zeros_like(x.flat),
            opened=np.zeros(nodes),
            hosted=np.zeros(x.alone.shape),
            chosen=np.zeros(len(x.cost), np.bool_),
            is_open=np.zeros(nodes, np.bool_),
            gradient=np.zeros_like(x.flat),
            direction=np.zeros_like(x.flat),
            by_cost=np.arange(len(x.cost)),
            by_profit=np.arange(nodes),
        )
        # A call ends with a step, unless the time limit would then be seen too late.
        turn, affordable = len(x.cost) + nodes, _KNAPSACK_STEPS_PER_CALL // batch.knapsack_steps()
        self._jobs = affordable // turn * turn or max(affordable, 1)

    def search(self) -> Iterator[int]:
        batch, progress, priced, a = self._batch, self._progress, self._priced, self._ascent
        batch.x.multipliers[:] = batch.first_multipliers(progress.admitted)
        fixed, barred = np.where(priced, FREE, OPEN), np.zeros(self._alone.shape, np.bool_)
        parts: list[_Part] = []
        for _ in range(_MOST_KEPT // (batch.x.flat.size + 100)):
            plan = _BELOW
            if a.climb["admitted"] != progress.admitted:
                # One more chain needs other prices than the short steps below the root can reach.
                a.climb["admitted"], plan = progress.admitted, _AT_THE_ROOT
                a.instances[:] = batch.fewest_instances(progress.admitted)
                servers = batch.fewest_servers(progress.admitted), int(priced.sum())
                bound = max(progress.bound, 0.0)
                parts = [_Part(bound, *servers, fixed, barred, batch.x.flat.copy())]
            part = heapq.heappop(parts)
            others = parts[0].bound if parts else math.inf
            part = yield from self._ascend(part, others, plan)
            for each in self._split(part):
                heapq.heappush(parts, each)
            progress.bound = parts[0].bound

    def _split(self, part: _Part) -> list[_Part]:
        opened, hosted = self._ascent.opened, self._ascent.hosted
        if part.bound >= self._progress.target:
            return [part]
        count = opened[self._priced].sum()
        if part.least < part.most and 0.1 < count % 1 < 0.9:
            middle = min(max(int(count), part.least), part.most - 1)
            return [replace(part, most=middle), replace(part, least=middle + 1)]
        doubts = np.minimum(opened, 1 - opened) * (part.fixed == FREE)
        if doubts.max() > _SERVER_DOUBT:
            one = np.arange(len(doubts)) == doubts.argmax()
            return [replace(part, fixed=np.where(one, way, part.fixed)) for way in (CLOSED, OPEN)]
        sizes = self._batch.cpus[:, np.newaxis] + 1e-3
        undecided = ~part.barred & ((~part.barred).sum(axis=1, keepdims=True) > 1)
        doubts = np.minimum(hosted, 1 - hosted) * sizes * undecided
        if not doubts.any():
            return [part]
        function, node = np.unravel_index(doubts.argmax(), doubts.shape)
        away, there = part.barred.copy(), part.barred.copy()
        away[function, node] = True
        there[function] = np.arange(len(opened)) != node
        return [replace(part, barred=away), replace(part, barred=there)]

    def _ascend(self, part: _Part, others: float, plan: _Plan) -> Generator[int, None, _Part]:
        """Returns the part with its new bound. The other parts have none below `others`."""
        batch, progress, x, a = self._batch, self._progress, self._batch.x, self._ascent
        climb, turn = a.climb, len(x.cost) + len(x.profit)
        already = int(((part.fixed == OPEN) & self._priced).sum())
        if part.most < max(already, part.least):
            return replace(part, bound=math.inf)
        x.flat[:], a.fixed[:] = part.multipliers, part.fixed
        barred = part.barred | (part.fixed == CLOSED)
        x.alone["longest"] = np.where(barred, 0, self._alone["longest"])
        x.alone["cost"] = np.where(barred, math.inf, self._alone["cost"])
        climb["done"] = climb["cursor"] = climb["ended"] = climb["stalled"] = 0
        climb["least"], climb["most"] = max(part.least - already, 0), part.most - already
        climb["pace"], climb["momentum"], climb["patience"] = plan[1:]
        climb["best"], done = -math.inf, 0
        while done < plan.steps and not climb["ended"] and climb["admitted"] == progress.admitted:
            climb["target"] = progress.target
            jobs = min(self._jobs, turn * _STEPS_PER_ROUND - climb["cursor"])
            ascend(batch.state, batch.routes, x, a, int(jobs))
            stepped, done = climb["done"] > done, int(climb["done"])
            if stepped:
                part = replace(part, bound=max(part.bound, float(climb["best"])))
                progress.bound = min(part.bound, others)
            if stepped and not climb["cursor"] and climb["best"] < progress.target:
                progress.hosts = np.where(a.chosen[batch.state.functions["chain"]], x.hosts, -1)
            yield int(stepped)
        return replace(part, multipliers=a.best.copy())
