"""Turns a `NetworkSpec` into a `Network`: the topology, then overrides, then defaults."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from statistics import median
from typing import Any

from topologies.addresses import datapath_text
from topologies.appliances import with_appliances
from topologies.formats import read_topology
from topologies.geography import Place, estimate_places, great_circle_km
from topologies.hosts import build_hosts
from topologies.mininet.reader import read_mininet
from topologies.network import Host, Link, Network, Node, Server, SharedType
from topologies.reading.errors import (
    InputError,
    Problem,
    Tally,
    quoted,
    require_known,
    suggestion,
    warn,
)
from topologies.reading.schema import Schema, require_unique
from topologies.spec import Defaults, HostEntry, HostSpec, NetworkSpec
from topologies.topology import FIBRE_KM_PER_MS, Topology
from topologies.wiring import wiring_of

LINK_FIGURES = ("bandwidth_mbps", "delay_ms")
_SAME_PLACE_KM = 1
# A sweep knows its finished cells by their description, so these are left out at their defaults.
_UNSAID = {"protection": "none", "unchained": "forward", "routes": (), "dhcp_server": False}
_DERIVED = ("left_to_appliances", "from_mininet")
_MININET_DEFAULTS: dict[str, dict[str, float]] = {
    "server": {"cpu": 8},
    "link": {"bandwidth_mbps": 1000, "delay_ms": 0.05},
}


def build_network(spec: NetworkSpec, folder: Path = Path(), *, complete: bool = True) -> Network:
    """A topology file is found from `folder`. Unless `complete`, an unknown figure is NaN."""
    base, defaults = Topology([], []), spec.defaults or Defaults()
    if spec.mininet is not None and spec.topology is not None:
        raise InputError("network.mininet", "goes without network.topology; give one of them")
    if spec.mininet is not None:
        base, defaults = read_mininet(spec.mininet, folder), _mininet_defaults(defaults)
    if spec.topology is not None:
        base = read_topology(spec.topology, "network.topology", folder)
    nodes = _nodes(spec, base, defaults)
    links = _links(spec, base, defaults, nodes)
    if base.imported:
        _estimate(nodes, links)
    if complete:
        _require_figures(links)
    _check_jitter(links)
    shared = tuple(SharedType(**each.model_dump()) for each in spec.shared_instances)
    require_unique([each.type for each in shared], "network.shared_instances", "type")
    is_lab = not spec.mininet and any(node.datapath_id is not None for node in nodes.values())
    network = Network(
        nodes=tuple(nodes.values()),
        links=tuple(link for _, link in links),
        hosts=_hosts(spec, base, nodes),
        duplex=spec.duplex,
        packet_bytes=spec.packet_bytes,
        queue_model=spec.queue_model,
        switch_delay_ms=spec.switch_delay_ms,
        watt_price=spec.watt_price,
        shared_instances=shared,
        masked_ports=not is_lab if spec.masked_ports is None else spec.masked_ports,
        protection=spec.protection,
        unchained=spec.unchained,
        from_mininet=spec.mininet is not None,
    )
    network = with_appliances(network, spec.appliances)
    wiring_of(network)  # refuses a number that is given twice
    if base.imported and len(parts := sorted(network.components, key=len)) > 1:
        sizes = f"{len(parts[-1])} of its {len(network.nodes)} nodes"
        warn("network", f"is in {len(parts)} parts that no link joins; the largest has {sizes}")
    return network


def describe_network(network: Network) -> dict[str, Any]:
    """A `network` section that builds to `network` and needs no catalogue."""

    def plain(items: list[tuple[str, Any]]) -> dict[str, Any]:
        described: dict[str, Any] = {
            key: str(value) if isinstance(value, IPv4Address | IPv6Address) else value
            for key, value in items
            if value not in (None, _UNSAID.get(key)) and key not in _DERIVED
        }
        for address in described.pop("more_addresses", ()):
            key = "ip" if address.version == 4 else "ip6"
            earlier = described[key]
            described[key] = [*([earlier] if isinstance(earlier, str) else earlier), str(address)]
        if "routes" in described:
            described["routes"] = list(map(str, described["routes"]))
        if "datapath_id" in described:
            described["datapath_id"] = datapath_text(int(described["datapath_id"]))
        return described

    return asdict(
        replace(network, nodes=network.switches, links=network.trunks), dict_factory=plain
    )


def _stated(spec: Schema | None) -> dict[str, Any]:
    return {} if spec is None else spec.model_dump(exclude_unset=True)


def _mininet_defaults(given: Defaults) -> Defaults:
    """A `Topo` has no servers and often no figures, and is to work with no scenario."""
    stated = _stated(given)
    merged = {
        key: usual | stated.get(key, {})
        for key, usual in _MININET_DEFAULTS.items()
        if stated.get(key, usual) is not None
    }
    return Defaults.model_validate(merged)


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
                f"no node {quoted(node.name)} in {spec.topology or 'the Mininet topology'}, and no "
                f"link joins it as a new one{suggestion(node.name, known)}",
            )
        _, inherited = entries.get(node.name, ("", {}))
        stated = _stated(node)
        if stated.get("server") is not None:
            stated["server"] = (inherited.get("server") or {}) | stated["server"]
        entries[node.name] = (place, inherited | stated)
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
) -> list[tuple[str, Link]]:
    """Each with its place in the file."""
    origin = "network.mininet" if spec.mininet else "network.topology"
    entries = {frozenset((link["a"], link["b"])): (origin, link) for link in base.links}
    for index, link in enumerate(spec.links):
        place = f"network.links[{index}]"
        require_known("node", link.a, nodes, f"{place}.a")
        require_known("node", link.b, nodes, f"{place}.b")
        if link.a == link.b:
            raise InputError(place, f"joins {quoted(link.a)} to itself")
        ends = frozenset((link.a, link.b))
        earlier, inherited = entries.get(ends, ("", {}))
        if earlier.startswith("network.links"):
            raise InputError(place, f"joins the same nodes as {earlier}; make them one link")
        if inherited and inherited["a"] != link.a and "a_port" in inherited:
            inherited = inherited | {"a_port": inherited["b_port"], "b_port": inherited["a_port"]}
        if link.length_km is not None:
            inherited = {key: value for key, value in inherited.items() if key != "delay_ms"}
        if link.length_km is not None or link.delay_ms is not None:  # it may exceed the new delay
            inherited = {key: value for key, value in inherited.items() if key != "jitter_ms"}
        entries[ends] = (place, inherited | link.model_dump(exclude_unset=True, exclude_none=True))
    fallback = _stated(defaults.link)
    return [(place, _link(entry, fallback, nodes)) for place, entry in entries.values()]


def _link(entry: dict[str, Any], fallback: dict[str, Any], nodes: dict[str, Node]) -> Link:
    figures = dict(entry)
    length_km = figures.pop("length_km", None)
    a, b = _place(nodes[entry["a"]]), _place(nodes[entry["b"]])
    if length_km is None and a and b:
        length_km = great_circle_km(a, b)
    if length_km is not None:
        figures.setdefault("delay_ms", length_km / FIBRE_KM_PER_MS)
    given = {key: value for key, value in fallback.items() if value is not None}
    unknown: dict[str, Any] = dict.fromkeys(LINK_FIGURES, math.nan)
    return Link(**unknown | given | figures)


def _place(node: Node) -> Place | None:
    return None if node.lon is None or node.lat is None else (node.lon, node.lat)


def _estimate(nodes: dict[str, Node], links: list[tuple[str, Link]]) -> None:
    """Place nodes among their neighbours, and so give a delay to the links that have none."""
    known = {name: place for name, node in nodes.items() if (place := _place(node))}
    estimated, tally = estimate_places(known, ((x.a, x.b) for _, x in links)), Tally("network")
    for name, (lon, lat) in estimated.items():
        nodes[name] = replace(nodes[name], lon=lon, lat=lat)
        tally.add("nodes without coordinates are estimated from their neighbours", name)
    delays = [link.delay_ms for _, link in links if not math.isnan(link.delay_ms)]
    usual_ms = median(delays) if delays else math.nan
    for index, (where, link) in enumerate(links):
        a, b = _place(nodes[link.a]), _place(nodes[link.b])
        if math.isnan(link.delay_ms) and a and b:
            # A dead end is estimated onto its neighbour, which says nothing of its link's length.
            length_km = great_circle_km(a, b)
            delay_ms = usual_ms if length_km < _SAME_PLACE_KM else length_km / FIBRE_KM_PER_MS
            links[index] = where, replace(link, delay_ms=delay_ms)
            if not math.isnan(delay_ms):
                advice = "unless you set network.defaults.link.delay_ms"
                tally.add(f"their links' delays are estimates, {advice}", f"{link.a} - {link.b}")
    tally.report()


def _require_figures(links: list[tuple[str, Link]]) -> None:
    problems = []
    for key in LINK_FIGURES:
        if lacking := [(place, link) for place, link in links if math.isnan(getattr(link, key))]:
            place, link = lacking[0]
            others = f", nor have {len(lacking) - 1:,} others" * (len(lacking) > 1)
            cause = f"the link {link.a} - {link.b} has no {key}{others}"
            problems.append(
                Problem(place, f"{cause}; give it one, or set network.defaults.link.{key}")
            )
    if problems:
        raise InputError(*problems[0], problems[1:])


def _check_jitter(links: list[tuple[str, Link]]) -> None:
    for place, link in links:
        if link.jitter_ms is not None and link.jitter_ms > link.delay_ms:
            raise InputError(
                place,
                f"the link {link.a} - {link.b} has a jitter_ms of {link.jitter_ms:g}, more "
                f"than its delay_ms of {link.delay_ms:g}; no frame can arrive before it has left",
            )


def _hosts(spec: NetworkSpec, base: Topology, nodes: dict[str, Node]) -> tuple[Host, ...]:
    if spec.mininet:
        return _mininet_hosts(spec.hosts or (), base, nodes)
    listed = None if spec.hosts is None else _completed(spec.hosts, {})
    if listed is None and base.hosts:
        listed = tuple(HostSpec(**host) for host in base.hosts)
    if listed is None:
        listed = tuple(
            HostSpec.model_construct(name=f"h{number}", node=node)
            for number, node in enumerate(nodes, start=1)
        )
    return build_hosts(listed, nodes)


def _completed(
    entries: Sequence[HostEntry], inherited: Mapping[str, dict[str, Any]]
) -> tuple[HostSpec, ...]:
    hosts = []
    for index, entry in enumerate(entries):
        place = f"network.hosts[{index}]"
        if inherited and entry.node is None:
            require_known("host", entry.name, inherited, f"{place}.name")
        stated = {key: getattr(entry, key) for key in entry.model_fields_set}
        earlier = dict(HostSpec(**inherited[entry.name])) if entry.name in inherited else {}
        if (earlier | stated).get("node") is None:
            raise InputError(f"{place}.node", "is required")
        hosts.append(HostSpec.model_construct(**earlier | stated))
    return tuple(hosts)


def _mininet_hosts(
    entries: Sequence[HostEntry], base: Topology, nodes: dict[str, Node]
) -> tuple[Host, ...]:
    """The scenario's entries override Mininet's hosts by name, and may add others."""
    inherited = {host["name"]: host for host in base.hosts}
    listed, tally = list(_completed(entries, inherited)), Tally("network.mininet")
    named, has_dhcp = {x.name for x in listed}, any(x.dhcp_server for x in listed)
    for name in (name for name in inherited if name not in named):
        if inherited[name]["ip"] or has_dhcp:
            listed.append(HostSpec(**inherited[name]))
        else:
            tally.add("hosts with no address are left out, as no host is a dhcp_server", name)
    tally.report()
    position = {name: index for index, name in enumerate(inherited)}
    hosts = build_hosts(listed, nodes)
    return tuple(sorted(hosts, key=lambda host: position.get(host.name, len(position))))
