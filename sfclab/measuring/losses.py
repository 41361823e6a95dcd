"""The loss that a scenario declares on its links, which is expected and is not a fault."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from topologies.network import Network

# A count of random losses is beyond chance if a larger one is rarer than this.
_CHANCE = 1e-5


def expected_loss(network: Network, paths: Iterable[Sequence[str]]) -> float:
    """The share of packets that the links on these paths should lose."""
    hops = (hop for path in paths for hop in pairwise(path))
    return 1 - math.prod(1 - (network.link(*hop).loss or 0.0) for hop in hops)


def lost_on_links(fates: Mapping[str, int], sent: int, expected: float, *, in_netem: bool) -> int:
    """Of the lost probes, counted by fate. The delay line says which, unless netem took them."""
    return by_chance(fates.get("switch", 0), sent, expected) if in_netem else fates.get("lost", 0)


def by_chance(lost: int, sent: int, expected: float) -> int:
    """`lost` if chance accounts for so many, by the Chernoff bound, or else those expected."""
    if lost <= sent * expected or not expected:
        return lost if expected else 0
    share = lost / sent
    divergence = share * math.log(share / expected)
    if share < 1:
        divergence += (1 - share) * math.log((1 - share) / (1 - expected))
    return lost if math.exp(-sent * divergence) > _CHANCE else round(sent * expected)
