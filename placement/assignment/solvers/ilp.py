"""`ilp`: the integer program of Said et al. (2024), section 3, solved one criterion at a time.

Each criterion's result is a constraint on those after it (section 4.1).

Departures: HiGHS stands in for CPLEX. A pair that breaks equation 8 gets no variable. Equation 7
would let a function of no demand use a server that is not counted, so a row forbids that. The
search starts from the paper's first particle, so that it has an answer when time is short.
"""

import math

import numpy as np

from placement.assignment.problem import TOLERANCE
from placement.assignment.solvers.interface import (
    PRECISION,
    AssignmentAnswer,
    AssignmentTask,
    Hosts,
)
from placement.assignment.solvers.osvnfp import fill_largest_first
from placement.compiled import Array
from placement.solvers.interface import Solver
from placement.solvers.program.highs import Program
from placement.solvers.program.proof import Proof
from topologies.reading.errors import InputError

_MOST_VARIABLES = 1_000_000


def solve(task: AssignmentTask) -> AssignmentAnswer:
    pairs = np.isfinite(task.problem.costs)
    if (count := int(pairs.sum())) > _MOST_VARIABLES:
        cause = f"the integer program would have {count:,} variables, and the limit is"
        raise InputError("solver", f"{cause} {_MOST_VARIABLES:,}; use auto")
    return optimise(task, pairs, fill_largest_first(task.problem), ())


def optimise(
    task: AssignmentTask, pairs: Array, best: Hosts, proven: tuple[str, ...]
) -> AssignmentAnswer:
    """Improve `best` with the `pairs` that are true. It is known to be optimal in `proven`."""
    problem, program = task.problem, Program(task.seed)
    functions, servers = np.nonzero(pairs)
    nobody = np.full(len(problem.demand), -1)
    best = nobody if task.better(nobody, best) else best
    if not len(functions):
        return AssignmentAnswer(best, task.values(best))
    x, y = program.columns(np.zeros(len(functions))), program.columns(np.zeros(pairs.shape[1]))
    program.put(program.rows(upper=np.ones(len(pairs)))[functions], x)
    shares = problem.demand[functions] / np.maximum(problem.capacity[servers], 1e-300)
    slight = shares < 1e-5
    capacity, counted = program.rows(upper=np.zeros((2, len(y))))
    program.put(capacity[servers], x, shares)
    program.put(capacity, y, -1 - TOLERANCE / 4)
    program.put(counted[servers[slight]], x[slight])
    program.put(counted, y, -np.bincount(servers[slight], minlength=len(y)))
    criteria = {
        "assigned": (x, -np.ones(len(x))),
        "latency": (x, problem.costs[functions, servers]),
        "servers": (y, np.ones(len(y))),
    }

    bounds: dict[str, float] = {}
    cut_off: set[bytes] = set()
    for position, name in enumerate(task.order):
        sign, (columns, weights) = -1 if name == "assigned" else 1, criteria[name]
        cost = np.zeros(len(program.cost))
        cost[columns] = weights
        turn = task.share((0.5, 0.6, 1)[position])
        if name == "assigned" and (best >= 0).sum() == pairs.any(axis=1).sum():
            bounds[name], proven = int((best >= 0).sum()), (*proven, name)
        proof = Proof(sign * task.values(best)[name])
        while name not in proven:
            chosen = np.concatenate([best[functions] == servers, np.isin(range(len(y)), best)])
            start = np.concatenate([x, y]), chosen
            ceiling = proof.least if name == "latency" else math.inf
            outcome = program.solve(
                turn.seconds_left, ceiling=ceiling, cost=cost, start=start, nodes=task.iterations
            )
            proof.add_bound(outcome.bound if name == "latency" else np.ceil(outcome.bound - 1e-6))
            found, before = nobody.copy(), best
            if outcome.values is not None:
                picked = outcome.values[x] > 0.5
                found[functions[picked]] = servers[picked]
                best = found if task.better(found, best) else best
            if best.tobytes() not in cut_off:
                proof.add_solution(sign * task.values(best)[name])
            if outcome.values is None or not outcome.finished or proof.is_over(PRECISION):
                break
            if best is before:
                # HiGHS's tolerance let through what the checker's does not. Cut off just that.
                program.put(program.rows(upper=picked.sum() - 1), x, np.where(picked, 1, -1))
                cut_off.add(found.tobytes())
        if (bound := proof.lower_bound) is not None:
            bounds[name] = sign * bound
        most = sign * task.values(best)[name]
        program.put(program.rows(upper=most + 1e-9 * abs(most)), columns, weights)
    return AssignmentAnswer(best, bounds)


SOLVER = Solver(
    solve,
    "The integer program, one criterion after another, on HiGHS",
    "Said et al. 2024, sections 3 and 4.1",
    iteration="nodes of the search tree, for each criterion",
    warm_up=solve,
)
