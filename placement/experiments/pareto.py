"""The trade between cost and latency: a sweep of alpha, its non-dominated front, and the knee."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from placement.batch import place
from placement.budget import DEFAULT_ALPHAS, DEFAULT_SWEEP_S
from placement.fronts import non_dominated
from placement.model.result import Result
from placement.model.scenario import Scenario
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions
from placement.warm_up import warm_up
from topologies.brief import brief
from topologies.reading.errors import InputError

_SAME = 1e-9


@dataclass(frozen=True)
class Front:
    """What `pareto` found.

    Attributes:
        results: A `Result` for each alpha, from the least up.
        front: The positions in `results` that nothing dominates, from cheapest to quickest.
        knee: The position of the best balance, or None if the front is empty.
    """

    results: tuple[Result, ...]
    front: tuple[int, ...]
    knee: int | None

    __repr__ = brief("results", "front", "knee")

    def document(self) -> dict[str, Any]:
        """What `sfclab pareto --json` prints."""
        points = [
            {"accepted": len(result.placements), "on_front": index in self.front}
            | result.document()
            for index, result in enumerate(self.results)
        ]
        keys = ("alpha", "cost", "latency_ms")
        brief = [{key: point[key] for key in keys} for point in points]
        return {
            "solver": self.results[0].solver,
            "front": [brief[index] for index in self.front],
            "knee": None if self.knee is None else brief[self.knee],
            "points": points,
        }


def pareto(
    scenario: Scenario,
    solver: str = "auto",
    *,
    alphas: Sequence[float] = DEFAULT_ALPHAS,
    seed: int = 0,
    time_limit_s: float = DEFAULT_SWEEP_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    on_alpha: Callable[[], None] = lambda: None,
) -> Front:
    """Place a scenario at several weights of cost against latency, and find the Pareto front.

    Args:
        scenario: From `load_scenario`. Its scales are kept.
        alphas: The weights of cost, each from 0 (latency alone) to 1 (cost alone).
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's random choices.
        time_limit_s: Seconds, for all the weights together.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.
        on_alpha: Called after each weight.

    >>> scenario = sfclab.load_scenario(sfclab.generate("khoshkholghi", chains=1, functions=4))
    >>> quick, cheap = sfclab.pareto(scenario, alphas=[0, 1]).results
    >>> cheap.evaluation.cost < quick.evaluation.cost
    True
    """
    if scenario.objective.asgari:
        raise InputError("objective.asgari", "has no alpha to sweep; remove it")
    if not scenario.chains:
        raise InputError("chains", "there are none to place")
    if not alphas or not all(0 <= alpha <= 1 for alpha in alphas):
        raise InputError("alphas", "should be one or more figures from 0 to 1")
    SolverOptions(time_limit_s, seed, iterations)
    SOLVERS.settings(solver, options or {})
    warm_up(solver, scenario, batch=True)

    results, deadline = [], time.monotonic() + time_limit_s
    alphas = sorted(set(alphas))
    for position, alpha in enumerate(alphas):
        weighed = replace(scenario, objective=replace(scenario.objective, alpha=alpha))
        share_s = max((deadline - time.monotonic()) / (len(alphas) - position), 1e-3)
        results.append(
            place(
                weighed,
                solver,
                seed=seed,
                time_limit_s=share_s,
                iterations=iterations,
                options=options,
            )
        )
        on_alpha()

    # Fewer chains are cheaper and quicker, so only placements of equally many can be compared. A
    # full queue, which alpha 1 allows, has no latency to compare.
    points = {
        index: (result.evaluation.cost, result.evaluation.latency_ms)
        for index, result in enumerate(results)
        if result.placements and math.isfinite(result.evaluation.latency_ms)
    }
    most = max((len(results[index].placements) for index in points), default=0)
    points = {i: point for i, point in points.items() if len(results[i].placements) == most}
    front = [list(points)[position] for position in non_dominated(points.values())]
    bend = knee([points[index] for index in front])
    return Front(tuple(results), tuple(front), None if bend is None else front[bend])


def knee(front: Sequence[tuple[float, float]]) -> int | None:
    """The point furthest below the line between the ends, with both axes scaled to the front.

    Where none lies below it, there is no bend to prefer, and the one in the middle is taken.
    """
    if len(front) < 2:
        return 0 if front else None
    (cheapest, slowest), (dearest, quickest) = front[0], front[-1]
    heights = [
        (cost - cheapest) / (dearest - cheapest) + (latency_ms - quickest) / (slowest - quickest)
        for cost, latency_ms in front
    ]
    return heights.index(min(heights)) if min(heights) < 1 - _SAME else len(front) // 2
