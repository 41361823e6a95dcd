"""The rules that every format is read by: names, coordinates, units, and one link for two nodes."""

import math
from collections import defaultdict
from ipaddress import IPv4Interface
from numbers import Real
from typing import Any

from topologies.formats.source import Attributes, Edge, Source
from topologies.reading.errors import InputError, Tally, quoted
from topologies.reading.headings import Role, Vocabulary
from topologies.reading.schema import LARGEST_FIGURE, validate
from topologies.reading.units import KINDS, LENGTH, PLAIN, RATE, TIME, has_unit, read_quantity
from topologies.spec import HostSpec, LinkFigures
from topologies.topology import FIBRE_KM_PER_MS, Topology, tidy, unique_names

LINK_ROLES = {
    "bandwidth_mbps": Role(
        "bandwidth bw capacity cap speed rate linkcapacity linkspeedraw linkfwdcap", RATE
    ),
    "delay_ms": Role("delay delays latency propagationdelay linkdelay", TIME),
    "length_km": Role("length distance dist linklength", LENGTH),
    "price": Role("price", PLAIN),
}
_LINKS = Vocabulary(LINK_ROLES | {"back_mbps": Role("linkbkwdcap", RATE)})
_NODES = Vocabulary(
    {
        "label": Role("label name"),
        "lon": Role("longitude lon lng long", PLAIN),
        "lat": Role("latitude lat", PLAIN),
        "x": Role("x", PLAIN),
        "y": Role("y", PLAIN),
        "cpu": Role("cpu cores", PLAIN),
        "memory_gb": Role("memory", KINDS["gb"]),
        "unread": Role("nodecap ram gpu"),
    }
)
_NETEM = {
    "loss": ("loss", "%"),
    "jitter": ("jitter_ms", ""),
    "max_queue_size": ("buffer_packets", ""),
}
_SIGNED = ("lon", "lat", "x", "y")
_ZOO_UNITS = {"LinkSpeedRaw": "bit/s"}

_Figures = dict[str, Any]


def interpret(source: Source) -> Topology:
    tally = Tally(source.origin)
    figures = {
        key: _read(_with_axes(found), _NODES, f"{source.origin}, node {quoted(key)}", tally)
        for key, found in source.nodes.items()
    }
    names = _names(figures, tally)
    switches = {key: found for key, found in figures.items() if key not in source.hosts}
    if not switches:
        raise InputError(source.origin, "has no switches" if figures else "has no nodes")
    for edge in source.edges:
        for end in (edge.a, edge.b):
            source.require_node(end, edge.place, "a link")
    for demand in source.demands:
        for end in (demand.source, demand.destination):
            source.require_node(end, source.origin, f"demand {quoted(demand.name)}")
    topology = Topology(
        nodes=_nodes(switches, names, tally),
        links=_links(source, names, tally),
        hosts=_hosts(source, names, tally),
        demands=[
            d._replace(source=names[d.source], destination=names[d.destination])
            for d in source.demands
        ],
        demands_have_unit=source.demands_have_unit,
        links_read=len(source.edges),
        imported=True,
    )
    tally.report()
    return topology


def _with_axes(attributes: Attributes) -> Attributes:
    """A `pos` does not say that it is in degrees, so it is only for drawing."""
    try:
        pos = attributes["pos"]
        x, y = pos.split(",") if isinstance(pos, str) else pos
    except (KeyError, TypeError, ValueError):
        return attributes
    return {"x": x, "y": y, **attributes}


def _read(attributes: Attributes, vocabulary: Vocabulary, place: str, tally: Tally) -> _Figures:
    """Each known attribute under its key in a scenario, and in that key's unit."""
    chosen: dict[str, tuple[int, str, str, Any]] = {}
    for name, value in attributes.items():
        try:
            heading = vocabulary.read(str(name))
        except ValueError as error:
            raise InputError(place, str(error)) from None
        blank = value is None or (isinstance(value, str) and not value.strip())
        if heading and not blank and heading.rank < chosen.get(heading.key, (math.inf,))[0]:
            chosen[heading.key] = heading.rank, str(name), _ZOO_UNITS.get(name, heading.unit), value
    figures = {}
    for key, (_, name, unit, value) in chosen.items():
        kind = vocabulary.roles[key].kind
        if kind is None:
            figures[key] = value
            continue
        if isinstance(value, Real) and not isinstance(value, bool):
            value = str(value)
        if str(value).lower() == "nan":  # a data frame's empty cell
            continue
        try:
            figures[key] = figure = read_quantity(str(value), kind, unit=unit, decimal=".")
            if abs(figure) > LARGEST_FIGURE or (figure < 0 and key not in _SIGNED):
                raise ValueError(f"should be from 0 to {LARGEST_FIGURE:g}, not {quoted(value)}")
        except ValueError as error:
            raise InputError(place, f"{quoted(name)} {error}") from None
        if kind.unit and figure and not unit and not has_unit(str(value)):
            tally.add(f"{quoted(name)} has no unit, and is read as {kind.unit}")
    return figures


def _names(figures: dict[str, _Figures], tally: Tally) -> dict[str, str]:
    """The Topology Zoo writes `None` for a node that it has no name for."""
    labels = {key: tidy(found.get("label", key)) for key, found in figures.items()}
    names = unique_names({key: "" if label == "None" else label for key, label in labels.items()})
    for key, name in names.items():
        if name != labels[key]:
            tally.add("nodes whose label is missing or repeated get their id added", name)
    return names


def _nodes(figures: dict[str, _Figures], names: dict[str, str], tally: Tally) -> list[_Figures]:
    placed = [found for found in figures.values() if "lon" in found and "lat" in found]
    degrees = all(-180 <= found["lon"] <= 360 and abs(found["lat"]) <= 90 for found in placed)
    if not degrees:
        tally.add("longitudes and latitudes are out of range, so all are taken for pixels")
    nodes = []
    for key, found in figures.items():
        node: _Figures = {"name": names[key]}
        if "x" in found and "y" in found:
            node |= {"x": found["x"], "y": found["y"]}
        if "lon" in found and "lat" in found:
            node |= zip(
                ("lon", "lat") if degrees else "xy", (found["lon"], found["lat"]), strict=True
            )
        if "cpu" in found:
            server = {name: found[name] for name in ("cpu", "memory_gb") if name in found}
            node["server"] = server if found["cpu"] else None
        if "unread" in found:
            tally.add("NodeCap, ram and gpu have no known unit, and are not read")
        nodes.append(node)
    return nodes


def _links(source: Source, names: dict[str, str], tally: Tally) -> list[_Figures]:
    ways: dict[frozenset[str], dict[tuple[str, str], list[_Figures]]] = defaultdict(dict)
    for edge in source.edges:
        a, b = names[edge.a], names[edge.b]
        if a == b:
            tally.add("links from a node to itself are dropped", a)
        elif edge.a not in source.hosts and edge.b not in source.hosts:
            place = f"{edge.place}, link {a} - {b}"
            both = ways[frozenset((a, b))]
            way = (b, a) if (b, a) in both and not source.directed else (a, b)
            figures = _read(edge.attributes, _LINKS, place, tally)
            if source.has_netem:
                figures |= _netem(edge, figures.get("delay_ms", 0), tally)
            both.setdefault(way, []).append(figures)
    # In the nodes' order, so that a network is the same whichever program saved it.
    position = {name: index for index, name in enumerate(names.values())}
    links = []
    for both in (ways[ends] for ends in sorted(ways, key=lambda e: sorted(position[n] for n in e))):
        (a, b), *_ = both
        merged = [_merged(parallel, f"{a} - {b}", tally) for parallel in both.values()]
        link = _slowest(merged)
        if rates := [each["bandwidth_mbps"] for each in merged if "bandwidth_mbps" in each]:
            link["bandwidth_mbps"] = min(rates)
        if source.directed and len(merged) == 1:
            tally.add("links that go one way are made to go both", f"{a} - {b}")
        elif source.directed:
            tally.add("links given once each way become one, with the worse figures", f"{a} - {b}")
        links.append({"a": a, "b": b} | link)
    return links


def _netem(edge: Edge, delay_ms: float, tally: Tally) -> _Figures:
    """What only the testbed uses, so a figure that is unfit does not stop the reading."""
    figures: _Figures = {}
    for name, (key, unit) in _NETEM.items():
        if not (value := edge.attributes.get(name)):
            continue
        text = f"{str(value).rstrip('% ')}{unit}"
        try:
            figure = getattr(validate(LinkFigures, {key: text}), key)
        except InputError:
            tally.add(f"an unfit {name} is not read", f"{edge.a} - {edge.b}")
            continue
        if key == "jitter_ms" and figure > delay_ms:
            tally.add("a jitter above the link's delay is not read", f"{edge.a} - {edge.b}")
        else:
            figures[key] = figure
    return figures


def _merged(parallel: list[_Figures], name: str, tally: Tally) -> _Figures:
    rates = []
    for each in parallel:
        stated = [each[key] for key in ("bandwidth_mbps", "back_mbps") if key in each]
        if 0 in stated:
            tally.add("a capacity of 0 is taken as unknown", name)
        if any(stated):
            rates.append(min(filter(None, stated)))
    for _ in parallel[1:]:
        tally.add("parallel links are merged, with capacities added and the longest delay", name)
    if 0 < len(rates) < len(parallel):
        tally.add("merged links count only the capacities that are known", name)
    return _slowest(parallel) | (
        {"bandwidth_mbps": min(sum(rates), LARGEST_FIGURE)} if rates else {}
    )


def _slowest(links: list[_Figures]) -> _Figures:
    """Traffic uses them all, so a bound must hold on the slowest."""
    delays = [
        each["delay_ms"] if "delay_ms" in each else each["length_km"] / FIBRE_KM_PER_MS
        for each in links
        if "delay_ms" in each or "length_km" in each
    ]
    listed = {
        key: [each[key] for each in links if key in each]
        for key in ("price", "loss", "jitter_ms", "buffer_packets")
    }
    return {key: max(found) for key, found in ({"delay_ms": delays} | listed).items() if found}


def _host_link(edge: Edge, host: str, tally: Tally) -> _Figures:
    """Only a chain that names the host uses these, so unfit ones do not stop the reading."""
    if any(edge.attributes.get(name) for name in _NETEM):
        tally.add("the loss, jitter and queue size of a host's own link are not read", host)
    try:
        figures = _read(edge.attributes, _LINKS, "", tally)
    except InputError as error:
        tally.add(f"the figures of a host's own link are not read: {error}", host)
        return {}
    return {key: figures[key] for key in ("delay_ms", "bandwidth_mbps") if figures.get(key)}


def _hosts(source: Source, names: dict[str, str], tally: Tally) -> list[_Figures]:
    homes: dict[str, _Figures] = {}
    for edge in source.edges if source.hosts else ():
        host, node = (edge.a, edge.b) if edge.a in source.hosts else (edge.b, edge.a)
        if host in source.hosts and (node in source.hosts or host in homes):
            tally.add("a host has one link, to a switch, so others are dropped", names[host])
        elif host in source.hosts:
            homes[host] = {"node": names[node]} | _host_link(edge, names[host], tally)
    hosts: list[_Figures] = []
    taken = set()
    for key in (key for key in source.nodes if key in source.hosts):
        if key not in homes:
            tally.add("hosts on no switch are dropped", names[key])
            continue
        host_entry = {"name": names[key]} | homes[key]
        if stated := source.nodes[key].get("ip"):
            try:
                (ip,) = (
                    validate(HostSpec, host_entry | {"ip": IPv4Interface(str(stated)).ip}).ip or ()
                )
            except ValueError:
                ip = None
            if ip is None or ip in taken:
                tally.add("hosts whose address is unfit or repeated get another", names[key])
            else:
                taken.add(ip)
                host_entry["ip"] = str(ip)
        hosts.append(host_entry)
    return hosts
