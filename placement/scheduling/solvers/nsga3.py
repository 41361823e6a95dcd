"""`nsga3`: VNF-NSGA-III (Thien et al. 2024, section 4), on pymoo as in the paper.

Departures: the paper gives no encoding. Here a function has two genes from 0 to 1: one picks among
its capable machines, and the other is its priority, which counts only once those before it in its
request have had their turn. So every individual is feasible. The first population is random, and
the operators are pymoo's defaults for NSGA-III. The reference directions are as many of Das and
Dennis's as the population allows.
"""

import math
from typing import Any

import numpy as np
from pydantic import Field

from placement.compiled import Array
from placement.fronts import non_dominated
from placement.scheduling.solvers.interface import (
    Plan,
    SchedulingAnswer,
    SchedulingTask,
)
from placement.scheduling.solvers.shop import Shop, decode, new_shop, objectives
from placement.solvers.interface import MissingExtraError, Settings, Solver
from topologies.reading.errors import InputError

_GENERATIONS = 300
_MOST_GENES = 5_000_000


class Nsga3Settings(Settings):
    population: int = Field(default=50, ge=3, le=2000, description="Individuals")


def _plans(shop: Shop, genes: Array) -> tuple[Array, Array]:
    """The machines and start times of each row."""
    choices, priorities = np.hsplit(genes, 2)
    ranks = np.minimum((choices * shop.ables).astype(int), shop.ables - 1)
    machines = shop.able[np.arange(len(shop.steps)), ranks]
    # A running maximum within each request, which the offsets keep apart.
    offsets = 2 * shop.steps["request"]
    turns = np.maximum.accumulate(priorities + offsets, axis=1) - offsets
    return machines, decode(shop, np.argsort(turns, kind="stable"), machines)


def solve(task: SchedulingTask) -> SchedulingAnswer:
    try:
        from pymoo.algorithms.moo.nsga3 import NSGA3
        from pymoo.config import Config
        from pymoo.core.problem import Problem
        from pymoo.core.termination import NoTermination
        from pymoo.util.ref_dirs import get_reference_directions
    except ImportError as error:
        raise MissingExtraError("nsga3") from error
    Config.warnings["not_compiled"] = False  # it would be printed among the results

    shop, size = new_shop(task.problem), task.settings.population
    if size * 2 * len(shop.steps) > _MOST_GENES:
        raise InputError("option.population", "is too large for so many functions")

    class Mapping(Problem):
        def _evaluate(self, genes: Array, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = objectives(shop, *_plans(shop, genes))

    partitions = (math.isqrt(8 * size + 1) - 3) // 2
    directions = get_reference_directions("das-dennis", 3, n_partitions=partitions)
    algorithm = NSGA3(directions, pop_size=size)
    algorithm.setup(
        Mapping(n_var=2 * len(shop.steps), n_obj=3, xl=0.0, xu=1.0),
        termination=NoTermination(),
        seed=task.seed % 2**32,
    )
    algorithm.next()
    done = 1
    for _ in task.rounds(_GENERATIONS):
        if done == (task.iterations or _GENERATIONS):
            break
        algorithm.next()
        done += 1
    genes, scores = algorithm.pop.get("X", "F")
    machines, starts = _plans(shop, genes[non_dominated(scores)])
    return SchedulingAnswer(list(map(Plan, machines, starts)), iterations=done)


SOLVER = Solver(
    solve,
    "NSGA-III over machines and priorities, on pymoo",
    "Thien et al. 2024, section 4",
    settings=Nsga3Settings,
    iteration=f"generations ({_GENERATIONS})",
    warm_up=solve,
)
