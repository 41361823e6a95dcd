"""`exhaustive`: tries every placement of one chain (Ikhelef 2024, section 5.5.1, ES).

Departures: the thesis tries every choice of servers over virtual links. That is the first pass
here. A second tries every loop-free path too, so that its answer is the model's optimum. Both skip
a partial placement that does not fit, or that cannot beat the best one even on idle servers.
"""

from math import inf

import numpy as np
from pydantic import Field

from placement.compiled import Array, Record, entry_point, record_type
from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.kernels.arrays import Routes, State, new_routes, new_state, placements_of
from placement.solvers.kernels.delta_cost import count_late
from placement.solvers.kernels.layered_graph import (
    CostToGo,
    can_be_on_time,
    count_choices,
    leads_to,
    look_ahead,
    new_cost_to_go,
    price_step,
    take_back,
    take_step,
)

_FRAME = record_type("layer node choice", "cost latency")
_RUN = record_type("started depth", "cutoff")
_STEPS_PER_ROUND = 100_000


class ExhaustiveSettings(Settings):
    virtual_links: bool = Field(default=False, description="Stop after the thesis's own pass")


def solve(task: Task) -> Answer:
    return try_everything(task, virtual_only=task.settings.virtual_links)


def try_everything(task: Task, *, virtual_only: bool = False, until_found: bool = False) -> Answer:
    best, cutoff, rounds = Answer(), inf, task.rounds()
    for virtual in (True,) if virtual_only else (True, False):
        state = new_state(task, virtual=virtual)
        routes, to_go = new_routes(state), new_cost_to_go(state)
        stack = np.zeros((len(state.segments) + 1) * len(state.servers) + 1, _FRAME)
        run = np.array([(0, 0, cutoff)], _RUN)[0]
        while run["depth"] >= 0:
            if _branch_and_bound(state, routes, to_go, stack, run):
                best = Answer(placements_of(task, state))
                if until_found:
                    return best
            elif run["depth"] >= 0 and next(rounds, None) is None:
                return best
        cutoff = run["cutoff"]
    return Answer(best.placements, optimal=not virtual_only)


@entry_point
def _branch_and_bound(s: State, r: Routes, h: CostToGo, stack: Array, run: Record) -> bool:
    """Go on for a round, or until a better placement is in the state, and say which."""
    if not run.started:
        run.started, s.chains[0].placed, stack[0].node = 1, 1, s.chains[0].source
        look_ahead(s, r, h)
    for _ in range(_STEPS_PER_ROUND):
        at = stack[run.depth]
        if at.layer > len(s.functions) or at.choice == count_choices(s, at.layer, at.node):
            run.depth -= 1
            if run.depth < 0:
                break
            take_back(s, stack[run.depth].layer, at.layer)
            continue
        at.choice += 1
        layer, node = leads_to(s, at.layer, at.node, at.choice - 1)
        cost, latency = price_step(s, r, at.layer, at.node, at.choice - 1)
        cost, latency = at.cost + cost, at.latency + latency
        if cost + h.cost[layer, node] >= run.cutoff or not can_be_on_time(s, h, node, latency):
            continue
        take_step(s, r, at.layer, at.node, at.choice - 1)
        run.depth += 1
        to = stack[run.depth]
        to.layer, to.node, to.choice, to.cost, to.latency = layer, node, 0, cost, latency
        if layer > len(s.functions) and not count_late(s):
            run.cutoff = cost - 1e-9 * abs(cost)
            return True
    return False


SOLVER = Solver(
    solve,
    "Every choice of servers and paths, for short chains",
    "Ikhelef 2024, chapter 5",
    settings=ExhaustiveSettings,
    iteration="100,000 steps",
    warm_up=solve,
)
