"""Fits Mininet's nodes and links to a `Topology`: one link for two switches, and one for a host."""

from dataclasses import replace
from typing import Any

from topologies.formats.interpretation import interpret
from topologies.formats.miniedit import link_figures
from topologies.formats.source import Source
from topologies.reading.errors import InputError, Tally, quoted, warn
from topologies.reading.schema import Schema, validate
from topologies.spec import HostSpec, LinkSpec
from topologies.topology import Topology

_End = dict[str, Any]


def topology_of(described: dict[str, Any], place: str) -> Topology:
    """`described` is what `script` prints."""
    switches, hosts = described["switches"], described["hosts"]
    _check_datapath_ids(switches, place)
    source = Source(place, hosts={host["name"] for host in hosts}, has_netem=True)
    for node in (*switches, *hosts):
        source.add_node(node["name"], {})
    links = _usable(described["links"], source)
    for a, b in links:
        source.add_edge(a["node"], b["node"], _figures(a) | _figures(b))
    topology = interpret(source)
    ends = {(a["node"], b["node"]): a for link in links for a, b in (link, link[::-1])}
    stated = {node["name"]: node for node in (*switches, *hosts)}
    if odd := [x["name"] for x in (*topology.nodes, *topology.hosts) if x["name"] not in stated]:
        raise InputError(place, f"the name of the node {quoted(odd[0])} is no plain text")

    def checked(schema: type[Schema], entry: dict[str, Any], what: str) -> dict[str, Any]:
        try:
            validate(schema, entry)
        except InputError as error:
            raise InputError(place, f"{what}: {error}") from None
        return entry

    def trunk(link: dict[str, Any]) -> dict[str, Any]:
        a, b = link["a"], link["b"]
        ports = {"a_port": ends[a, b]["port"], "b_port": ends[b, a]["port"]}
        return checked(LinkSpec, link | ports, f"the link {a} - {b}")

    def host(entry: dict[str, Any]) -> dict[str, Any]:
        name, node = entry["name"], entry["node"]
        ip, mac = (stated[name][key] or ends[name, node][key] for key in ("ip", "mac"))
        ip = str(ip or "0.0.0.0").partition("/")[0]
        own = {"ip": None if ip == "0.0.0.0" else ip, "mac": mac, "port": ends[node, name]["port"]}
        return checked(HostSpec, entry | own, f"the host {name}")

    attached = [host(entry) for entry in topology.hosts]
    _require_own_addresses(attached, place)
    trunks = [trunk(link) for link in topology.links]
    return replace(topology, nodes=switches, links=trunks, hosts=attached)


def _require_own_addresses(hosts: list[dict[str, Any]], place: str) -> None:
    owners: dict[str, str] = {}
    for host in hosts:
        for address in filter(None, (host["ip"], host["mac"])):
            if (first := owners.setdefault(address, host["name"])) != host["name"]:
                raise InputError(
                    place, f"{first} and {host['name']} both get the address {address}"
                )


def _check_datapath_ids(switches: list[dict[str, Any]], place: str) -> None:
    owners: dict[int, str] = {}
    for switch in switches:
        name, number = switch["name"], switch["datapath_id"]
        if owners.setdefault(number, name) != name:
            cause = f"Mininet gives {owners[number]} and {name} the same datapath id, {number}"
            raise InputError(place, f'{cause}; give one another, as in addSwitch(..., dpid="1a")')
        if number == 0:
            cause = f"{name} has the datapath id 0, for which Open vSwitch takes a random one"
            warn(place, f"{cause}; give it a dpid, or the controller will not know it in Mininet")


def _usable(links: list[list[_End]], source: Source) -> list[list[_End]]:
    """Of several, the one on the lowest port, which is where Mininet puts a host's address."""
    tally = Tally(source.origin)
    chosen: dict[frozenset[str], list[_End]] = {}
    for link in links:
        for end in link:
            source.require_node(end["node"], source.origin, "a link")
            if not isinstance(end["port"], int):
                cause = f"a port of {end['node']} should be a number, not {quoted(end['port'])}"
                raise InputError(source.origin, cause)
        ends = sorted(link, key=lambda end: (end["node"] not in source.hosts, end["node"]))
        a, b = (end["node"] for end in ends)
        if b in source.hosts:
            tally.add("links between two hosts are not used", f"{a} - {b}")
            continue
        key = frozenset([a] if a in source.hosts else [a, b])
        if key in chosen and a in source.hosts:
            tally.add("of a host's links to switches, only the first is used", a)
        elif key in chosen:
            tally.add("of parallel links, only the first is used", f"{a} - {b}")
        if key not in chosen or ends[0]["port"] < chosen[key][0]["port"]:
            chosen[key] = ends
    tally.report()
    return list(chosen.values())


def _figures(end: _End) -> dict[str, Any]:
    """Mininet hands a time to `tc`, which takes a bare number for microseconds."""
    return {
        key: f"{value}us" if key in ("delay", "jitter") and str(value)[-1:].isdigit() else value
        for key, value in link_figures(end).items()
        if value is not None
    }
