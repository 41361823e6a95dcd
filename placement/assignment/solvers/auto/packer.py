"""Repacks an assignment onto a set of open servers, so that none overflows."""

import numpy as np

from placement.assignment.solvers.auto.moves import (
    FUNCTION,
    SERVER,
    TOTALS,
    Packing,
    anneal,
    fill_greedily,
    settle,
)
from placement.assignment.solvers.interface import AssignmentTask, Hosts
from placement.compiled import Array
from placement.solvers.kernels.rng import new_rng

_MOST_CHOICES = 48
_STAGES = 100
_MOST_MOVES_PER_STAGE = 2_000_000
# In units of the step between a function's latencies.
_COLDEST = 0.08
# What overflowing by a mean demand costs, as a multiple of the temperature.
_FIRST_PENALTY, _LAST_PENALTY = 15, 150
# After each stage, a server that overflows weighs more, and any other less.
_HEAVIER, _LIGHTER = 1.3, 0.95


def greedy(task: AssignmentTask, costs: Array, order: Array) -> Hosts:
    problem = task.problem
    hosts, room = np.full(len(problem.demand), -1), np.zeros((2, len(problem.capacity)))
    room[0] = problem.room()
    fill_greedily(costs, problem.demand, room, order, hosts)
    return hosts


class Packer:
    def __init__(self, task: AssignmentTask, costs: Array, rng: np.random.Generator) -> None:
        problem, (count, servers) = task.problem, costs.shape
        self.costs = costs
        # Shuffled first, so that equal servers come in a different order for each function.
        nearest = rng.permuted(np.tile(np.arange(servers, dtype=np.int32), (count, 1)), axis=1)
        ranks = np.argsort(np.take_along_axis(costs, nearest, axis=1), kind="stable")
        self._packing = packing = Packing(
            totals=np.zeros(1, TOTALS)[0],
            costs=costs,
            nearest=np.take_along_axis(nearest, ranks, axis=1),
            functions=np.zeros(count, FUNCTION),
            servers=np.zeros(servers + 1, SERVER),
            choices=np.empty((count, _MOST_CHOICES), np.int32),
            hosted=np.empty((servers + 1, count), np.int32),
            crowded=np.empty(servers, int),
            rng=new_rng(rng),
        )
        packing.functions["demand"] = problem.demand
        packing.servers["room"] = [*problem.room(), np.inf]
        self._mean_demand = float(problem.demand.mean()) or 1.0
        least = costs.min(axis=1)
        second = np.min(costs, axis=1, initial=np.inf, where=costs > least[:, np.newaxis])
        steps = second[second < np.inf] - least[second < np.inf]
        self._step = float(steps.mean()) if len(steps) else 1.0
        self._least = least

    def pack(
        self,
        task: AssignmentTask,
        hosts: Hosts,
        is_open: Array,
        moves: int,
        heat: float,
        goal: float,
    ) -> Hosts | None:
        """It ends early with a latency of at most `goal`. None if something still overflows."""
        packing, placed = self._packing, np.flatnonzero(hosts >= 0)
        packing.servers["open"][:-1] = is_open
        if not settle(packing, hosts):
            return None
        detour = (packing.totals["latency"] - self._least[placed].sum()) / max(len(placed), 1)
        stages = max(_STAGES, moves // _MOST_MOVES_PER_STAGE)
        temperatures = np.geomspace(heat * max(self._step, detour), _COLDEST * self._step, stages)
        penalties = np.geomspace(_FIRST_PENALTY, _LAST_PENALTY, stages) * temperatures
        weights = packing.servers["weight"]
        for temperature, penalty in zip(temperatures, penalties / self._mean_demand, strict=True):
            if not task.seconds_left or anneal(
                packing, moves // stages, temperature, penalty, goal
            ):
                break
            weights *= np.where(packing.servers["crowded"] >= 0, _HEAVIER, _LIGHTER)
            weights.clip(1, 1e9, out=weights)
        # Whatever still overflows must now go, at any latency.
        for factor in (3, 10, 100, 1e4, 1e6, 1e9):
            if anneal(packing, moves // 30, temperature, penalty * factor, np.inf):
                return self._hosts()
        return None

    def polish(self, task: AssignmentTask, hosts: Hosts, moves: int) -> Hosts:
        """Only by moves that fit, for servers so full that an overflow could not be mended."""
        packing = self._packing
        packing.servers["open"] = np.isin(np.arange(len(packing.servers)), hosts)
        settle(packing, hosts)
        for _ in range(_STAGES):
            if task.seconds_left:
                anneal(packing, moves // _STAGES, _COLDEST * self._step, 1e100, -np.inf)
        return self._hosts()

    def _hosts(self) -> Hosts:
        found = self._packing.functions["host"]
        return np.where(found < self.costs.shape[1], found, -1)

    def overflowing(self) -> Array:
        """By function, whether its server overflowed at the end of the last `pack`."""
        return self._packing.servers["crowded"][self._packing.functions["host"]] >= 0
