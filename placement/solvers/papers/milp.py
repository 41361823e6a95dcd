"""`milp`: the integer program, on HiGHS (Khoshkholghi et al. 2020, section 3; Ikhelef 2024, 3.2).

With `alpha` 1 and `one_link` it is the thesis's ILP, and `ordered` adds its section 3.2.5.

Departures: a first program finds how many chains can be admitted, since both works assume all. The
search starts from the answer of `random`, because HiGHS alone often finds none for ten chains. The
queue terms, which the paper leaves as fractions, are made linear in `program.queueing`. The
evaluator scores each answer again. One that it rejects, or finds dearer than the bound, is cut off,
and the program is solved again. `optimal` means within one part in a million.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from placement.model.chain import Placement
from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.papers.random_placement import place_at_random
from placement.solvers.program.formulation import Formulation, ThesisSettings, require_small
from placement.solvers.program.queueing import add_queueing

PRECISION = 1e-6


def solve(task: Task) -> Answer:
    start: Mapping[str, Placement] = {}
    if not task.settings.restricted:
        require_small(task)
        if ordinary := tuple(chain for chain in task.chains if isinstance(chain.source, str)):
            start = place_at_random(replace(task.share(0.1), chains=ordinary), ways=1).placements
    answer = optimise(task, task.settings, start)
    return Answer(answer.placements) if task.settings.restricted else answer


def optimise(task: Task, settings: ThesisSettings, best: Mapping[str, Placement]) -> Answer:
    """Improve on `best`, which is feasible, or prove that nothing can."""
    formulation = Formulation(task, settings)
    formulation.limit_capacity()
    add_queueing(formulation)
    program = formulation.program
    count, most_proven = 1, True
    if len(task.chains) > 1:
        best, most_proven = _admit_most(formulation, task.share(0.7), best)
        count = len(best)
    program.put(program.rows(lower=count), formulation.admitted)

    least, bound = task.added_objective(best) if best else math.inf, -math.inf
    while count and bound < least * (1 - PRECISION):
        start = formulation.as_start(best) if best and bound == -math.inf else None
        outcome = program.solve(task.seconds_left, start=start, nodes=task.iterations)
        bound = max(bound, outcome.bound)
        if outcome.values is not None:
            found = formulation.placements(outcome.values)
            value = task.added_objective(found)
            if value < math.inf and (-len(found), value) < (-len(best), least):
                best, least = found, value
            formulation.exclude(found)
        if not outcome.finished:
            break
    optimal = most_proven and (not count or bound >= least * (1 - PRECISION))
    return Answer(best, min(bound, least) if bound > 0 else None, optimal)


def _admit_most(
    formulation: Formulation, task: Task, best: Mapping[str, Placement]
) -> tuple[Mapping[str, Placement], bool]:
    """A placement of as many chains as can be found, and whether more are ruled out."""
    program = formulation.program
    cost = np.zeros_like(program.cost)
    cost[formulation.admitted] = -1
    while len(best) < len(task.chains):
        start = formulation.as_start(best)
        outcome = program.solve(task.seconds_left, cost=cost, start=start, nodes=task.iterations)
        if outcome.values is not None:
            found = formulation.placements(outcome.values)
            if task.added_objective(found) == math.inf:
                formulation.exclude(found)
            elif len(found) > len(best):
                best = found
        if -outcome.bound < len(best) + 0.5:
            break
        if not outcome.finished:
            return best, False
    return best, True


SOLVER = Solver(
    solve,
    "The integer program for all chains, on HiGHS",
    "Khoshkholghi et al. 2020, section 3; Ikhelef 2024, section 3.2",
    joint=True,
    settings=ThesisSettings,
    iteration="nodes of the search tree",
    warm_up=solve,
    several_sources=True,
)
