"""Places an admitted chain again, and keeps what it can of its functions where they are."""

from collections.abc import Collection
from dataclasses import replace

from placement.admission import Decision, admit, decide, new_task
from placement.model.chain import Chain, Placement
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers.interface import SolverOptions

# For each attempt. Traffic is waiting, and nearly every attempt takes a millisecond or two.
_OPTIONS = SolverOptions(time_limit_s=0.5)


def relocate(
    occupancy: Occupancy, objective: Objective, chain: Chain, old: Placement
) -> Decision | Refusal:
    """`occupancy` is without the chain, whose `allowed_nodes` say where each function may stay.

    If not all of those can, they are kept one by one in the chain's order, while it still fits.
    """

    def keeping(kept: Collection[int]) -> Decision | None:
        pinned = chain.allowing(
            [
                (node,) if index in kept else function.allowed_nodes
                for index, (function, node) in enumerate(
                    zip(chain.functions, old.nodes, strict=True)
                )
            ]
        )
        answer, appraisal = admit(
            "auto", new_task(occupancy, objective, (pinned,), "auto", _OPTIONS)
        )
        if appraisal is None:
            return None
        occupancy.remove(chain.name)
        return Decision(answer.placements[chain.name], appraisal.added_objective, None, False)

    staying = [
        index
        for index, (function, node) in enumerate(zip(chain.functions, old.nodes, strict=True))
        if function.allowed_nodes is None or node in function.allowed_nodes
    ]
    if whole := keeping(staying):
        return whole
    best = decide(occupancy, objective, chain, "auto", _OPTIONS)
    if isinstance(best, Refusal):
        return best
    kept: list[int] = []
    for index in staying:
        stays = best.placement.nodes[index] == old.nodes[index]
        if better := best if stays else keeping([*kept, index]):
            best = better
            kept.append(index)
    return replace(best, lower_bound=None, optimal=False)
