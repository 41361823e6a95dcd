"""`auto`: many runs of a dispatch rule, then annealing, and a proof if the problem is tiny.

It minimises the fitness. The rest of its front comes from short searches with other weights.
`dispatching`, `annealing` and `proof` all build their schedules with `appending`.
"""

import math

import numpy as np

from placement.compiled import Array
from placement.scheduling.solvers.auto import proof
from placement.scheduling.solvers.auto.annealing import anneal
from placement.scheduling.solvers.auto.appending import new_growing
from placement.scheduling.solvers.auto.dispatching import dispatch, sidney_ratios
from placement.scheduling.solvers.interface import Plan, SchedulingAnswer, SchedulingTask
from placement.scheduling.solvers.shop import Shop, new_shop, weights_of
from placement.solvers.interface import Solver
from placement.solvers.kernels.rng import new_rng

__all__ = ["SOLVER"]

# Branch and bound is tried on at most this many functions.
_TINY = 14
_OTHER_WEIGHTS = ((98, 1, 1), (1, 98, 1), (1, 1, 98), (10, 80, 10), (5, 90, 5), (20, 60, 20))
_DISPATCHES = 30  # in a round
_FIRST_MOVES, _MOST_MOVES = 20, 5000  # for each function
_STAGES = 20
# A kernel's call does about this many moves times functions.
_WORK_PER_CALL = 20_000_000
# In units of the mean time of a function, at what a millisecond weighs.
_COLD, _WARM, _HOT = 0.003, 0.02, 1


class _Search:
    def __init__(self, shop: Shop, weights: Array, rng: np.random.Generator) -> None:
        self._shop, self._rng, self._kernel_rng = shop, rng, new_rng(rng)
        self._growing, self._ratios = new_growing(shop, weights), sidney_ratios(shop, weights)
        self._mean_ms = float(shop.times.min(axis=1).mean())
        self._weight = float(weights @ [1, shop.capacity.mean(), 1]) or 1.0
        self._steps = np.arange(len(shop.steps))
        self._tuning, self._dispatched, self._speed = np.array([1, 0.2, 1]), math.inf, math.inf
        self.fitness = math.inf
        self.plan: Plan
        self._dispatch(self._tuning, self._ratios)

    def improve(self, task: SchedulingTask, number: int) -> None:
        turn = task if task.iterations else task.share(0.3)
        for _ in range(_DISPATCHES * 2 ** min(number, 3)):
            if turn.seconds_left:
                noise = self._rng.lognormal(0, 0.05 * self._rng.random() ** 2, len(self._steps))
                self._dispatch(self._tuning * self._rng.lognormal(0, 0.4, 3), self._ratios * noise)
        moves = min(_FIRST_MOVES * 2 ** min(number, 20), _MOST_MOVES) * len(self._steps)
        if task.iterations is None:
            moves = int(min(moves, 0.9 * self._speed * task.seconds_left))
        self._anneal(task, moves)

    def _dispatch(self, tuning: Array, ratios: Array) -> None:
        scaled = tuning * [1 / self._mean_ms, 1 / self._mean_ms, self._weight]
        waiting = np.flatnonzero(self._shop.steps["first"])
        fitness = dispatch(self._shop, self._growing, ratios, scaled, waiting)
        if fitness < self._dispatched:
            self._dispatched, self._tuning = fitness, tuning
        self._keep(fitness)

    def _anneal(self, task: SchedulingTask, moves: int) -> None:
        growing, left_s, count = self._growing, task.seconds_left, len(self._steps)
        # Short runs do best when they start cool.
        hottest = max(_HOT * moves / (_MOST_MOVES * count), _WARM)
        heat = _WARM * (hottest / _WARM) ** self._rng.random()
        stages = max(_STAGES, moves * count // _WORK_PER_CALL)
        growing.machines[:], starts = self.plan
        saved = np.empty_like(growing.machines)
        for temperature in np.geomspace(heat, _COLD, stages) * self._mean_ms * self._weight:
            if not task.seconds_left:
                return
            growing.order[:] = np.argsort(starts, kind="stable")
            tries = moves // stages + 1
            self._keep(anneal(self._shop, growing, self._kernel_rng, saved, tries, temperature))
            starts = growing.starts
        self._speed = moves / max(left_s - task.seconds_left, 1e-6)

    def _keep(self, fitness: float) -> None:
        if fitness < self.fitness:
            growing = self._growing
            self.fitness, self.plan = fitness, Plan(growing.machines.copy(), growing.starts.copy())


def solve(task: SchedulingTask) -> SchedulingAnswer:
    shop, weights, rng = new_shop(task.problem), weights_of(task.problem), task.generator()
    search, bound = _Search(shop, weights, rng), proof.lower_bound(shop, weights)
    plans, turn = [], task if task.iterations else task.share(0.2)
    for position, other in enumerate(_OTHER_WEIGHTS):
        if turn.seconds_left:
            aside = _Search(shop, np.array(other) / 100, rng)
            aside.improve(turn.share(1 / (len(_OTHER_WEIGHTS) - position)), 0)
            plans.append(aside.plan)

    done, proven = 0, False
    for number in task.rounds():
        search.improve(task, number)
        done += 1
        if number == 0 and len(shop.steps) <= _TINY:
            plan, proven = proof.search(task.share(0.6), shop, weights, search.fitness)
            plans += [plan] if plan else []
        if proven or bound >= search.fitness * (1 - 1e-9):
            break
    return SchedulingAnswer([search.plan, *plans], bound, done, proven)


SOLVER = Solver(
    solve,
    "The default: dispatch rules and local search, with a lower bound",
    "sfclab",
    iteration="rounds of improvement",
    warm_up=solve,
)
