"""Scores and checks any assignment. It shares nothing with the solvers but the problem."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from placement.assignment.problem import TOLERANCE, AssignmentProblem
from topologies.reading.errors import InputError, quoted


@dataclass(frozen=True)
class AssignmentScore:
    assigned: int
    latency_ms: float
    servers: int
    violations: tuple[str, ...]


def check_assignment(
    problem: AssignmentProblem, assignment: Sequence[int | None]
) -> AssignmentScore:
    """Score any assignment: `assigned`, `latency_ms` in total, `servers` used, and `violations`.

    Args:
        problem: From `load_assignment_problem`.
        assignment: For each function, a server's index from 0, or None.

    >>> data = {"capacity": [4, 4], "demand": [3, 2], "latency_ms": [[5, 9], [5, 6]]}
    >>> problem = sfclab.load_assignment_problem(data)
    >>> sfclab.check_assignment(problem, [0, None]).latency_ms
    5.0
    """
    if len(assignment) != len(problem.demand):
        cause = f"has {len(assignment)} entries for {len(problem.demand)} functions"
        raise InputError("assignment", cause)
    demands: dict[int, list[float]] = defaultdict(list)
    latencies_ms, violations = [], []
    for function, given in enumerate(assignment):
        if given is None:
            continue
        if isinstance(given, bool) or given not in range(len(problem.capacity)):
            cause = f"should be null or a server from 0 to {len(problem.capacity) - 1}"
            raise InputError(f"assignment[{function}]", f"{cause}, not {quoted(given)}")
        server = int(given)
        latency_ms, bound = problem.latency_ms[function, server], problem.max_latency_ms[function]
        demands[server].append(problem.demand[function])
        latencies_ms.append(latency_ms)
        pair = (
            f"function {problem.function_names[function]} on server {problem.server_names[server]}"
        )
        if latency_ms == math.inf:
            violations.append(f"{pair} is not allowed")
        elif latency_ms > bound * (1 + TOLERANCE):
            violations.append(f"{pair} takes {latency_ms:g} ms, over its bound of {bound:g} ms")
    for server, listed in sorted(demands.items()):
        load, capacity = math.fsum(listed), problem.capacity[server]
        if load > capacity * (1 + TOLERANCE):
            name = problem.server_names[server]
            violations.append(f"server {name} holds {load:g}, over its capacity of {capacity:g}")
    return AssignmentScore(
        len(latencies_ms), math.fsum(latencies_ms), len(demands), tuple(violations)
    )
