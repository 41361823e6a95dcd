"""Hosts' own links in the model. Such a host is a leaf: a node with no server, and one link.

Leaves and their links come after the network's own, whose positions stay as they are. Solvers get
the network with leaves, and chains whose ends are its nodes. No leaf is left in their answers.
"""

from dataclasses import replace
from typing import NamedTuple

from placement.model.chain import Chain, Placement
from placement.model.ends import End
from topologies.network import Link, Network, Node

# Solvers need a finite figure for a link that has only a delay. The evaluator gives it no queue.
UNLIMITED_MBPS = 1e18

Path = tuple[str, ...]


class HostLinks(NamedTuple):
    network: Network  # with the leaves
    leaf: dict[str, str]  # by host
    switch: dict[str, str]  # by leaf

    def strip(self, placement: Placement) -> Placement:
        def inner(path: Path) -> Path:
            kept = tuple(node for node in path if node not in self.switch)
            return kept or tuple(self.switch[leaf] for leaf in path)

        paths = (tuple(map(inner, each)) for each in (placement.segments, placement.branches))
        return Placement(placement.nodes, *paths)


def host_links(network: Network) -> HostLinks:
    """Kept with the network, as its cached properties are. The one with leaves gives the same."""
    found: HostLinks | None = vars(network).get("_host_links")
    if found is None:
        found = _with_leaves(network)
        vars(network)["_host_links"] = vars(found.network)["_host_links"] = found
    return found


def _with_leaves(network: Network) -> HostLinks:
    leaf, links = {}, []
    for host in network.hosts:
        if host.delay_ms or host.bandwidth_mbps:
            name = host.name
            while name in network.node_index or (name != host.name and name in network.host_named):
                name += " (host)"
            leaf[host.name] = name
            mbps = host.bandwidth_mbps or UNLIMITED_MBPS
            links.append(Link(host.node, name, mbps, host.delay_ms or 0))
    if links:
        nodes = (*network.nodes, *(Node(link.b) for link in links))
        network = replace(network, nodes=nodes, links=(*network.links, *links))
    return HostLinks(network, leaf, {link.b: link.a for link in links})


class Terminal(NamedTuple):
    """An end of a chain. Its paths meet it at `node`, and its packets go on to `leaf`, if any."""

    name: str
    node: str
    leaf: str | None = None


def terminals(network: Network, chain: Chain) -> tuple[list[Terminal], Terminal]:
    """Its sources and its destination. In a solver's chain, a node may be a source many times."""
    if _between_nodes_already(network, chain):
        names = (chain.source,) if isinstance(chain.source, str) else chain.source
        return [Terminal(n, n) for n in names], Terminal(chain.destination, chain.destination)
    ends, leaf = chain.ends(network), host_links(network).leaf

    def terminal(end: End) -> Terminal:
        return Terminal(end.name, end.node, leaf.get(end.name) if end.is_host else None)

    return list(map(terminal, ends.sources)), terminal(ends.destination)


def _between_nodes_already(network: Network, chain: Chain) -> bool:
    source, nodes = chain.source, network.node_index
    return chain.destination in nodes and (
        source in nodes if isinstance(source, str) else all(name in nodes for name in source)
    )


def between_nodes(network: Network, chain: Chain) -> Chain:
    """The chain as solvers get it. Its `source` is a tuple only if it has several."""
    if isinstance(chain.source, str) and _between_nodes_already(network, chain):
        return chain
    sources, last = terminals(network, chain)
    nodes = tuple(source.leaf or source.node for source in sources)
    ends = {"source": nodes if len(nodes) > 1 else nodes[0], "destination": last.leaf or last.node}
    unchanged = (chain.source, chain.destination) == tuple(ends.values())
    return chain if unchanged else chain.model_copy(update=ends)


def extended(path: Path, first: str | None, last: str | None) -> Path:
    """With the leaves at its ends. A host that sends straight to itself crosses no link."""
    if first == last:
        return path
    return (*((first,) if first else ()), *path, *((last,) if last else ()))
