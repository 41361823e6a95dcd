"""Has a solver schedule the requests, checks its schedules, and picks one from their front."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from placement.budget import DEFAULT_TIME_LIMIT_S, NSGA3_TIME_LIMIT_S
from placement.fronts import non_dominated
from placement.model.result import gap
from placement.scheduling.checker import Entry, ScheduleScore, check_schedule
from placement.scheduling.problem import SchedulingProblem, load_scheduling_problem
from placement.scheduling.solvers import SOLVERS
from placement.scheduling.solvers.interface import Plan, SchedulingTask
from placement.solvers.interface import SolverError, SolverOptions
from placement.solvers.proofs import checked_bound
from topologies.brief import brief

_STEP = {"type": "f", "time_ms": 1}
_TINY = {
    "machines": [{"name": "a"}, {"name": "b"}],
    "requests": [{"name": name, "functions": [_STEP] * 2} for name in "xyz"],
}


@dataclass(frozen=True)
class Schedule:
    """What `schedule` found.

    Attributes:
        problem: The one that was solved.
        solver: Its name.
        front: The non-dominated pairs of entries and score, from the least fitness up.
        lower_bound: On the fitness, if one was proven.
        optimal: Whether the fitness meets that bound.
        iterations: How many the solver did, if it counts any.
    """

    problem: SchedulingProblem
    solver: str
    front: tuple[tuple[tuple[Entry, ...], ScheduleScore], ...]
    lower_bound: float | None
    optimal: bool
    iterations: int | None

    __repr__ = brief("solver", "optimal", "score.fitness", "score.makespan_ms")

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Of the best schedule: each function's `machine`, `start_ms` and `end_ms`."""
        return self.front[0][0]

    @property
    def score(self) -> ScheduleScore:
        """Of the best schedule: its three objectives, `fitness` and `makespan_ms`."""
        return self.front[0][1]

    def document(self) -> dict[str, Any]:
        """What `sfclab schedule --json` prints."""
        points = [asdict(score) for _, score in self.front]
        for point in points:
            del point["violations"]
        return {
            "solver": self.solver,
            "status": "optimal" if self.optimal else "feasible",
            **points[0],
            "lower_bound": self.lower_bound,
            "gap": gap(self.score.fitness, self.lower_bound),
            "weights": self.problem.weights.model_dump(),
            "iterations": self.iterations,
            "front": points,
            "schedule": [entry.model_dump() for entry in self.entries],
        }


def schedule(
    problem: SchedulingProblem,
    solver: str = "auto",
    *,
    seed: int = 0,
    time_limit_s: float | None = None,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Schedule:
    """Give each request's functions a machine and a start time, at the least fitness.

    Args:
        problem: From `load_scheduling_problem`.
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's random choices.
        time_limit_s: Seconds, for the whole problem: by default 10, or 600 for `nsga3`.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.

    >>> functions = [{"type": "nat", "time_ms": 2}, {"type": "proxy", "time_ms": 3}]
    >>> data = {"machines": [{"name": "vm"}], "requests": [{"name": "a", "functions": functions}]}
    >>> sfclab.schedule(sfclab.load_scheduling_problem(data), "first-fit").score.makespan_ms
    5.0
    """
    if time_limit_s is None:
        time_limit_s = NSGA3_TIME_LIMIT_S if solver == "nsga3" else DEFAULT_TIME_LIMIT_S
    answer = SOLVERS.run(
        solver,
        SolverOptions(time_limit_s, seed, iterations, options or {}),
        partial(SchedulingTask, problem),
        partial(SchedulingTask, load_scheduling_problem(_TINY)),
    )
    checked = []
    for plan in answer.plans:
        entries = _entries(problem, plan)
        checked.append((entries, check_schedule(problem, entries)))
        if violations := checked[-1][1].violations:
            raise SolverError.broke(solver, violations[0])
    points = [(s.transmission_ms, s.idle_capacity, s.processing_ms) for _, s in checked]
    front = sorted((checked[i] for i in non_dominated(points)), key=lambda each: each[1].fitness)
    fitness, bound = front[0][1].fitness, answer.lower_bound
    if bound is not None:
        bound = checked_bound(solver, bound, fitness, "fitness")
    optimal = answer.optimal or (bound is not None and bound >= fitness * (1 - 1e-8))
    bound = fitness if optimal else bound
    return Schedule(problem, solver, tuple(front), bound, optimal, answer.iterations)


def _entries(problem: SchedulingProblem, plan: Plan) -> tuple[Entry, ...]:
    steps = [(r.name, *step) for r in problem.requests for step in enumerate(r.functions)]
    return tuple(
        Entry.model_construct(
            request=request,
            position=position,
            type=step.type,
            machine=problem.machines[machine].name,
            start_ms=start_ms,
            end_ms=start_ms + step.time_ms / problem.machines[machine].speed,
        )
        for (request, position, step), machine, start_ms in zip(
            steps, plan.machines.tolist(), plan.starts_ms.tolist(), strict=True
        )
    )
