"""A network as its file has it: nodes by id, every link, and attributes under their own names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from topologies.reading.errors import InputError, quoted, suggestion
from topologies.topology import Demand

MAX_NODES, MAX_LINKS = 100_000, 1_000_000

Attributes = Mapping[str, Any]


class Edge(NamedTuple):
    a: str
    b: str
    attributes: Attributes
    place: str


@dataclass
class Source:
    origin: str
    directed: bool = False
    nodes: dict[str, Attributes] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    hosts: set[str] = field(default_factory=set)  # the nodes that are no switches
    demands: list[Demand] = field(default_factory=list)  # between ids
    demands_have_unit: bool = False
    has_netem: bool = False  # its links' `loss`, `jitter` and `max_queue_size` are Mininet's

    def add_node(self, key: object, attributes: Attributes, place: str = "") -> None:
        if key is None or isinstance(key, list | dict):
            raise InputError(place or self.origin, "has a node without an id")
        if str(key) in self.nodes:
            raise InputError(place or self.origin, f"two nodes have the id {quoted(key)}")
        if len(self.nodes) >= MAX_NODES:
            raise InputError(self.origin, f"has more than the limit of {MAX_NODES:,} nodes")
        self.nodes[str(key)] = attributes

    def add_edge(self, a: object, b: object, attributes: Attributes, place: str = "") -> None:
        if a is None or b is None:
            raise InputError(place or self.origin, "has a link without a source or a target")
        if len(self.edges) >= MAX_LINKS:
            raise InputError(self.origin, f"has more than the limit of {MAX_LINKS:,} links")
        self.edges.append(Edge(str(a), str(b), attributes, place or self.origin))

    def require_node(self, key: str, place: str, what: str) -> None:
        if key not in self.nodes:
            cause = f"{what} ends at {quoted(key)}, which is no node{suggestion(key, self.nodes)}"
            raise InputError(place, cause)


def entries(data: Attributes, key: str, origin: str) -> list[Attributes]:
    """A JSON list of objects, which may be absent."""
    listed = data.get(key, [])
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise InputError(origin, f"`{key}` should be a list of objects")
    return listed
