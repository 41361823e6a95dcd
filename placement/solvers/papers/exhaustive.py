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
from placement.solvers.kernels.arrays import Board, Routes, laid_placements, new_board, new_routes
from placement.solvers.kernels.delta_cost import count_late
from placement.solvers.kernels.layered_graph import (
    Outlook,
    can_be_on_time,
    count_choices,
    leads_to,
    look_ahead,
    new_outlook,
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


def try_everything(task: Task, *, virtual_only: bool = False) -> Answer:
    best, cutoff, rounds = Answer(), inf, task.rounds()
    for virtual in (True,) if virtual_only else (True, False):
        board = new_board(task, virtual=virtual)
        routes, outlook = new_routes(board), new_outlook(board)
        stack = np.zeros((len(board.segments) + 1) * len(board.servers) + 1, _FRAME)
        run = np.array([(0, 0, cutoff)], _RUN)[0]
        while run["depth"] >= 0:
            if _descend(board, routes, outlook, stack, run):
                best = Answer(laid_placements(task, board))
            elif run["depth"] >= 0 and next(rounds, None) is None:
                return best
        cutoff = run["cutoff"]
    return Answer(best.placements, optimal=not virtual_only)


@entry_point
def _descend(b: Board, r: Routes, o: Outlook, stack: Array, run: Record) -> bool:
    """Go on for a round, or until a better placement lies on the board, and say which."""
    if not run.started:
        run.started, b.chains[0].laid, stack[0].node = 1, 1, b.chains[0].source
        look_ahead(b, r, o)
    for _ in range(_STEPS_PER_ROUND):
        at = stack[run.depth]
        if at.layer > len(b.functions) or at.choice == count_choices(b, at.layer, at.node):
            run.depth -= 1
            if run.depth < 0:
                break
            take_back(b, stack[run.depth].layer, at.layer)
            continue
        at.choice += 1
        layer, node = leads_to(b, at.layer, at.node, at.choice - 1)
        cost, latency = price_step(b, r, at.layer, at.node, at.choice - 1)
        cost, latency = at.cost + cost, at.latency + latency
        if cost + o.cost[layer, node] >= run.cutoff or not can_be_on_time(b, o, node, latency):
            continue
        take_step(b, r, at.layer, at.node, at.choice - 1)
        run.depth += 1
        to = stack[run.depth]
        to.layer, to.node, to.choice, to.cost, to.latency = layer, node, 0, cost, latency
        if layer > len(b.functions) and not count_late(b):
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
