"""Subgradient steps on `relaxation`, in a best-first branch and bound.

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
from placement.solvers.auto.relaxed_batch import Progress, RelaxedBatch


class _Ascent(NamedTuple):
    """The pace falls each time that `patience` rounds bring no better bound."""

    rounds: int
    pace: float
    momentum: float
    patience: int


_AT_THE_ROOT = _Ascent(600, 0.3, 0.9, 20)
_BELOW = _Ascent(60, 0.04, 0.8, 10)
_MOST_ASCENTS = 2000
# Each ascent leaves its multipliers behind, and this many may be kept.
_MOST_KEPT = 10_000_000
_SERVER_DOUBT = 0.35
_FREE, _OPEN, _CLOSED = 0, 1, -1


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
    multipliers: tuple[Array, ...] = field(compare=False)


class Branching:
    def __init__(self, batch: RelaxedBatch, progress: Progress) -> None:
        self._batch, self._progress = batch, progress
        self._priced = batch.sites > 0
        self._alone = batch.x.alone.copy()
        self._hosted = np.zeros(self._alone.shape)  # how often each function has lately been there
        self._multipliers = batch.x.multipliers, batch.x.per_ms, batch.x.pools["multiplier"]

    def search(self) -> Iterator[int]:
        batch, progress, priced = self._batch, self._progress, self._priced
        batch.x.multipliers[:] = batch.first_multipliers(progress.admitted)
        fixed, barred = np.where(priced, _FREE, _OPEN), np.zeros(self._alone.shape, np.bool_)
        parts: list[_Part] = []
        admitted = -1
        for _ in range(min(_MOST_ASCENTS, _MOST_KEPT // (batch.x.multipliers.size + 1))):
            ascent = _BELOW
            if admitted != progress.admitted:
                # One more chain needs other prices than the short steps below the root can reach.
                admitted, ascent, bound = progress.admitted, _AT_THE_ROOT, max(progress.bound, 0.0)
                parts = [_Part(bound, 0, int(priced.sum()), fixed, barred, self._saved())]
            part = heapq.heappop(parts)
            others = parts[0].bound if parts else math.inf
            part, opened = yield from self._ascend(part, others, ascent)
            for each in self._split(part, opened):
                heapq.heappush(parts, each)

    def _saved(self) -> tuple[Array, ...]:
        return tuple(each.copy() for each in self._multipliers)

    def _split(self, part: _Part, opened: Array) -> list[_Part]:
        """`opened` is how often each server has lately been open."""
        if part.bound >= self._progress.target:
            return [part]
        count = opened[self._priced].sum()
        if part.least < part.most and 0.1 < count % 1 < 0.9:
            middle = min(max(int(count), part.least), part.most - 1)
            return [replace(part, most=middle), replace(part, least=middle + 1)]
        doubts = np.minimum(opened, 1 - opened) * (part.fixed == _FREE)
        if doubts.max() > _SERVER_DOUBT:
            one = np.arange(len(doubts)) == doubts.argmax()
            return [replace(part, fixed=np.where(one, way, part.fixed)) for way in (_CLOSED, _OPEN)]
        sizes = self._batch.cpus[:, np.newaxis] + 1e-3
        undecided = ~part.barred & ((~part.barred).sum(axis=1, keepdims=True) > 1)
        doubts = np.minimum(self._hosted, 1 - self._hosted) * sizes * undecided
        if not doubts.any():
            return [part]
        function, node = np.unravel_index(doubts.argmax(), doubts.shape)
        away, there = part.barred.copy(), part.barred.copy()
        away[function, node] = True
        there[function] = np.arange(len(opened)) != node
        return [replace(part, barred=away), replace(part, barred=there)]

    def _ascend(
        self, part: _Part, others: float, ascent: _Ascent
    ) -> Generator[int, None, tuple[_Part, Array]]:
        """Returns the part with its new bound, and how often each server has lately been open."""
        batch, progress, x = self._batch, self._progress, self._batch.x
        for now, saved in zip(self._multipliers, part.multipliers, strict=True):
            now[:] = saved
        barred = part.barred | (part.fixed == _CLOSED)
        x.alone["longest"] = np.where(barred, 0, self._alone["longest"])
        x.alone["cost"] = np.where(barred, math.inf, self._alone["cost"])
        # In these units, a broken latency bound pulls about as hard as a misplaced function.
        units = 1.0, 8 / batch.state.chains["max_latency"], 1.0
        towards = [np.zeros_like(each) for each in self._multipliers]
        opened, admitted, instances = np.zeros(len(part.fixed)), 0, np.empty(0)
        best, pace, stalled = -math.inf, ascent.pace, 0
        for done in range(ascent.rounds):
            yield from batch.route()
            yield from batch.fill()
            if admitted != progress.admitted:
                admitted = progress.admitted
                instances = batch.fewest_instances(admitted)
                part = replace(part, least=max(part.least, batch.fewest_servers(admitted)))
            chosen = np.zeros(len(x.cost), np.bool_)
            chosen[np.argsort(x.cost)[:admitted]] = True
            is_open, value = self._open_servers(part), math.inf
            if is_open is not None:
                value = float(x.cost[chosen].sum() - x.profit[is_open].sum())
                value += float((x.pools["multiplier"] * instances).sum())
                weight = max(1 / (done + 1), 0.02)
                opened += (is_open - opened) * weight
                self._hosted += (x.shares.T * is_open - self._hosted) * weight
            stalled += 1
            if value > best:
                best, stalled = value, 0
                part = replace(part, bound=max(part.bound, value), multipliers=self._saved())
            elif stalled % ascent.patience == 0:
                pace *= 0.6
            progress.bound = min(part.bound, others)
            if value < progress.target:
                progress.hosts = np.where(chosen[batch.state.functions["chain"]], x.hosts, -1)
            yield 1
            if is_open is None or value >= progress.target:
                break

            gradients = self._gradients(chosen, is_open, instances, units[1])
            useful = []
            for now, mean, gradient in zip(self._multipliers, towards, gradients, strict=True):
                mean += (gradient - mean) * (1 - ascent.momentum if done else 1)
                useful.append(mean * ((now > 0) | (mean > 0)))
            norm = sum((each**2).sum() for each in useful)
            if norm < 1e-12:
                break
            step = pace * (progress.target * 1.002 - best) / norm
            for now, direction, unit in zip(self._multipliers, useful, units, strict=True):
                np.maximum(now + step * unit * direction, 0, out=now)
        return part, opened

    def _gradients(
        self, chosen: Array, is_open: Array, instances: Array, per_ms: Array
    ) -> tuple[Array, ...]:
        x, chain_of = self._batch.x, self._batch.state.functions["chain"]
        misplaced = -x.shares.T * is_open
        misplaced[np.arange(len(chain_of)), x.hosts] += chosen[chain_of]
        latency = np.bincount(chain_of, x.crowding[is_open].sum(axis=0), len(chosen))
        lateness = (latency + x.latency * chosen) * per_ms - 8 * chosen * (per_ms > 0)
        missing = instances - x.started[is_open].sum(axis=0)
        return misplaced, np.minimum(lateness, 8), missing

    def _open_servers(self, part: _Part) -> Array | None:
        """The most profitable that the part allows, or None if it allows none."""
        profit, free = self._batch.x.profit, np.flatnonzero(part.fixed == _FREE)
        is_open = part.fixed == _OPEN
        already = int((is_open & self._priced).sum())
        least, most = max(part.least - already, 0), min(part.most - already, len(free))
        if least > most:
            return None
        wanted = min(max((profit[free] > 0).sum(), least), most)
        is_open[free[np.argsort(-profit[free])[:wanted]]] = True
        return is_open
