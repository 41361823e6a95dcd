"""`first-fit`, `next-fit` and `random-fit`: the baselines of Thien et al. (2024), section 5.3.

The paper only names them. Here each takes the requests in order of arrival, and gives a function
the first capable machine, the next capable one after the last chosen, or a random capable one.
Start times are decoded as for `nsga3`, so that the comparison is of the choices alone.
"""

from collections.abc import Callable

import numpy as np

from placement.compiled import Array
from placement.scheduling.solvers.interface import Plan, SchedulingAnswer, SchedulingTask
from placement.scheduling.solvers.shop import Shop, decode, new_shop
from placement.solvers.interface import Solver


def _first(shop: Shop, order: Array, rng: np.random.Generator) -> Array:
    return shop.able[:, 0].copy()


def _next(shop: Shop, order: Array, rng: np.random.Generator) -> Array:
    machines, last = np.empty(len(order), int), -1
    for step in order:
        able = shop.able[step, : shop.ables[step]]
        machines[step] = last = able[np.searchsorted(able, last, side="right") % len(able)]
    return machines


def _random(shop: Shop, order: Array, rng: np.random.Generator) -> Array:
    return shop.able[np.arange(len(order)), rng.integers(shop.ables)]


def _baseline(choose: Callable[[Shop, Array, np.random.Generator], Array], words: str) -> Solver:
    def solve(task: SchedulingTask) -> SchedulingAnswer:
        shop = new_shop(task.problem)
        order = np.argsort(shop.steps["arrival"], kind="stable")
        machines = choose(shop, order, task.generator())
        (starts,) = decode(shop, order[np.newaxis], machines[np.newaxis])
        return SchedulingAnswer([Plan(machines, starts)])

    return Solver(solve, f"{words}; a baseline", "Thien et al. 2024, section 5.3", warm_up=solve)


FIRST_FIT = _baseline(_first, "Each function on the first capable machine")
NEXT_FIT = _baseline(_next, "Capable machines in rotation")
RANDOM_FIT = _baseline(_random, "Each function on a random capable machine")
