"""A batch's lower bound: subgradient steps on `relaxation`, for each number of servers."""

import heapq
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from placement.compiled import Array
from placement.model.footprint import demands
from placement.solvers.auto.relaxation import (
    ALONE,
    ITEM,
    Relaxation,
    fill_servers,
    price_alone,
    route_chains,
)
from placement.solvers.fan_in.entries import Entries
from placement.solvers.interface import Task
from placement.solvers.kernels.arrays import new_routes, new_state
from placement.solvers.kernels.layout import common_unit
from placement.solvers.kernels.paths import LABEL, PRICE
from placement.solvers.kernels.scoring import set_up
from placement.solvers.kernels.terms import AMOUNTS, Weights, amounts

_MOST_SIZES = 128
# Past this many functions times nodes, there is time for one round, with a multiplier per core.
_MOST_MULTIPLIERS = 100_000
# Past this many, its tables would take over half a gigabyte, and there is no bound.
_MOST_PAIRS = 15_000_000
_PAIRS_PER_CALL = 20_000
_ROUNDS_AT_THE_ROOT = 600
_ROUNDS_BELOW = 150
_FIRST_PACE = 0.3
_MOMENTUM = 0.9
_PATIENCE = 20
_MOST_ASCENTS = 12
_KNAPSACK_STEPS_PER_CALL = 20_000_000


@dataclass(frozen=True, order=True)
class _Part:
    """The placements that open from `least` to `most` servers."""

    bound: float
    least: int = field(compare=False)
    most: int = field(compare=False)
    multipliers: Array = field(compare=False)
    per_ms: Array = field(compare=False)


class LowerBound:
    """`value` holds for every placement of at least `admitted` chains. Both only ever rise."""

    def __init__(self, task: Task) -> None:
        self.value: float | None = None
        self.admitted, self._target = 0, math.inf
        self._task = task
        self._work = self._search()

    def improve(self, turn: Task, admitted: int, target: float, rounds: int) -> None:
        """Take some rounds, within `turn`'s time. `admitted` chains were placed for `target`."""
        self.admitted, self._target = admitted, target
        while admitted and turn.seconds_left and rounds > 0:
            rounds -= next(self._work, rounds)

    def _search(self) -> Iterator[int]:
        """Yields after each short piece of work: 1 if it ended a round, else 0."""
        functions = sum(len(chain.functions) for chain in self._task.chains)
        if functions * len(self._task.network.nodes) > _MOST_PAIRS:
            return
        yield from self._set_up()
        x, state = self._relaxation, self._state
        if state.servers["cpu_price"].min() < 0:
            return  # a further instance or chain could then lower the objective
        if x.multipliers.size > _MOST_MULTIPLIERS:
            yield from self._route()
            cpus = np.maximum(state.functions["cpu"], 1e-30)
            per_core = (x.multipliers / cpus[:, np.newaxis]).max(0)
            profit = np.maximum(per_core * self._cores - self._sites, 0).sum()
            while True:
                self.value = float(np.sort(x.cost)[: self.admitted].sum() - profit)
                yield 1

        parts = [_Part(0.0, 0, int((self._sites > 0).sum()), x.multipliers.copy(), x.per_ms.copy())]
        for ascent in range(_MOST_ASCENTS):
            part = heapq.heappop(parts)
            others = parts[0].bound if parts else math.inf
            rounds = _ROUNDS_BELOW if ascent else _ROUNDS_AT_THE_ROOT
            part, opened = yield from self._ascend(part, others, rounds)
            # Otherwise the bound may pay for a fraction of a server.
            middle = min(max(int(opened), part.least), part.most - 1)
            for least, most in ((part.least, middle), (middle + 1, part.most)):
                if least <= most:
                    heapq.heappush(parts, replace(part, least=least, most=most))

    def _set_up(self) -> Iterator[int]:
        task = self._task
        self._state = state = new_state(task)
        listed = [demand for chain in task.chains for demand in demands(task.network, chain)]
        if not state.pools.any():  # or else there may be room in an instance that is paid for
            state.functions[["cpu", *AMOUNTS.split()]] = [amounts(d.pro_rata()) for d in listed]
        state.functions["kind"] = -1
        self._routes = new_routes(state)
        set_up(state, self._routes)

        functions, nodes, chains = len(listed), len(state.servers), len(state.chains)
        cpus, self._sites = state.functions["cpu"], state.servers["opening"].copy()
        self._cores = np.maximum(state.queues["limit"][:nodes], 0) + 1e-9
        layers = max(len(chain.functions) for chain in task.chains) + 1
        several = np.array([isinstance(chain.source, tuple) for chain in task.chains])
        entries = np.empty((several.sum(), nodes), PRICE)
        for row, chain in zip(entries, compress(task.chains, several), strict=True):
            least = Entries(task.occupancy, chain, Weights.of(task.objective)).least()
            row["cost"], row["latency"] = least
            yield 0
        self._relaxation = Relaxation(
            alone=np.empty((functions, nodes), ALONE),
            multipliers=np.outer(cpus, self._first_multipliers_per_core()),
            per_ms=np.zeros(chains),
            fan_in=np.where(several, np.cumsum(several) - 1, -1),
            entries=entries,
            cost=np.empty(chains),
            latency=np.empty(chains),
            hosts=np.zeros(functions, int),
            units=_units(cpus, self._cores),
            profit=np.empty(nodes),
            crowding=np.empty((nodes, functions)),
            nearest=np.empty((layers, nodes, 2), LABEL),
            lengths=np.empty((layers, nodes), int),
            items=np.empty(functions, ITEM),
            packed=np.empty(_MOST_SIZES + 2),
            taken=np.empty((functions, _MOST_SIZES + 2), np.bool_),
        )
        step = _PAIRS_PER_CALL // nodes + 1
        for first in range(0, functions, step):
            price_alone(state, self._relaxation, first, min(first + step, functions))
            yield 0

    def _first_multipliers_per_core(self) -> Array:
        """A core's share of its site, raised on cheap servers until they just hold the demand."""
        state = self._state
        cores = self._cores * state.allowed.any(axis=0)
        prices = self._task.objective.cost_weight * state.servers["cpu_price"]
        shares = self._sites / self._cores * (cores > 1e-8)
        by_chain = np.bincount(state.functions["chain"], state.functions["cpu"], len(state.chains))
        order = np.argsort(prices + shares)
        enough = np.searchsorted(np.cumsum(cores[order]), np.sort(by_chain)[: self.admitted].sum())
        dearest = (prices + shares)[order[min(enough, len(order) - 1)]]
        return np.maximum(shares, dearest - prices) * (cores > 1e-8)

    def _route(self) -> Iterator[int]:
        x, chains = self._relaxation, len(self._state.chains)
        step = _PAIRS_PER_CALL * chains // (x.multipliers.size + 1) + 1
        for first in range(0, chains, step):
            if first:
                yield 0
            route_chains(self._state, self._routes, x, first, min(first + step, chains))

    def _fill(self) -> Iterator[int]:
        x, nodes = self._relaxation, len(self._sites)
        sizes = int((self._cores / x.units).max()) + 1
        step = _KNAPSACK_STEPS_PER_CALL // (len(x.items) * sizes**2 // 2 + 1) + 1
        for first in range(0, nodes, step):
            fill_servers(self._state, x, first, min(first + step, nodes))
            yield 0

    def _ascend(
        self, part: _Part, others: float, rounds: int
    ) -> Generator[int, None, tuple[_Part, float]]:
        """Returns the part with its new bound, and how many servers it has lately had open."""
        x, state = self._relaxation, self._state
        x.multipliers[:], x.per_ms[:] = part.multipliers, part.per_ms
        chain_of, bounds = state.functions["chain"], state.chains["max_latency"]
        # Measured in this unit, a broken latency bound pulls about as hard as a misplaced function.
        per_unit = 8 / bounds
        towards, towards_ms = np.zeros_like(x.multipliers), np.zeros_like(x.per_ms)
        best, pace, stalled, opened = -math.inf, _FIRST_PACE, 0, 0.0
        for done in range(rounds):
            yield from self._route()
            yield from self._fill()
            chosen = np.zeros(len(x.cost), np.bool_)
            chosen[np.argsort(x.cost)[: self.admitted]] = True
            is_open = self._open_servers(part)
            value = float(x.cost[chosen].sum() - x.profit[is_open].sum())
            opened += (is_open[self._sites > 0].sum() - opened) * max(1 / (done + 1), 0.02)
            stalled += 1
            if value > best:
                best, stalled = value, 0
                bound = max(part.bound, value)
                part = _Part(bound, part.least, part.most, x.multipliers.copy(), x.per_ms.copy())
            elif stalled % _PATIENCE == 0:
                pace *= 0.6
            self.value = min(part.bound, others)
            yield 1
            if value >= self._target:
                break

            taken = (x.crowding.T >= 0) & is_open
            gradient = -taken.astype(float)
            gradient[np.arange(len(chain_of)), x.hosts] += chosen[chain_of]
            latency = np.bincount(chain_of, (x.crowding.T * taken).sum(axis=1), len(bounds))
            lateness = (latency + x.latency * chosen) * per_unit - 8 * chosen * (per_unit > 0)
            towards += (gradient - towards) * (1 - _MOMENTUM if done else 1)
            towards_ms += (np.minimum(lateness, 8) - towards_ms) * (1 - _MOMENTUM if done else 1)
            useful = towards * ((x.multipliers > 0) | (towards > 0))
            useful_ms = towards_ms * ((x.per_ms > 0) | (towards_ms > 0))
            norm = (useful**2).sum() + (useful_ms**2).sum()
            if norm < 1e-12:
                break
            step = pace * (self._target * 1.002 - best) / norm
            np.maximum(x.multipliers + step * useful, 0, out=x.multipliers)
            np.maximum(x.per_ms + step * useful_ms * per_unit, 0, out=x.per_ms)
        return part, opened

    def _open_servers(self, part: _Part) -> Array:
        """The most profitable. One that costs nothing to open does not count, and always is."""
        profit, priced = self._relaxation.profit, np.flatnonzero(self._sites > 0)
        wanted = min(max((profit[priced] > 0).sum(), part.least), part.most)
        is_open = self._sites == 0
        is_open[priced[np.argsort(-profit[priced])[:wanted]]] = True
        return is_open


def _units(cpus: Array, cores: Array) -> Array:
    """By node, a knapsack's step: what divides every demand, if that is not too fine."""
    common = common_unit(cpus)
    return np.where(cores <= common * _MOST_SIZES, common, cores / _MOST_SIZES + 1e-8)
