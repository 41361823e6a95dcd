"""The `Network` type: switches with optional servers, links between them, and attached hosts."""

from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Literal

from topologies.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    import networkx as nx

Duplex = Literal["full", "shared"]


@dataclass(frozen=True)
class Server:
    """Where functions run. `None` is no limit."""

    cpu: float
    memory_gb: float | None = None
    storage_gb: float | None = None
    cpu_price: float = 0
    memory_price: float = 0
    storage_price: float = 0
    site_price: float = 0
    idle_watts: float = 0
    peak_watts: float = 0
    virtualization_delay_ms: float = 0
    types: tuple[str, ...] | None = None

    def runs(self, function_type: str) -> bool:
        return self.types is None or function_type in self.types


@dataclass(frozen=True)
class Node:
    """A switch. `lon` and `lat` are degrees; `x` and `y` only say where to draw it."""

    name: str
    server: Server | None = None
    lon: float | None = None
    lat: float | None = None
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True)
class Link:
    a: str
    b: str
    bandwidth_mbps: float
    delay_ms: float
    price: float = 0


@dataclass(frozen=True)
class Host:
    name: str
    node: str
    ip: IPv4Address
    mac: str


@dataclass(frozen=True)
class SharedType:
    """A function type whose instances serve several chains. The figures are for one instance."""

    type: str
    capacity_mbps: float
    cpu: float = 1
    memory_gb: float = 0
    storage_gb: float = 0
    license_price: float = 0


@dataclass(frozen=True)
class Network:
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
    duplex: Duplex = "full"
    packet_bytes: int = 1000
    switch_delay_ms: float = 0
    watt_price: float = 0
    shared_instances: tuple[SharedType, ...] = ()

    @property
    def packet_kbit(self) -> float:
        return self.packet_bytes * 8 / 1000

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.name: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> dict[tuple[str, str], int]:
        """A link's position in `links`, by its ends in either order."""
        return {
            ends: index
            for index, link in enumerate(self.links)
            for ends in ((link.a, link.b), (link.b, link.a))
        }

    @cached_property
    def shared_types(self) -> dict[str, SharedType]:
        return {shared.type: shared for shared in self.shared_instances}

    @cached_property
    def hosts_at(self) -> dict[str, list[Host]]:
        attached: dict[str, list[Host]] = {node.name: [] for node in self.nodes}
        for host in self.hosts:
            attached[host.node].append(host)
        return attached

    @cached_property
    def graph(self) -> "nx.Graph":
        """The nodes by name, with `delay_ms` on each edge."""
        import networkx as nx  # slow to import, and many commands need no graph

        graph = nx.Graph()
        graph.add_nodes_from(self.node_index)
        graph.add_edges_from((link.a, link.b, {"delay_ms": link.delay_ms}) for link in self.links)
        return nx.freeze(graph)

    def node(self, name: str) -> Node:
        return self.nodes[self.node_index[name]]

    def link(self, a: str, b: str) -> Link:
        return self.links[self.link_index[a, b]]

    def require_node(self, name: str, place: str) -> None:
        if name not in self.node_index:
            raise InputError(place, f"no node {quoted(name)}{suggestion(name, self.node_index)}")
