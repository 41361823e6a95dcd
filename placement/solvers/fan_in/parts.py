"""A chain with several sources as two chains that meet at its root, and their placements as one."""

from collections.abc import Sequence
from itertools import pairwise

from placement.model.chain import Chain, Placement
from placement.model.host_links import Path
from topologies.network import Network


def entries_of(chain: Chain, root: str, sources: str | tuple[str, ...] | None = None) -> Chain:
    """From its sources, or some of them, to the root. It has no latency bound."""
    keys = {"functions": (), "together": (), "apart": (), "max_latency_ms": None}
    ends = {"source": sources or chain.source, "destination": root}
    rest = {"name": f"{chain.name}/entries", "bandwidth_mbps": chain.segment_mbps[0]}
    return chain.model_copy(update=keys | ends | rest)


def trunk_of(chain: Chain, root: str | None, entering_ms: float | None = None) -> Chain:
    """From the root on, with all the traffic. Its bound is what `entering_ms` leaves, if given."""
    keys = {
        "name": f"{chain.name}/trunk",
        "source": root or chain.destination,
        "bandwidth_mbps": tuple(mbps * len(chain.source) for mbps in chain.segment_mbps),
    }
    if root and chain.functions:
        first, *others = chain.functions
        keys["functions"] = (first.model_copy(update={"allowed_nodes": (root,)}), *others)
    return bounded(chain.model_copy(update=keys), chain.max_latency_ms, entering_ms)


def stand_in(network: Network, chain: Chain, placement: Placement) -> Chain:
    """An ordinary chain of the same name, from where the sources now meet, for a search to move."""
    entering_ms = max(
        sum(network.link(a, b).delay_ms for a, b in pairwise(path)) for path in placement.entries
    )
    keys = {"name": chain.name, "source": placement.segments[0][-1]}
    return trunk_of(chain, None, entering_ms).model_copy(update=keys)


def bounded(part: Chain, bound_ms: float | None, spent_ms: float | None) -> Chain:
    """With what is left of the bound. That is never 0, which solvers take for no bound."""
    left_ms = None if bound_ms is None or spent_ms is None else max(bound_ms - spent_ms, 1e-12)
    return part.model_copy(update={"max_latency_ms": left_ms})


def joined(entries: Sequence[Path], trunk: Placement | None = None) -> Placement:
    """Without a trunk, it is the placement of `entries_of`."""
    nodes, later = (trunk.nodes, trunk.segments[1:]) if trunk else ((), ())
    return Placement(nodes, (entries[0], *later), tuple(entries[1:]))
