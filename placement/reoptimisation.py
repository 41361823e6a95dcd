"""Improves the placement of admitted chains with `auto`, and moves no more than a cap of them.

Chains move one at a time, so a plan is a list of moves that each fit after those before it. Two
plans are made, and the better is taken. One is the best start of the way to `auto`'s placement of
all the chains. The other moves groups, those that save the most for each move first: a chain
alone, or all the chains on a server, which then need not be paid for.
"""

import heapq
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

from placement.admission import new_task, propose
from placement.model.chain import Chain, Placement
from placement.model.evaluator import appraise
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.solvers.interface import SolverOptions, Task

# A saving below this share of a chain's own objective is rounding, and not worth a move.
_LEAST_SAVING = 1e-6
_GROUP_ROUNDS = 3


class Move(NamedTuple):
    name: str
    placement: Placement
    saving: float  # in the objective; a move that makes room for another may cost


@dataclass(frozen=True)
class _Plan:
    moves: tuple[Move, ...] = ()

    @property
    def saving(self) -> float:
        return sum(move.saving for move in self.moves)


def reoptimise(
    occupancy: Occupancy,
    objective: Objective,
    chains: Sequence[Chain],
    max_moves: int,
    options: SolverOptions,
) -> list[Move]:
    """`chains` are those of `occupancy` that may move, with the `allowed_nodes` that now hold."""
    task = new_task(occupancy, objective, tuple(chains), "auto", options)
    if not chains or not max_moves:
        return []
    # The way to the best placement of all is of little use if few may move.
    in_groups = _in_groups(task.share(0.5 if 2 * max_moves >= len(chains) else 0.8), max_moves)
    together = _way_to(task, _solve(task, task.chains), max_moves)
    best = max(in_groups, together, key=lambda plan: (round(plan.saving, 9), -len(plan.moves)))
    return list(best.moves)


def make_move(occupancy: Occupancy, objective: Objective, chain: Chain, to: Placement) -> float:
    """Returns the saving. If the chain does not fit there it stays, and that is minus infinity."""
    old = occupancy.remove(chain.name)
    before = appraise(occupancy, objective, old.chain, old.placement).added_objective
    after = appraise(occupancy, objective, chain, to, admit=True)
    if after.violations:
        occupancy.add(old.chain, old.placement)
        return -math.inf
    saving = before - after.added_objective
    return saving if abs(saving) > _LEAST_SAVING * before else 0.0


def _solve(task: Task, group: Sequence[Chain]) -> Mapping[str, Placement]:
    if not task.seconds_left:
        return {}
    others = task.occupancy.copy()
    for chain in group:
        others.remove(chain.name)
    return propose("auto", replace(task, occupancy=others, chains=tuple(group))).placements


def _way_to(task: Task, targets: Mapping[str, Placement], max_moves: int) -> _Plan:
    """The moves that fit, in an order that works, without those that gain nothing."""
    footprints = task.occupancy.footprints
    chains = [
        c for c in task.chains if targets.get(c.name) not in (None, footprints[c.name].placement)
    ]
    plan = _in_order(task, chains, targets, max_moves)
    for move in plan.moves:
        if move.saving <= 0 and not task.overdue:
            named = {each.name for each in plan.moves} - {move.name}
            shorter = _in_order(task, [c for c in chains if c.name in named], targets, max_moves)
            plan = shorter if shorter.saving >= plan.saving else plan
    return plan


def _in_order(
    task: Task, waiting: list[Chain], targets: Mapping[str, Placement], max_moves: int
) -> _Plan:
    occupancy, moves = task.occupancy.copy(), list[Move]()
    while waiting and len(moves) < max_moves:
        blocked = []
        for chain in waiting:
            saving = make_move(occupancy, task.objective, chain, targets[chain.name])
            if saving > -math.inf:
                moves.append(Move(chain.name, targets[chain.name], saving))
            else:
                blocked.append(chain)
        waiting = blocked if len(blocked) < len(waiting) else []
    totals = list(accumulate((move.saving for move in moves[:max_moves]), initial=0.0))
    return _Plan(tuple(moves[: totals.index(max(totals))]))


def _in_groups(task: Task, max_moves: int) -> _Plan:
    task = replace(task, occupancy=task.occupancy.copy())
    free = {chain.name: chain for chain in task.chains}
    moves: list[Move] = []

    def appraised(names: Iterable[str], share: float) -> _Plan:
        group = [free[name] for name in names if name in free]
        if not 0 < len(group) <= max_moves - len(moves):
            return _Plan()
        turn = replace(task, chains=tuple(group), iterations=task.iterations or _GROUP_ROUNDS)
        return _way_to(turn, _solve(turn.share(share), group), len(group))

    while task.seconds_left and len(moves) < max_moves:
        on_servers = (task.occupancy.users(node) for node in range(len(task.network.nodes)))
        groups = sorted(
            {*map(tuple, on_servers), *((name,) for name in free)}, key=lambda g: (len(g), g)
        )
        scouting, queue = task.share(0.6), []
        for position, group in enumerate(groups):
            if (
                scouting.seconds_left
                and (plan := appraised(group, min(4 / (len(groups) - position), 0.2))).moves
            ):
                queue.append((-plan.saving / len(plan.moves), group, len(moves), plan))
        if not queue:
            break
        heapq.heapify(queue)
        while queue:
            _, group, made_after, plan = heapq.heappop(queue)
            if made_after == len(moves):
                for move in plan.moves:
                    make_move(task.occupancy, task.objective, free.pop(move.name), move.placement)
                moves += plan.moves
            elif (plan := appraised(group, 0.2)).moves:
                heapq.heappush(queue, (-plan.saving / len(plan.moves), group, len(moves), plan))
    return _Plan(tuple(moves))
