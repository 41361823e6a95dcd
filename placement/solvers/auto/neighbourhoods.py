"""Large-neighbourhood search: take a few chains out, and put each back at its best place."""

from collections.abc import Sequence

import numpy as np

from placement.model.chain import Chain
from placement.solvers.auto.incumbent import Draft

_MOST_TAKEN = 4


def rebuild_some(
    draft: Draft, waiting: Sequence[Chain], ceiling: float, rng: np.random.Generator
) -> None:
    """One change, kept if it admits more, or as many at a value below `ceiling`.

    `waiting` are refused chains that might get in, the smallest first.
    """
    count, value = len(draft.placements), draft.value
    taken = {chain.name: (chain, draft.take(chain)) for chain in _related(draft, rng)}
    order = [chain for chain, _ in taken.values()]
    if waiting and rng.random() < 0.7:
        picks = {int(len(waiting) * rng.random() ** 3) for _ in range(2)}
        for pick in sorted(picks):
            order.insert(int((len(order) + 1) * rng.random() ** 2), waiting[pick])

    inserted = []
    for position, chain in enumerate(order):
        reachable = len(draft.placements) + len(order) - position
        hopeless = reachable < count or (reachable == count and draft.value >= ceiling)
        if hopeless or not draft.task.seconds_left:
            break
        if draft.insert(chain):
            inserted.append(chain)
    if draft.rank < (-count, ceiling):
        return
    for chain in inserted:
        draft.task.occupancy.remove(chain.name)
        del draft.placements[chain.name]
    for chain, placement in taken.values():
        draft.task.occupancy.add(chain, placement)
        draft.placements[chain.name] = placement
    draft.value = value


def _related(draft: Draft, rng: np.random.Generator) -> list[Chain]:
    """A random chain and some that share a server or link with it, or any, in random order."""
    if not draft.placements:
        return []
    occupancy, admitted = draft.task.occupancy, list(draft.placements)
    names = [admitted[rng.integers(len(admitted))]]
    for _ in range(rng.integers(_MOST_TAKEN)):
        queues = list(occupancy.footprints[names[rng.integers(len(names))]].load)
        among = admitted
        if queues and rng.random() < 0.8:
            sharing = occupancy.users(queues[rng.integers(len(queues))])
            among = [name for name in sharing if name in draft.placements and name not in names]
        among = among or admitted
        names.append(among[rng.integers(len(among))])
    names = list(dict.fromkeys(names))
    return [occupancy.footprints[names[index]].chain for index in rng.permutation(len(names))]
