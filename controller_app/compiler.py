"""A deployment's flow rules: a pure function of the stored intent.

The first switch classifies a packet and pushes a VLAN tag. A tag means something on one link only
and is swapped at each hop, so a rule matches (in-port, tag) and a revisit is no special case. The
tag is popped before a function. After it, the function's own port identifies the chain, whatever
headers it rewrote.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Network
from itertools import pairwise, product
from math import prod
from typing import Any

from controller_app.deployment import Deployment
from controller_app.rules import (
    IN_PORT,
    IPV4,
    TAG_PRESENT,
    UNTAGGED,
    Action,
    Rule,
    Stage,
    make_rule,
)
from controller_app.traffic import Claim, claims
from placement.match import PROTOCOL_NUMBERS, Match, PortRange
from topologies.network import Host, Network
from topologies.wiring import Wiring

_HOP_PRIORITY = 500
# Each chain priority has a band of rule priorities. Odd ones pick a host among several.
_FIRST_BAND, _BAND = 1000, 8
_REPLY, _FORWARD, _FRAGMENT = 0, 2, 4
# Masks on ports are not in OpenFlow 1.3, though Open vSwitch has them. Small ranges do without.
MOST_LISTED_PORTS = 64


@dataclass(frozen=True)
class _Arrival:
    """Packets at one switch that have yet to be sent on."""

    stage: Stage
    priority: int
    match: dict[str, Any]

    @property
    def tagged(self) -> bool:
        return self.stage == Stage.TRANSIT


def compile_chain(network: Network, wiring: Wiring, deployment: Deployment) -> list[Rule]:
    segments = deployment.placement.segments
    ports = [(instance.inside_port, instance.outside_port) for instance in deployment.instances]
    taken = claims(network, deployment)
    tags = iter(deployment.tags)
    rules = list(
        _direction(network, wiring, [c for c in taken if not c.reply], segments, ports, tags)
    )
    if deployment.chain.symmetric:
        back = [path[::-1] for path in reversed(segments)]
        ports = [(outside, inside) for inside, outside in reversed(ports)]
        rules += _direction(network, wiring, [c for c in taken if c.reply], back, ports, tags)
    return rules


def _direction(
    network: Network,
    wiring: Wiring,
    taken: list[Claim],
    segments: Sequence[tuple[str, ...]],
    ports: list[tuple[int, int]],
    tags: Iterator[int],
) -> Iterator[Rule]:
    arrivals = []
    for claim, host in product(taken, network.hosts_at[segments[0][0]]):
        band = _FIRST_BAND + _BAND * claim.priority
        fields = _address_fields(claim.match) | _untagged_from(wiring.host_port[host.name])
        priority = band + (_REPLY if claim.reply else _FORWARD)
        arrivals += [
            _Arrival(Stage.CLASSIFIER, priority, fields | more)
            for more in _port_fields(claim.match)
        ]
        if claim.match.has_ports:
            # A switch sees a fragment's ports as 0. It might be this chain's, so it may not pass.
            portless = {f"{claim.match.protocol}_src": 0, f"{claim.match.protocol}_dst": 0}
            yield make_rule(claim.node, Stage.CLASSIFIER, band + _FRAGMENT, fields | portless, [])

    for index, path in enumerate(segments):
        for node, onward in pairwise(path):
            tag = TAG_PRESENT | next(tags)
            send = [("set", "vlan_vid", tag), ("output", wiring.link_port[node][onward])]
            for arrival in arrivals:
                actions = send if arrival.tagged else [("push_vlan",), *send]
                yield make_rule(node, arrival.stage, arrival.priority, arrival.match, actions)
            match = {"in_port": wiring.link_port[onward][node], "vlan_vid": tag}
            arrivals = [_Arrival(Stage.TRANSIT, _HOP_PRIORITY, match)]

        node = path[-1]
        for arrival in arrivals:
            pop: list[Action] = [("pop_vlan",)] if arrival.tagged else []
            if index == len(ports):
                yield from _deliveries(wiring, network.hosts_at[node], arrival, pop)
            else:
                actions = [*pop, ("output", ports[index][0])]
                yield make_rule(node, arrival.stage, arrival.priority, arrival.match, actions)
        if index < len(ports):
            arrivals = [_Arrival(Stage.RETURN, _HOP_PRIORITY, _untagged_from(ports[index][1]))]


def _deliveries(
    wiring: Wiring, hosts: list[Host], arrival: _Arrival, pop: list[Action]
) -> Iterator[Rule]:
    """To the host that is addressed, and failing that to the first, as a gateway."""

    def deliver(host: Host, priority: int, match: dict[str, Any]) -> Rule:
        port = wiring.host_port[host.name]
        output = ("output", IN_PORT if port == match["in_port"] else port)
        actions = [*pop, ("set", "eth_dst", host.mac), output]
        return make_rule(host.node, arrival.stage, priority, match, actions)

    yield deliver(hosts[0], arrival.priority, arrival.match)
    matched = IPv4Network(arrival.match.get("ipv4_dst", "0.0.0.0/0"))
    for host in hosts[1:]:
        if host.ip in matched:
            addressed = arrival.match | {"eth_type": IPV4, "ipv4_dst": str(host.ip)}
            yield deliver(host, arrival.priority + 1, addressed)


def _untagged_from(port: int) -> dict[str, Any]:
    return {"in_port": port, "vlan_vid": UNTAGGED}


def _address_fields(match: Match) -> dict[str, Any]:
    fields: dict[str, Any] = {"eth_type": IPV4}
    for name, prefix in (("ipv4_src", match.src), ("ipv4_dst", match.dst)):
        if prefix is not None and prefix.prefixlen > 0:
            address = str(prefix.network_address)
            fields[name] = address if prefix.prefixlen == 32 else (address, str(prefix.netmask))
    if match.protocol is not None:
        fields["ip_proto"] = PROTOCOL_NUMBERS[match.protocol]
    if match.dscp is not None:
        fields["ip_dscp"] = match.dscp
    return fields


def _port_fields(match: Match) -> list[dict[str, Any]]:
    ranges = {
        f"{match.protocol}_{end}": ports
        for end, ports in (("src", match.src_port), ("dst", match.dst_port))
        if ports is not None
    }
    combinations = prod(ports.last - ports.first + 1 for ports in ranges.values())
    choices = [
        list(
            range(ports.first, ports.last + 1)
            if combinations <= MOST_LISTED_PORTS
            else _masked(ports)
        )
        for ports in ranges.values()
    ]
    return [dict(zip(ranges, values, strict=True)) for values in product(*choices)]


def _masked(ports: PortRange) -> Iterator[int | tuple[int, int]]:
    """Cover a range with aligned blocks."""
    first = ports.first
    while first <= ports.last:
        size = first & -first or 0x8000
        while first + size - 1 > ports.last:
            size //= 2
        yield first if size == 1 else (first, 0x10000 - size)
        first += size
