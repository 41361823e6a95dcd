"""Places an admitted chain again, and keeps what it can of its functions where they are."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from placement.admission import Decision, admit, decide, new_task
from placement.model.chain import Chain, Placement
from placement.model.evaluator import appraise
from placement.model.footprint import link_queue
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers.interface import SolverOptions

# For each attempt. Traffic is waiting, and nearly every attempt takes a millisecond or two.
_OPTIONS = SolverOptions(time_limit_s=0.5)
# A path is found again once a link of it has less than this share of the spare capacity it had.
_STILL_SPARE = 0.9

_Path = tuple[str, ...]


class Bypasses:
    """The paths that the solver has found for broken segments, while one failure is repaired.

    Many chains have the same segment. They take the same path, until its links have filled up.
    """

    def __init__(self) -> None:
        # By the old path: the new one, and what each of its queues must still have to spare.
        self._found: dict[_Path, tuple[_Path, dict[int, float]]] = {}

    def learn(self, occupancy: Occupancy, old: Placement, new: Placement) -> None:
        for before, path in zip(old.paths, new.paths, strict=True):
            if _is_broken(occupancy, before) and (before[0], before[-1]) == (path[0], path[-1]):
                queues = (link_queue(occupancy.network, a, b) for a, b in pairwise(path))
                self._found[before] = path, {q: _STILL_SPARE * _spare(occupancy, q) for q in queues}

    def mend(self, occupancy: Occupancy, old: Placement) -> Placement | None:
        """It is not checked. None unless it has a broken segment, and a path for each."""
        paths = {}
        for before in (path for path in old.paths if _is_broken(occupancy, path)):
            path, least = self._found.get(before, ((), {}))
            if not path or any(_spare(occupancy, queue) < mbps for queue, mbps in least.items()):
                return None
            paths[before] = path
        return _with_paths(old, [paths.get(path, path) for path in old.paths]) if paths else None


def _with_paths(placement: Placement, paths: Sequence[_Path]) -> Placement:
    count = len(placement.segments)
    return Placement(placement.nodes, tuple(paths[:count]), tuple(paths[count:]))


def _is_broken(occupancy: Occupancy, path: _Path) -> bool:
    return any(
        occupancy.network.link_index[hop] in occupancy.closed_links for hop in pairwise(path)
    )


def _spare(occupancy: Occupancy, queue: int) -> float:
    return float(occupancy.capacity[queue] - occupancy.load[queue])


def relocate(
    occupancy: Occupancy,
    objective: Objective,
    chain: Chain,
    old: Placement,
    bypasses: Bypasses | None = None,
) -> Decision | Refusal:
    """`occupancy` is without the chain, whose `allowed_nodes` say where each function may stay.

    If not all of those can, they are kept one by one in the chain's order, while it still fits.
    A chain with several sources also keeps the paths that are not broken, where they fit.
    """
    outcome = _place_again(occupancy, objective, chain, old, bypasses or Bypasses())
    if isinstance(outcome, Refusal) or not old.branches:
        return outcome
    new = outcome.placement
    whole = {
        index: before
        for index, (before, path) in enumerate(zip(old.paths, new.paths, strict=True))
        if before != path and (before[0], before[-1]) == (path[0], path[-1])
        if not _is_broken(occupancy, before)
    }
    for kept in (whole, *({index: path} for index, path in whole.items())):
        paths = [kept.get(index, path) for index, path in enumerate(outcome.placement.paths)]
        if (tried := _with_paths(new, paths)) != outcome.placement:
            checked = appraise(occupancy, objective, chain, tried)
            if not checked.violations:
                outcome = Decision(tried, checked.added_objective, None, False)
    return outcome


def _place_again(
    occupancy: Occupancy, objective: Objective, chain: Chain, old: Placement, bypasses: Bypasses
) -> Decision | Refusal:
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

    if mended := bypasses.mend(occupancy, old):
        checked = appraise(occupancy, objective, chain, mended)
        if not checked.violations:
            return Decision(mended, checked.added_objective, None, False)
    staying = [
        index
        for index, (function, node) in enumerate(zip(chain.functions, old.nodes, strict=True))
        if function.allowed_nodes is None or node in function.allowed_nodes
    ]
    if whole := keeping(staying):
        bypasses.learn(occupancy, old, whole.placement)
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
