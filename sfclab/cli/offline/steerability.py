"""Warns of chains that can be placed together, and that a controller would not take together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from topologies.reading.errors import warn

if TYPE_CHECKING:
    from placement.model.chain import Chain
    from topologies.network import Network


def warn_of_overlaps(network: "Network", chains: Sequence["Chain"]) -> None:
    if len(chains) < 2:
        return
    from controller_app.steering.claim_index import ClaimIndex

    index = ClaimIndex(network)
    refused = [(chain.name, why) for chain in chains if (why := index.foresee(chain))]
    if refused:
        (name, why), more = refused[0], len(refused) - 1
        others = f". The same holds for {more:,} more" if more else ""
        warn("chains", f"a controller, and so `measure`, would refuse {name}: {why}{others}")
