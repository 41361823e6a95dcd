"""Turns a `NetworkSpec` into a `Network`: the topology, then overrides, then defaults."""

import math
from dataclasses import asdict, replace
from ipaddress import IPv4Address, IPv6Address
from itertools import count
from typing import Any

from topologies.addresses import datapath_text
from topologies.appliances import with_appliances
from topologies.catalogue import Topology
from topologies.errors import InputError, quoted, suggestion
from topologies.generators import named_topology
from topologies.network import Host, Link, Network, Node, Server, SharedType
from topologies.schema import Schema, require_unique
from topologies.spec import Defaults, HostSpec, NetworkSpec
from topologies.wiring import wiring_of

FIBRE_KM_PER_MS = 200
_EARTH_RADIUS_KM = 6371
_FIRST_HOST_ADDRESS = IPv4Address("10.0.0.1")


def build_network(spec: NetworkSpec) -> Network:
    base = Topology([], [])
    if spec.topology is not None:
        base = named_topology(spec.topology, "network.topology")
    defaults = spec.defaults or Defaults()
    nodes = _nodes(spec, base, defaults)
    shared = tuple(SharedType(**each.model_dump()) for each in spec.shared_instances)
    require_unique([each.type for each in shared], "network.shared_instances", "type")
    is_lab = any(node.datapath_id is not None for node in nodes.values())
    network = Network(
        nodes=tuple(nodes.values()),
        links=_links(spec, base, defaults, nodes),
        hosts=_hosts(spec, nodes),
        duplex=spec.duplex,
        packet_bytes=spec.packet_bytes,
        switch_delay_ms=spec.switch_delay_ms,
        watt_price=spec.watt_price,
        shared_instances=shared,
        masked_ports=not is_lab if spec.masked_ports is None else spec.masked_ports,
    )
    network = with_appliances(network, spec.appliances)
    wiring_of(network)  # refuses a number that is given twice
    return network


def describe_network(network: Network) -> dict[str, Any]:
    """A `network` section that builds to `network` and needs no catalogue."""

    def plain(items: list[tuple[str, Any]]) -> dict[str, Any]:
        described = {
            key: str(value) if isinstance(value, IPv4Address | IPv6Address) else value
            for key, value in items
            if value is not None and key != "left_to_appliances"
        }
        if "datapath_id" in described:
            described["datapath_id"] = datapath_text(int(described["datapath_id"]))
        return described

    return asdict(
        replace(network, nodes=network.switches, links=network.trunks), dict_factory=plain
    )


def _stated(spec: Schema | None) -> dict[str, Any]:
    return {} if spec is None else spec.model_dump(exclude_unset=True)


def _nodes(spec: NetworkSpec, base: Topology, defaults: Defaults) -> dict[str, Node]:
    require_unique([node.name for node in spec.nodes], "network.nodes")
    entries = {node["name"]: ("network.defaults", node) for node in base.nodes}
    known = set(entries)
    linked = {end for link in spec.links for end in (link.a, link.b)}
    for index, node in enumerate(spec.nodes):
        place = f"network.nodes[{index}]"
        if known and node.name not in known and node.name not in linked:
            raise InputError(
                f"{place}.name",
                f"no node {quoted(node.name)} in {spec.topology}, and no link joins it as a new "
                f"one{suggestion(node.name, known)}",
            )
        _, inherited = entries.get(node.name, ("", {}))
        entries[node.name] = (place, inherited | _stated(node))
    if not entries:
        raise InputError("network", "has no nodes; give `topology`, or `nodes` and `links`")
    return {
        name: replace(Node(**entry), server=_server(entry, defaults, place))
        for name, (place, entry) in entries.items()
    }


def _server(node: dict[str, Any], defaults: Defaults, place: str) -> Server | None:
    if "server" not in node:
        if defaults.server is None:
            return None
        place = "network.defaults"
    elif node["server"] is None:
        return None
    figures = _stated(defaults.server) | node.get("server", {})
    if figures.get("cpu") is None:
        raise InputError(f"{place}.server.cpu", "is required")
    return Server(**figures)


def _links(
    spec: NetworkSpec, base: Topology, defaults: Defaults, nodes: dict[str, Node]
) -> tuple[Link, ...]:
    entries = {frozenset((link["a"], link["b"])): ("network.topology", link) for link in base.links}
    for index, link in enumerate(spec.links):
        place = f"network.links[{index}]"
        _require_node(link.a, nodes, f"{place}.a")
        _require_node(link.b, nodes, f"{place}.b")
        if link.a == link.b:
            raise InputError(place, f"joins {quoted(link.a)} to itself")
        ends = frozenset((link.a, link.b))
        earlier, inherited = entries.get(ends, ("", {}))
        if earlier.startswith("network.links"):
            raise InputError(place, f"joins the same nodes as {earlier}; make them one link")
        entries[ends] = (place, inherited | link.model_dump(exclude_unset=True, exclude_none=True))
    fallback = _stated(defaults.link)
    return tuple(_link(entry, fallback, nodes, place) for place, entry in entries.values())


def _link(
    entry: dict[str, Any], fallback: dict[str, Any], nodes: dict[str, Node], place: str
) -> Link:
    figures = dict(entry)
    length_km = figures.pop("length_km", None)
    if length_km is None:
        length_km = _great_circle_km(nodes[entry["a"]], nodes[entry["b"]])
    if length_km is not None:
        figures.setdefault("delay_ms", length_km / FIBRE_KM_PER_MS)
    figures = fallback | figures
    for key in ("bandwidth_mbps", "delay_ms"):
        if figures.get(key) is None:
            raise InputError(
                place,
                f"the link {entry['a']} - {entry['b']} has no {key}; "
                f"give it one, or set network.defaults.link.{key}",
            )
    return Link(**figures)


def _great_circle_km(a: Node, b: Node) -> float | None:
    if a.lon is None or a.lat is None or b.lon is None or b.lat is None:
        return None
    lon_a, lat_a, lon_b, lat_b = map(math.radians, (a.lon, a.lat, b.lon, b.lat))
    haversine = (
        math.sin((lat_b - lat_a) / 2) ** 2
        + math.cos(lat_a) * math.cos(lat_b) * math.sin((lon_b - lon_a) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1, math.sqrt(haversine)))


def _hosts(spec: NetworkSpec, nodes: dict[str, Node]) -> tuple[Host, ...]:
    listed = spec.hosts
    if listed is None:
        listed = tuple(
            HostSpec.model_construct(name=f"h{number}", node=node)
            for number, node in enumerate(nodes, start=1)
        )
    taken = {host.ip for host in listed}
    free = (ip for offset in count() if (ip := _FIRST_HOST_ADDRESS + offset) not in taken)
    hosts = []
    for index, host in enumerate(listed):
        _require_node(host.node, nodes, f"network.hosts[{index}].node")
        ip = host.ip or next(free)
        mac = host.mac or f"02:00:{ip.packed.hex(':')}"
        hosts.append(Host(host.name, host.node, ip, mac, host.ip6, host.port))
    for key in ("name", "ip", "ip6", "mac"):
        values = [str(getattr(host, key) or index) for index, host in enumerate(hosts)]
        require_unique(values, "network.hosts", key)
    return tuple(hosts)


def _require_node(name: str, nodes: dict[str, Node], place: str) -> None:
    if name not in nodes:
        raise InputError(place, f"no node {quoted(name)}{suggestion(name, nodes)}")
