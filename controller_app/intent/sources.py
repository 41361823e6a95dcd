"""Keeps a chain with several sources going when one is cut off, or the lab file has another."""

from collections.abc import Collection
from typing import NamedTuple

import networkx as nx

from placement.model.chain import Chain, Placement
from topologies.network import Network


class Stranded(NamedTuple):
    """The nodes that cannot reach a chain's destination, and the links that they wait for."""

    nodes: frozenset[str] = frozenset()
    links: frozenset[int] = frozenset()


def stranded(network: Network, chain: Chain, closed: Collection[int]) -> Stranded:
    """Nothing unless some sources are cut off, and others are not.

    The links make a tree of the parts that are left, so no path between others can use them.
    """
    sources, destination = chain.ends(network)
    if len(sources) == 1 or not closed:
        return Stranded()
    graph = nx.Graph()
    graph.add_nodes_from(network.node_index)
    graph.add_edges_from(hop for hop, index in network.link_index.items() if index not in closed)
    reached = nx.node_connected_component(graph, destination.node)
    if len({source.node in reached for source in sources}) == 1:
        return Stranded()
    parts, links = nx.utils.UnionFind(), set()
    for part in nx.connected_components(graph):
        parts.union(*part)
    for index in sorted(closed, key=lambda index: (network.links[index].delay_ms, index)):
        link = network.links[index]
        if parts[link.a] != parts[link.b]:
            parts.union(link.a, link.b)
            links.add(index)
    return Stranded(frozenset(graph.nodes - reached), frozenset(links))


def with_every_source(network: Network, chain: Chain, placement: Placement) -> Placement:
    """For `"*"`, whose hosts may have changed: a new source takes the least-delay path."""
    if chain.source != "*" or chain.source in network.node_index or not all(placement.entries):
        return placement
    first_stop, spare, entries = placement.entries[0][-1], list(placement.entries), []
    for source in chain.ends(network).sources:
        own = next((path for path in spare if path[0] == source.node), None)
        if own is not None:
            spare.remove(own)
        elif first_stop in network.graph and nx.has_path(network.graph, source.node, first_stop):
            own = tuple(nx.shortest_path(network.graph, source.node, first_stop, "delay_ms"))
        entries.append(own or ())
    return Placement(placement.nodes, (entries[0], *placement.segments[1:]), tuple(entries[1:]))
