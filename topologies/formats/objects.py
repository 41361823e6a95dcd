"""A networkx graph or a Mininet `Topo`, known by their methods so that neither is imported."""

from typing import Any

from topologies.formats.miniedit import link_figures
from topologies.formats.source import Source
from topologies.reading.errors import InputError, quoted


def read(given: Any, place: str) -> Source:
    if hasattr(given, "is_directed") and hasattr(given, "edges"):
        source = Source(place, directed=given.is_directed())
        for node, attributes in given.nodes(data=True):
            source.add_node(str(node), attributes)
        for a, b, attributes in given.edges(data=True):
            source.add_edge(a, b, attributes)
    elif hasattr(given, "isSwitch") and not isinstance(given, type):
        source = Source(place, hosts=set(given.hosts()), has_netem=True)
        for node in given.nodes():
            source.add_node(node, given.nodeInfo(node))
        for a, b, options in given.links(withInfo=True):
            source.add_edge(a, b, link_figures(options))
    else:
        kinds = "a name, a file, a networkx graph or a Mininet Topo"
        raise InputError(place, f"should be {kinds}, not {quoted(given)}")
    return source
