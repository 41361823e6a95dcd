"""Places chains with several sources: the functions as for one source, and then the others."""

from dataclasses import replace

from placement.model.chain import Chain, Placement
from placement.solvers.interface import Answer, Task


def in_turn(task: Task) -> Answer:
    task, placements = replace(task, occupancy=task.occupancy.copy()), {}
    for chain in task.chains:
        if placement := _place(task, chain):
            task.occupancy.add(chain, placement)
            placements[chain.name] = placement
    return Answer(placements)


def _place(task: Task, chain: Chain) -> Placement | None:
    from placement.solvers.auto import solve

    def alone(**keys: object) -> Placement | None:
        part = chain.model_copy(update=keys)
        return solve(replace(task, chains=(part,), iterations=3)).placements.get(chain.name)

    if isinstance(chain.source, str):
        return alone()
    for first in chain.source:
        trunk = alone(source=first, bandwidth_mbps=chain.total_mbps(task.network))
        if trunk is None:
            continue
        keys = {"functions": (), "together": (), "apart": (), "destination": trunk.segments[0][-1]}
        found = [
            alone(source=s, bandwidth_mbps=chain.segment_mbps[0], **keys) for s in chain.source
        ]
        entries = [each.segments[0] for each in found if each]
        placement = Placement(trunk.nodes, (*entries[:1], *trunk.segments[1:]), tuple(entries[1:]))
        if not task.appraise(chain, placement).violations:
            return placement
    return None
