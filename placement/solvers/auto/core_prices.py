"""The lower bound of a large batch: column generation, with two multipliers for each server.

A server charges for each core, and for each core-ms of work. It then takes whatever load and work
pay it best, less its site price and their queueing delay. The chains that are admitted are those
whose paths are cheapest at these prices.

Routing every chain is slow, so the paths are kept as columns. Many subgradient steps over the
columns, within a box around the best prices so far, choose the next prices to route at. Only a
routing gives a bound.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator

import numpy as np

from placement.compiled import Array
from placement.solvers.auto.relaxed_batch import MOST_SIZES, Progress, RelaxedBatch
from placement.solvers.kernels.terms import ROOM

_MOST_ROUTINGS = 300
_COLUMNS_PER_CHAIN = 30
_STEPS = 100
_MOMENTUM = 0.8
# Of the objective for each core.
_FIRST_BOX = 0.01
# A routing counts as a round for so many functions times nodes.
_PAIRS_PER_ROUND = 20_000


class CorePrices:
    """Prices are [2, node]: for a core, and for the work that comes with the mean core."""

    def __init__(self, batch: RelaxedBatch, progress: Progress) -> None:
        self._batch, self._progress = batch, progress
        cpus, works = batch.cpus, batch.works
        work_per_core = works.sum() / cpus.sum() if works.any() and cpus.any() else 1.0
        self._amounts = np.array([cpus, works / work_per_core])
        self._chain_of = batch.state.functions["chain"].copy()
        self._columns: deque[tuple[Array, Array]] = deque(maxlen=_COLUMNS_PER_CHAIN)

        # A server's load is in one of some spans, each a single figure if the demands allow.
        cores, unit = batch.capacity.cores[:, np.newaxis], batch.capacity.unit
        if unit and not len(batch.state.kinds) and cores.max() <= unit * MOST_SIZES:
            low = high = np.minimum(np.arange(round(cores.max() / unit) + 1) * unit, cores)
        else:
            ends = cores * np.linspace(0, 1, MOST_SIZES + 1)
            low, high = ends[:, :-1], ends[:, 1:]
        ratios = self._amounts[1, cpus > 0] / cpus[cpus > 0] if cpus.any() else np.zeros(1)
        most_work = ratios.max() * high + self._amounts[1, cpus == 0].sum()
        most_work = np.minimum(most_work, self._amounts[1].sum())
        spare = batch.state.queues["spare"][: len(cores), np.newaxis]
        wait = work_per_core / np.maximum(spare - low, 4 * ROOM)
        self._loads = np.hstack([high, high])
        self._works = np.hstack([np.minimum(ratios.min() * low, most_work), most_work])
        self._delays = batch.task.objective.latency_weight * np.hstack([wait, wait]) * self._works

    def search(self) -> Iterator[int]:
        batch, progress = self._batch, self._progress
        prices = centre = np.array(
            [batch.first_core_prices(progress.admitted), np.zeros(len(batch.sites))]
        )
        per_core = progress.target / (batch.capacity.smallest(batch.cpus, progress.admitted) or 1)
        box, centre_costs = _FIRST_BOX * per_core, None
        for _ in range(_MOST_ROUTINGS):
            costs = yield from self._route(prices)
            value = self._value(costs, prices)
            best = -math.inf if centre_costs is None else self._value(centre_costs, centre)
            progress.bound = max(progress.bound, value, best)
            if value > best:
                centre, centre_costs = prices, costs
            box *= 1.2 if value > best else 0.6
            yield batch.x.multipliers.size // _PAIRS_PER_ROUND + 1
            prices = yield from self._propose(centre, box)

    def _route(self, prices: Array) -> Generator[int, None, Array]:
        """Returns the chains' least costs, and keeps their paths."""
        x = self._batch.x
        np.einsum("rf,rn->fn", self._amounts, prices, out=x.multipliers)
        yield from self._batch.route()
        paid = self._batch.capacity.by_chain(x.multipliers[np.arange(len(x.hosts)), x.hosts])
        self._columns.append((x.cost - paid, x.hosts.copy()))
        return x.cost.copy()

    def _value(self, costs: Array, prices: Array) -> float:
        return float(np.sort(costs)[: self._progress.admitted].sum() - self._supply(prices)[0])

    def _supply(self, prices: Array) -> tuple[float, Array]:
        """The servers' profit, and what each takes to earn it."""
        per_core, per_work = prices[:, :, np.newaxis]
        earned = per_core * self._loads + per_work * self._works - self._delays
        best = np.arange(len(earned)), earned.argmax(axis=1)
        profit = np.maximum(earned[best] - self._batch.sites, 0)
        return float(profit.sum()), np.array([self._loads[best], self._works[best]]) * (profit > 0)

    def _propose(self, centre: Array, box: float) -> Generator[int, None, Array]:
        """Good prices for the columns. Moving all alike changes no path, so the box moves too."""
        bases, hosts = (np.array(each) for each in zip(*self._columns, strict=True))
        (count, chains), nodes = bases.shape, centre.shape[1]
        slots = (np.arange(count)[:, np.newaxis] * chains + self._chain_of).ravel()
        functions, sizes = np.arange(hosts.shape[1]), self._batch.capacity.cores + 1e-9
        own, common, towards = np.zeros_like(centre), np.zeros((2, 1)), np.zeros_like(centre)
        stride, last = np.full((2, 1), box), np.zeros((2, 1))
        prices = centre
        for step in range(_STEPS):
            paid = sum(a * price[hosts] for a, price in zip(self._amounts, prices, strict=True))
            costs = bases + np.bincount(slots, np.ravel(paid), bases.size).reshape(bases.shape)
            cheapest = costs.argmin(axis=0)
            chosen = np.zeros(chains, np.bool_)
            chosen[np.argsort(costs.min(axis=0))[: self._progress.admitted]] = True
            at, counted = hosts[cheapest[self._chain_of], functions], chosen[self._chain_of]
            excess = np.array(
                [np.bincount(at, each * counted, nodes) for each in self._amounts], float
            )
            excess -= self._supply(prices)[1]
            towards += (np.clip(excess / sizes, -2, 2) - towards) * (1 - _MOMENTUM)
            own = np.clip(own + towards * box * 0.3 * (1 - step / _STEPS), -box, box)
            way = np.sign(excess.sum(axis=1, keepdims=True))
            stride = np.minimum(stride * np.where(way * last < 0, 0.5, 1.2), box)
            common, last = common + way * stride, way
            prices = np.maximum(centre + common + own, 0)
            yield 0
        return prices
