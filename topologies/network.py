"""The `Network` type: switches with optional servers, links between them, and attached hosts.

An appliance is a node too, which hangs from its switch by one link of the appliance's capacity. So
every solver chooses among appliances as it does among servers.
"""

import zlib
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import TYPE_CHECKING, Literal

from topologies.reading.errors import InputError, quoted, require_known

if TYPE_CHECKING:
    import networkx as nx

Duplex = Literal["full", "shared"]
Protection = Literal["none", "link"]
QueueModel = Literal["mm1", "md1"]
Unchained = Literal["forward", "drop"]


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
    left_to_appliances: frozenset[str] = frozenset()
    max_functions: int | None = None  # 1 for an appliance that is not shared

    def runs(self, function_type: str) -> bool:
        offered = self.types is None or function_type in self.types
        return offered and function_type not in self.left_to_appliances


@dataclass(frozen=True)
class Appliance:
    """A function that is already running, and cabled to two ports of the switch at `node`."""

    name: str
    type: str
    node: str
    inside_port: int
    outside_port: int
    capacity_mbps: float
    delay_ms: float = 0
    shared: bool = True
    rewrites_headers: bool = False
    source_address: IPv4Address | None = None
    inside_mac: str | None = None
    outside_mac: str | None = None


@dataclass(frozen=True)
class Node:
    """A switch. `lon` and `lat` are degrees; `x` and `y` only say where to draw it."""

    name: str
    server: Server | None = None
    lon: float | None = None
    lat: float | None = None
    x: float | None = None
    y: float | None = None
    datapath_id: int | None = None
    agent: str | None = None


@dataclass(frozen=True)
class Link:
    a: str
    b: str
    bandwidth_mbps: float
    delay_ms: float
    price: float = 0
    a_port: int | None = None
    b_port: int | None = None
    # For the testbed; the model has none of them.
    loss: float | None = None
    jitter_ms: float | None = None
    buffer_packets: int | None = None


@dataclass(frozen=True)
class Host:
    """`ip` and `ip6` are its first addresses. `delay_ms` and `bandwidth_mbps` are of its link."""

    name: str
    node: str
    ip: IPv4Address | None  # None until it has a lease
    mac: str | None  # the controller learns a real host's
    ip6: IPv6Address | None = None
    port: int | None = None
    more_addresses: tuple[IPv4Address | IPv6Address, ...] = ()
    routes: tuple[IPv4Network | IPv6Network, ...] = ()  # it is the gateway for these
    dhcp_server: bool = False
    delay_ms: float | None = None
    bandwidth_mbps: float | None = None

    @property
    def addresses(self) -> tuple[IPv4Address | IPv6Address, ...]:
        return tuple(each for each in (self.ip, self.ip6, *self.more_addresses) if each)

    @property
    def emulated_mac(self) -> str:
        by_name = f"02:01:{zlib.crc32(self.name.encode()).to_bytes(4, 'big').hex(':')}"
        return self.mac or (made_up_mac(self.ip) if self.ip else by_name)


def made_up_mac(ip: IPv4Address) -> str:
    return f"02:00:{ip.packed.hex(':')}"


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
    appliances: tuple[Appliance, ...] = ()
    masked_ports: bool = True
    queue_model: QueueModel = "mm1"
    protection: Protection = "none"
    unchained: Unchained = "forward"
    # It was read as `mn` reads it, so the user may have it running on this machine.
    from_mininet: bool = field(default=False, compare=False)

    @property
    def packet_kbit(self) -> float:
        return self.packet_bytes * 8 / 1000

    @property
    def queued_kbit(self) -> float:
        """A packet stays `queued_kbit / spare Mbit/s` at a link, and `sending_ms` more.

        The mean stay in an M/D/1 queue is half that in an M/M/1 queue plus half the time to send.
        """
        return self.packet_kbit / 2 if self.queue_model == "md1" else self.packet_kbit

    def sending_ms(self, link: Link) -> float:
        return (self.packet_kbit - self.queued_kbit) / link.bandwidth_mbps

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
    def appliance_named(self) -> dict[str, Appliance]:
        return {appliance.name: appliance for appliance in self.appliances}

    @cached_property
    def appliance_types(self) -> frozenset[str]:
        return frozenset(appliance.type for appliance in self.appliances)

    @cached_property
    def switches(self) -> tuple[Node, ...]:
        return tuple(node for node in self.nodes if node.name not in self.appliance_named)

    @cached_property
    def trunks(self) -> tuple[Link, ...]:
        """The links that join two switches."""
        return tuple(link for link in self.links if link.b not in self.appliance_named)

    @cached_property
    def host_named(self) -> dict[str, Host]:
        return {host.name: host for host in self.hosts}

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

    @cached_property
    def neighbours(self) -> dict[str, dict[str, Link]]:
        """By node, its links by their far ends."""
        found: dict[str, dict[str, Link]] = {name: {} for name in self.node_index}
        for (a, b), index in self.link_index.items():
            found[a][b] = self.links[index]
        return found

    @cached_property
    def components(self) -> list[list[str]]:
        """The parts that no link joins, each in the order of a breadth-first walk."""
        neighbours = self.neighbours
        parts: list[list[str]] = []
        seen: set[str] = set()
        for first in (name for name in neighbours if name not in seen):
            parts.append([first])
            seen.add(first)
            for name in parts[-1]:  # it grows
                parts[-1] += [other for other in neighbours[name] if other not in seen]
                seen.update(neighbours[name])
        return parts

    def node(self, name: str) -> Node:
        return self.nodes[self.node_index[name]]

    def link(self, a: str, b: str) -> Link:
        return self.links[self.link_index[a, b]]

    def switching_ms(self, link: Link) -> float:
        """What the switch at the far end adds. Going to an appliance counts with its function."""
        return 0.0 if link.b in self.appliance_named else self.switch_delay_ms

    def require_trunk(self, a: str, b: str) -> None:
        for end, node in (("a", a), ("b", b)):
            self.require_node(node, end)
        if (a, b) not in self.link_index or self.link(a, b) not in self.trunks:
            raise InputError("", f"no link joins the switches {quoted(a)} and {quoted(b)}")

    def require_node(self, name: str, place: str) -> None:
        require_known("node", name, self.node_index, place)
