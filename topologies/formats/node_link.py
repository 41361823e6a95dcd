"""Node-link JSON, as networkx and D3 write it."""

from typing import Any

from topologies.formats.source import Attributes, Source, entries
from topologies.reading.errors import InputError


def read(data: Attributes, origin: str) -> Source:
    keys = [key for key in ("links", "edges") if key in data]
    if len(keys) != 1:
        raise InputError(origin, "should have one list of links, named `links` or `edges`")
    nodes, links = entries(data, "nodes", origin), entries(data, keys[0], origin)
    ends = [_key(link.get(end)) for link in links for end in ("source", "target")]
    # Without ids, links name a node by its position or else by its name.
    by_position = all(isinstance(end, int) for end in ends)
    source = Source(origin, directed=data.get("directed") is True)
    for index, node in enumerate(nodes):
        key = node.get("id", index if by_position else node.get("name"))
        source.add_node(_key(key), node, f"{origin}, nodes[{index}]")
    for index, link in enumerate(links):
        source.add_edge(ends[2 * index], ends[2 * index + 1], link, f"{origin}, {keys[0]}[{index}]")
    return source


def _key(value: Any) -> Any:
    """networkx writes a tuple as a list."""
    return str(tuple(value)) if isinstance(value, list) else value
