"""Large-neighbourhood search: take a few chains out, and put each back at its best place."""

from collections.abc import Sequence

import numpy as np

from placement.model.chain import Chain
from placement.solvers.auto.incumbent import Incumbent

_MOST_TAKEN = 4


def rebuild_some(
    incumbent: Incumbent, waiting: Sequence[Chain], ceiling: float, rng: np.random.Generator
) -> None:
    """One change, kept if it admits more, or as many at a value below `ceiling`.

    `waiting` are refused chains that might get in, the smallest first.
    """
    count, value = len(incumbent.placements), incumbent.value
    taken = {chain.name: (chain, incumbent.take(chain)) for chain in _related(incumbent, rng)}
    order = [chain for chain, _ in taken.values()]
    if waiting and rng.random() < 0.7:
        picks = {int(len(waiting) * rng.random() ** 3) for _ in range(2)}
        for pick in sorted(picks):
            order.insert(int((len(order) + 1) * rng.random() ** 2), waiting[pick])

    inserted = []
    for position, chain in enumerate(order):
        reachable = len(incumbent.placements) + len(order) - position
        hopeless = reachable < count or (reachable == count and incumbent.value >= ceiling)
        if hopeless or not incumbent.task.seconds_left:
            break
        if incumbent.insert(chain):
            inserted.append(chain)
    if incumbent.rank < (-count, ceiling):
        return
    for chain in inserted:
        incumbent.task.occupancy.remove(chain.name)
        del incumbent.placements[chain.name]
    for chain, placement in taken.values():
        incumbent.task.occupancy.add(chain, placement)
        incumbent.placements[chain.name] = placement
    incumbent.value = value


def _related(incumbent: Incumbent, rng: np.random.Generator) -> list[Chain]:
    """A random chain and some that share a server or link with it, or any, in random order."""
    if not incumbent.placements:
        return []
    occupancy, admitted = incumbent.task.occupancy, list(incumbent.placements)
    names = [admitted[rng.integers(len(admitted))]]
    for _ in range(rng.integers(_MOST_TAKEN)):
        queues = list(occupancy.footprints[names[rng.integers(len(names))]].load)
        among = admitted
        if queues and rng.random() < 0.8:
            sharing = occupancy.users(queues[rng.integers(len(queues))])
            among = [name for name in sharing if name in incumbent.placements and name not in names]
        among = among or admitted
        names.append(among[rng.integers(len(among))])
    names = list(dict.fromkeys(names))
    return [occupancy.footprints[names[index]].chain for index in rng.permutation(len(names))]
