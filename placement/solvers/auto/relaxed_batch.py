"""Sets up a batch's `relaxation`, and calls its kernels in pieces that a time limit can part."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from placement.compiled import Array
from placement.model.occupancy import TOLERANCE
from placement.solvers.auto.capacity import Capacity
from placement.solvers.auto.relaxation import (
    ALONE,
    FILLER,
    ITEM,
    Relaxation,
    price_alone,
    route_chains,
    tabulate,
)
from placement.solvers.fan_in.entries import Entries
from placement.solvers.interface import Task
from placement.solvers.kernels.arrays import new_routes, new_state
from placement.solvers.kernels.layout import common_unit
from placement.solvers.kernels.paths import LABEL, PRICE
from placement.solvers.kernels.scoring import set_up
from placement.solvers.kernels.terms import AMOUNTS, Weights, amounts

MOST_SIZES = 128
# With more instances of a type on one server, or more functions, they are charged pro rata.
_MOST_INSTANCES, _MOST_FILLERS = 32, 500
_PAIRS_PER_CALL = 20_000
# With more nodes, a search of the links is quicker than a table of all pairs.
_MOST_TABLED_NODES, _MOST_TABLED_PAIRS = 100, 2_000_000


@dataclass
class Progress:
    """`admitted` chains were placed for `target`, and none of as many is below `bound`.

    `hosts` are where the relaxation lately put each function, or -1 if it left out the chain.
    """

    admitted: int = 0
    target: float = math.inf
    bound: float = -math.inf
    hosts: Array | None = None


class RelaxedBatch:
    """Without `knapsacks`, a chain's path leaves out its own waits at servers.

    `cpus` and `works` are the functions' own, with shared ones pro rata. Each method that is a
    generator yields 0 after each short piece of work.
    """

    def __init__(self, task: Task, *, knapsacks: bool) -> None:
        self.task, self.capacity = task, Capacity(task)
        self.state = state = new_state(task)
        self.routes = new_routes(state)
        set_up(state, self.routes)
        functions, nodes, chains = len(state.functions), len(state.servers), len(state.chains)
        self.sites = state.servers["opening"].copy()
        self._room = np.maximum(state.queues["limit"][:nodes], 0) + 1e-9

        least = np.array([amounts(each) for each in self.capacity.least], float).reshape(-1, 4)
        self.cpus, self.works = least[:, 0].copy(), state.functions["work"].copy()
        pools, pooled = np.zeros(len(state.kinds), int), np.full(functions, -1)
        if knapsacks and not state.pools.any():
            pools[:] = [self._most_instances(kind) for kind in range(len(pools))]
            kinds = state.functions["kind"]
            pooled = np.where(np.isin(kinds, np.flatnonzero(pools)), kinds, -1)
        self._in_instances = least * (pooled >= 0)[:, np.newaxis]
        for column, name in enumerate(["cpu", *AMOUNTS.split()]):
            state.functions[name] = least[:, column] * (pooled < 0)
        state.functions["kind"] = -1
        if not knapsacks:
            state.functions["work"] = 0

        sizes = np.concatenate([state.functions["cpu"], state.kinds["cpu"][pools > 0]])
        unit, room = common_unit(sizes), self._room
        layers = max(len(chain.functions) for chain in task.chains) + 1
        self._several = several = np.array([isinstance(c.source, tuple) for c in task.chains])
        items = functions + int(pools.sum()) + 1
        flat = np.zeros(2 * functions * nodes + chains + len(pools))
        by_node, per_ms, per_instance = np.split(flat, np.cumsum([2 * functions * nodes, chains]))
        tabled = self._table_rows() if knapsacks else np.full(len(state.segments), -1)
        self.x = Relaxation(
            alone=np.empty((functions, nodes), ALONE),
            flat=flat,
            multipliers=by_node.reshape(2, functions, nodes)[0],
            pairs=by_node.reshape(2, functions, nodes)[1],
            per_ms=per_ms,
            per_instance=per_instance,
            fan_in=np.where(several, np.cumsum(several) - 1, -1),
            entries=np.empty((several.sum(), nodes), PRICE),
            tabled=tabled,
            distances=np.empty((tabled.max() + 1, nodes, nodes)),
            delays=np.empty((tabled.max() + 1, nodes, nodes)),
            pooled=pooled,
            pools=pools,
            cost=np.empty(chains),
            latency=np.empty(chains),
            hosts=np.zeros(functions, int),
            units=np.where(room <= unit * MOST_SIZES, unit, room / MOST_SIZES + 1e-8),
            profit=np.zeros(nodes),
            shares=np.zeros((nodes, functions)),
            crowding=np.empty((nodes, functions)),
            started=np.zeros((nodes, len(pools)), int),
            nearest=np.empty((layers, nodes, 2), LABEL),
            lengths=np.empty((layers, nodes), int),
            entering=np.empty((layers, nodes)),
            leaving=np.empty((layers, nodes)),
            items=np.empty(items, ITEM),
            fillers=np.empty(functions, FILLER),
            packed=np.empty((items + 1 if knapsacks else 0, MOST_SIZES + 2)),
            with_last=np.empty((items + 1 if knapsacks else 0, MOST_SIZES + 2)),
            ceilings=np.empty(MOST_SIZES + 2),
            sizes=np.zeros(nodes, int),
        )

    def _table_rows(self) -> Array:
        """Segments that load links alike share one."""
        segments, nodes = self.state.segments, len(self.sites)
        loads = segments["mbps"] * (1 - 2 * self.state.chains["symmetric"][segments["chain"]])
        kinds, rows = np.unique(loads, return_inverse=True)
        fit = nodes <= _MOST_TABLED_NODES and len(kinds) * nodes**2 <= _MOST_TABLED_PAIRS
        return np.where(fit & ~self._several[segments["chain"]], rows, -1)

    def _most_instances(self, number: int) -> int:
        functions, kind = self.state.functions, self.state.kinds[number]
        mbps = functions["mbps"][functions["kind"] == number]
        most = np.ceil(mbps.sum() / kind["capacity"])
        if kind["cpu"]:
            most = min(most, np.floor((self._room.max() + TOLERANCE) / kind["cpu"] + TOLERANCE))
        return int(most) if most <= _MOST_INSTANCES and len(mbps) <= _MOST_FILLERS else 0

    def fewest_instances(self, admitted: int) -> Array:
        """By shared type; 0 for one that is charged pro rata."""
        mbps, fewest = self.state.functions["mbps"], np.zeros(len(self.x.pools))
        for number, capacity in enumerate(self.state.kinds["capacity"]):
            load = self.capacity.smallest(mbps * (self.x.pooled == number), admitted)
            fewest[number] = np.ceil(load / capacity - TOLERANCE * len(self.sites))
        return np.maximum(fewest, 0)

    def fewest_servers(self, admitted: int) -> int:
        """Of those that cost something to open."""
        cores = self.capacity.smallest(self.cpus * (self.x.pooled < 0), admitted)
        cores += (self.fewest_instances(admitted) * self.state.kinds["cpu"]).sum() * (1 - 1e-8)
        cores = max(cores, self.capacity.smallest(self.cpus, admitted))
        return self.capacity.fewest_servers(self.sites > 0, cores)

    def first_core_prices(self, admitted: int) -> Array:
        """A core's share of its site, raised on cheap servers until they just hold the demand."""
        cores = self.capacity.cores
        prices = self.task.objective.cost_weight * self.state.servers["cpu_price"]
        shares = self.sites / np.maximum(cores, 1e-8) * (cores > 1e-8)
        order = np.argsort(prices + shares)
        enough = np.searchsorted(
            np.cumsum(cores[order]), self.capacity.smallest(self.cpus, admitted)
        )
        dearest = (prices + shares)[order[min(int(enough), len(order) - 1)]]
        return np.maximum(shares, dearest - prices) * (cores > 1e-8)

    def first_multipliers(self, admitted: int) -> Array:
        """With a function's share of the price of its instance."""
        servers, (cpu, memory, storage, licenses) = self.state.servers, self._in_instances.T
        money = np.outer(cpu, servers["cpu_price"]) + np.outer(memory, servers["memory_price"])
        money += np.outer(storage, servers["storage_price"]) + licenses[:, np.newaxis]
        cores = np.outer(self.cpus, self.first_core_prices(admitted))
        return cores + self.task.objective.cost_weight * money

    def prepare(self) -> Iterator[int]:
        task, x = self.task, self.x
        for row, chain in zip(x.entries, compress(task.chains, self._several), strict=True):
            least = Entries(task.occupancy, chain, Weights.of(task.objective)).least()
            row["cost"], row["latency"] = least
            yield 0
        functions, nodes = x.alone.shape
        step = _PAIRS_PER_CALL // nodes + 1
        for first in range(0, functions, step):
            price_alone(self.state, x, first, min(first + step, functions))
            yield 0
        for row, segment in zip(*np.unique(x.tabled, return_index=True), strict=True):
            if row >= 0:
                tabulate(self.state, self.routes, x, segment)
                yield 0

    def route(self) -> Iterator[int]:
        x, chains = self.x, len(self.state.chains)
        step = _PAIRS_PER_CALL * chains // (x.multipliers.size + 1) + 1
        for first in range(0, chains, step):
            if first:
                yield 0
            route_chains(self.state, self.routes, x, first, min(first + step, chains))

    def knapsack_steps(self) -> int:
        """About the most that one server takes."""
        return len(self.x.items) * (int((self._room / self.x.units).max()) + 1) ** 2 // 2 + 1
