"""Has a solver assign the functions, checks its answer, and says who was left out and why."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from placement.assignment.checker import AssignmentScore, check_assignment
from placement.assignment.from_scenario import pinned, undeployable
from placement.assignment.problem import CRITERIA, AssignmentProblem, parse_order
from placement.assignment.problem_file import problem_from
from placement.assignment.solvers import SOLVERS
from placement.assignment.solvers.interface import AssignmentTask, meets
from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.model.scenario import Scenario
from placement.solvers.interface import SolverError, SolverOptions
from placement.solvers.proofs import checked_bound
from topologies.brief import brief

_TINY = {"capacity": [3, 3, 3], "demand": [2, 2, 1], "latency_ms": [[1, 2, 2]] * 3}


@dataclass(frozen=True)
class Assignment:
    """What `assign` found.

    Attributes:
        problem: The one that was solved.
        solver: Its name.
        order: The criteria, by rank.
        assignment: For each function, a server's index from 0, or None.
        score: `assigned`, `latency_ms` in total, and `servers` used.
        bounds: By criterion, the best that it can be, with those before it as good as here.
        unassigned: The reason for each function that has no server, by its index.
    """

    problem: AssignmentProblem
    solver: str
    order: tuple[str, ...]
    assignment: tuple[int | None, ...]
    score: AssignmentScore
    bounds: dict[str, float]
    unassigned: dict[int, str]

    __repr__ = brief("solver", "optimal", "score.assigned", "score.latency_ms", "score.servers")

    @property
    def optimal(self) -> bool:
        """Whether every criterion is proven to be at its best."""
        return all(
            name in self.bounds and meets(value, self.bounds[name])
            for name, value in _by_criterion(self.score).items()
        )

    def as_scenario(self) -> Scenario:
        """The assigned chains, pinned to their servers. The problem must be from a scenario."""
        return pinned(self.problem, self.assignment)

    def document(self) -> dict[str, Any]:
        """What `sfclab assign --json` prints."""
        problem, score = self.problem, self.score
        keys = zip(CRITERIA, ("assigned", "latency_ms", "servers"), strict=True)
        return {
            "solver": self.solver,
            "status": "optimal" if self.optimal else "feasible",
            "order": list(self.order),
            "assigned": score.assigned,
            "latency_ms": score.latency_ms,
            "servers": score.servers,
            "bounds": {key: self.bounds.get(name) for name, key in keys},
            "assignment": list(self.assignment),
            "unassigned": [
                {"function": index, "name": problem.function_names[index], "reason": reason}
                for index, reason in self.unassigned.items()
            ],
            "function_names": list(problem.function_names),
            "server_names": list(problem.server_names),
        }


def assign(
    problem: AssignmentProblem,
    solver: str = "auto",
    *,
    order: str | Sequence[str] = CRITERIA,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> Assignment:
    """Give each function a server, or none.

    Args:
        problem: From `load_assignment_problem`.
        order: The criteria by rank. By default: most `assigned`, least `latency`, fewest `servers`.
        solver: A name from `sfclab solvers`.
        seed: Decides the solver's random choices.
        time_limit_s: Seconds, for the whole problem.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.

    >>> data = {"capacity": [4, 4], "demand": [3, 2], "latency_ms": [[5, 9], [5, 6]]}
    >>> problem = sfclab.load_assignment_problem(data)
    >>> sfclab.assign(problem, "ilp").assignment
    (0, 1)
    """
    criteria = parse_order(order)
    answer = SOLVERS.run(
        solver,
        SolverOptions(time_limit_s, seed, iterations, options or {}),
        partial(AssignmentTask, problem, criteria),
        partial(AssignmentTask, problem_from(_TINY), CRITERIA),
    )
    assignment = [None if server < 0 else server for server in answer.hosts.tolist()]
    score = check_assignment(problem, assignment)
    if score.violations:
        raise SolverError.broke(solver, score.violations[0])

    values, refused = _by_criterion(score), undeployable(problem, assignment)
    bounds = {
        name: checked_bound(solver, bound, values[name], name, upper=name == "assigned")
        for name, bound in answer.bounds.items()
    }
    if refused:
        assignment = [None if i in refused else server for i, server in enumerate(assignment)]
        score = check_assignment(problem, assignment)
        bounds = {name: bounds[name] for name in criteria[:1] if name in bounds}
    for name, value in _by_criterion(score).items():
        if name in bounds:
            whole = name != "latency"
            bounds[name] = value if meets(value, bounds[name]) else bounds[name]
            bounds[name] = round(bounds[name]) if whole else float(bounds[name])
    reasons = _reasons(problem, assignment, criteria) | refused
    return Assignment(problem, solver, criteria, tuple(assignment), score, bounds, reasons)


def _by_criterion(score: AssignmentScore) -> dict[str, float]:
    return dict(zip(CRITERIA, (score.assigned, score.latency_ms, score.servers), strict=True))


def _reasons(
    problem: AssignmentProblem, assignment: Sequence[int | None], order: Sequence[str]
) -> dict[int, str]:
    free = problem.capacity.copy()
    for function, server in enumerate(assignment):
        if server is not None:
            free[server] -= problem.demand[function]
    reasons = {}
    for function in (index for index, server in enumerate(assignment) if server is None):
        demand, bound = problem.demand[function], problem.max_latency_ms[function]
        latencies_ms = problem.latency_ms[function]
        quickest_ms = latencies_ms.min(initial=np.inf)
        most_free = free[(latencies_ms <= bound) & np.isfinite(latencies_ms)].max(initial=-np.inf)
        if quickest_ms == np.inf:
            reason = "no server may host it"
        elif quickest_ms > bound:
            reason = f"needs {bound:g} ms, and the nearest server takes {quickest_ms:g} ms"
        elif most_free < demand:
            reason = f"needs {demand:g}, and the most free on a server in reach is {most_free:.10g}"
        elif order[0] != "assigned":
            reason = f"{order[0]} comes before assigned in the order, and it would add to that"
        else:
            reason = "it would fit, and the solver did not find that"
        reasons[function] = reason
    return reasons
