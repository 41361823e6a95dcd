"""`milp`: the integer program, on HiGHS (Khoshkholghi et al. 2020, section 3; Ikhelef 2024, 3.2).

With `alpha` 1 and `one_link` it is the thesis's ILP, and `ordered` adds its section 3.2.5.

Departures: a first program finds how many chains can be admitted, since both works assume all. The
search starts from the answer of `csph`, because HiGHS alone often finds none for ten chains. The
queue terms, which the paper leaves as fractions, are made linear in `program.queueing`. The
evaluator scores each answer again. One that it rejects, or finds dearer than the bound, is cut off,
and the program is solved again. `optimal` means within one part in a million.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from placement.model.chain import Placement
from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.kernels.k_paths import search_layers
from placement.solvers.papers.csph import CsphSettings
from placement.solvers.papers.random_placement import place_at_random
from placement.solvers.program.formulation import Formulation, ThesisSettings, require_small
from placement.solvers.program.proof import Proof
from placement.solvers.program.queueing import add_queueing

PRECISION = 1e-6


class MilpSettings(ThesisSettings):
    start: Literal["csph", "random", "none"] = Field(
        default="csph", description="The solver whose answer the search starts from"
    )


def solve(task: Task) -> Answer:
    require_small(task)
    start = {} if task.settings.restricted else _start(task)
    answer = optimise(task, task.settings, start)
    return Answer(answer.placements) if task.settings.restricted else answer


def _start(task: Task) -> Mapping[str, Placement]:
    ordinary = tuple(chain for chain in task.chains if isinstance(chain.source, str))
    if not ordinary or task.settings.start == "none":
        return {}
    if task.settings.start == "random":
        return place_at_random(replace(task.share(0.1), chains=ordinary), ways=1).placements
    occupancy, placements = task.occupancy.copy(), {}
    for chain in ordinary:
        turn = replace(task, occupancy=occupancy, chains=(chain,))
        placement = search_layers(turn, CsphSettings().k, virtual=False).placements.get(chain.name)
        if placement is not None and not turn.appraise(chain, placement).violations:
            occupancy.add(chain, placement)
            placements[chain.name] = placement
        if not task.seconds_left:
            break
    return placements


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
    if not count:
        return Answer(optimal=most_proven)
    program.put(program.rows(lower=count), formulation.admitted)

    proof = Proof(task.added_objective(best) if best else math.inf)
    start = formulation.as_start(best) if best else None
    while not proof.is_over(max(PRECISION, task.gap)):
        outcome = program.solve(
            task.seconds_left, ceiling=proof.least, start=start, nodes=task.iterations, gap=task.gap
        )
        proof.add_bound(outcome.bound)
        if start is not None:
            proof.add_solution(proof.least)
            start = None
        if outcome.values is not None:
            found = formulation.placements(outcome.values)
            value = task.added_objective(found)
            if value < proof.least:
                best = found
            proof.add_solution(value)
            if value < math.inf and len(found) > count:
                return Answer(found, proof.lower_bound)
            formulation.exclude(found)
        if not outcome.finished:
            break
    return Answer(best, proof.lower_bound, most_proven and proof.is_complete(PRECISION))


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
        if -outcome.bound < len(best) - 0.5:
            return best, False  # `best` disproves it, so HiGHS's arithmetic has failed
        if -outcome.bound < len(best) + 0.5:
            break
        if not outcome.finished:
            return best, False
    return best, True


def _warm_up(task: Task) -> None:
    place_at_random(task, ways=1)
    solve(task)


SOLVER = Solver(
    solve,
    "The integer program for all chains, on HiGHS",
    "Khoshkholghi et al. 2020, section 3; Ikhelef 2024, section 3.2",
    joint=True,
    settings=MilpSettings,
    iteration="nodes of the search tree",
    warm_up=_warm_up,
    several_sources=True,
)
