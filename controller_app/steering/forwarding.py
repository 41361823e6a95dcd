"""Plain forwarding for the traffic that no chain claims. Nothing is ever flooded.

IP, ARP and neighbour discovery all follow the least-delay path to the host that they name, so hosts
reach each other on any looped topology, and go on doing so while the controller is away. All else
is dropped.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx

from controller_app.openflow.headers import Fields, prefix_fields
from controller_app.openflow.rules import (
    ADVERTISEMENT,
    ARP,
    ARP_REQUEST,
    CONTROLLER_PORT,
    IN_PORT,
    IPV6,
    LLDP,
    PLAIN_TABLE,
    SOLICITATION,
    UNTAGGED,
    Action,
    Rule,
    Stage,
    make_rule,
)
from controller_app.steering.classifiers import host_prefix
from controller_app.steering.health import Faults
from controller_app.steering.protection import leaving
from placement.model.match import ICMPV6
from topologies.network import Host, Network
from topologies.wiring import Wiring

_PRIORITY = 100
_ABOVE_CHAINS = 20_000
# A switch that seems dead may still forward, so it stays as a last resort.
_LAST_RESORT_MS = 1e13
# A switch sends LLDP from the first of these straight back, from the second. That shows that it
# forwards, even while it has no controller.
REFLECTED_MAC, LLDP_MAC = "02:5f:c0:00:00:05", "02:5f:c0:00:00:03"

ARP_REQUESTS: Fields = {"eth_type": ARP, "arp_op": ARP_REQUEST}
SOLICITATIONS: Fields = {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICITATION}
_ADVERTISEMENTS = SOLICITATIONS | {"icmpv6_type": ADVERTISEMENT}
_TO_CONTROLLER = (("output", CONTROLLER_PORT),)


class Route(NamedTuple):
    """Owns the rules at `node` for the hosts at `destination`, or else those that never change."""

    node: str
    destination: str | None


def trap(node: str, match: Fields) -> Rule:
    """Sends these frames to the controller, whatever else would match them."""
    return make_rule(node, Stage.TRANSIT, _ABOVE_CHAINS, match, _TO_CONTROLLER)


def lldp_trap(node: str) -> Rule:
    return trap(node, {"eth_type": LLDP})


def probe_trap(node: str) -> Rule:
    """For the answers to `neighbours.probe`."""
    return _send(node, _PRIORITY, {"eth_type": ARP, "arp_tpa": "0.0.0.0"}, _TO_CONTROLLER)


Wave = list[tuple[Route, list[Rule]]]


class PlainForwarding:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._has_ipv6 = any(host.ip6 for host in network.hosts)
        self._avoided: tuple[frozenset[int], frozenset[str]] | None = None
        self._next_hops: dict[str, dict[str, str]] = {}  # by destination and node
        self._given: dict[str, dict[str, str | None]] = {}  # next hops by node and destination
        self._between: dict[tuple[str, str], list[Rule]] = {}

    def readdress(self, network: Network, nodes: Collection[str]) -> Wave:
        """The rules that follow from new MAC addresses of the hosts at `nodes`."""
        self._network, self._between = network, {}
        return [
            (Route(node, None), list(self._fixed(node))) if node == at else self._route(node, at)
            for node in self._given
            for at in nodes
        ]

    def changes(self, nodes: Collection[str], faults: Faults) -> list[Wave]:
        """First all rules of the `nodes` that are new here, and then those that `faults` change.

        A switch whose old route still works turns to its new next hop only in a wave after those
        further along, so that no packet loops or is turned back.
        """
        waves: list[Wave] = [[]]
        avoided = frozenset(faults.links), faults.dead
        if avoided != self._avoided:
            self._avoided, self._next_hops = avoided, self._trees(faults)
            self._between = {}
            for destination, tree in self._next_hops.items():
                turning = {
                    node
                    for node, given in self._given.items()
                    if given.get(destination) != tree.get(node)
                }
                cut_off = {node for node in turning if self._is_cut(node, destination, faults)}
                for node in turning:
                    ahead = turning.intersection(self._path(node, destination))
                    turns = 1 if node in cut_off else len(ahead)
                    waves += [[] for _ in range(turns + 1 - len(waves))]
                    waves[turns].append(self._route(node, destination))
        for node in [node for node in nodes if node not in self._given]:
            self._given[node] = {}
            waves[0].append((Route(node, None), list(self._fixed(node))))
            waves[0] += (self._route(node, each) for each in self._next_hops if each != node)
        return waves

    def between(self, one: str, other: str) -> list[Rule]:
        """The rules by which the hosts at two nodes find and answer each other. For any thread."""
        known = self._between
        if (one, other) not in known:
            known[one, other] = list(self._both_ways(one, other))
        return known[one, other]

    def _both_ways(self, one: str, other: str) -> Iterator[Rule]:
        ports = self._wiring.link_port
        for source, destination in ((one, other), (other, one)):
            hosts, path = self._network.hosts_at[destination], self._path(source, destination)
            for host in self._network.hosts_at[source]:
                yield _entering(source, self._wiring.host_port[host.name])
            for node, onward in pairwise(path):
                for host in hosts:
                    yield from _towards(node, host, leaving(self._network, ports[node][onward]))
                yield _entering(onward, ports[onward][node])
            for host in hosts:
                yield from self._delivering(host)

    def _path(self, node: str, destination: str) -> list[str]:
        tree, path = self._next_hops.get(destination, {}), [node]
        while path[-1] in tree:
            path.append(tree[path[-1]])
        return path

    def _is_cut(self, node: str, destination: str, faults: Faults) -> bool:
        """Whether the route that was given has a link that is down, with no detour."""
        while node in self._given and (onward := self._given[node].get(destination)):
            index, node = self._network.link_index[node, onward], onward
            if index in faults.links and index not in faults.detoured:
                return True
        return False

    def _route(self, node: str, destination: str) -> tuple[Route, list[Rule]]:
        onward = self._given[node][destination] = self._next_hops[destination].get(node)
        if onward is None:
            return Route(node, destination), []
        actions = leaving(self._network, self._wiring.link_port[node][onward])
        hosts = self._network.hosts_at[destination]
        return Route(node, destination), [r for h in hosts for r in _towards(node, h, actions)]

    def _delivering(self, host: Host) -> Iterator[Rule]:
        return _towards(host.node, host, [("output", self._wiring.host_port[host.name])])

    def _fixed(self, node: str) -> Iterator[Rule]:
        wiring = self._wiring
        hosts = {wiring.host_port[host.name]: host for host in self._network.hosts_at[node]}
        yield lldp_trap(node)
        back: list[Action] = [("set", "eth_src", LLDP_MAC), ("output", IN_PORT)]
        reflected = {"eth_type": LLDP, "eth_src": REFLECTED_MAC}
        yield make_rule(node, Stage.TRANSIT, _ABOVE_CHAINS + 1, reflected, back)
        for port in (*hosts, *wiring.link_port[node].values()):
            yield _entering(node, port)
            # Like ARP, neighbour discovery is no chain's traffic.
            for kind in (
                (SOLICITATIONS, _ADVERTISEMENTS) if self._has_ipv6 and port in hosts else ()
            ):
                yield _entering(node, port, kind)
        for host in hosts.values():
            yield from self._delivering(host)
        if hosts:
            yield probe_trap(node)
        # An address that is no host's may still be a chain's: see `neighbours`.
        for question in (ARP_REQUESTS, SOLICITATIONS)[: 1 + self._has_ipv6]:
            yield _send(node, _PRIORITY - 1, question, _TO_CONTROLLER)
            for port in routed_ports(self._network, node):
                yield trap(node, question | {"in_port": port})

    def _trees(self, faults: Faults) -> dict[str, dict[str, str]]:
        """One tree for each destination, so that ties cannot make a loop."""
        network, dead = self._network, faults.dead

        def delay_ms(a: str, b: str, link: dict[str, Any]) -> float | None:
            if network.link_index[a, b] in faults.links:
                return None
            return float(link["delay_ms"]) + _LAST_RESORT_MS * (a in dead)

        trees = {}
        for destination in {host.node for host in network.hosts}:
            paths = nx.single_source_dijkstra_path(network.graph, destination, weight=delay_ms)
            trees[destination] = {node: path[-2] for node, path in paths.items() if len(path) > 1}
        return trees


def routed_ports(network: Network, node: str) -> list[int]:
    """Those of appliances that route, and so ask for their next hop's address."""
    return [
        port
        for appliance in network.appliances
        if appliance.node == node and (appliance.inside_mac or appliance.outside_mac)
        for port in (appliance.inside_port, appliance.outside_port)
    ]


def _entering(node: str, port: int, kind: Fields | None = None) -> Rule:
    match = {"in_port": port, "vlan_vid": UNTAGGED} | (kind or {})
    priority = _ABOVE_CHAINS if kind else _PRIORITY
    return make_rule(node, Stage.PLAIN, priority, match, [("goto", PLAIN_TABLE)])


def _towards(node: str, host: Host, onward: Sequence[Action]) -> Iterator[Rule]:
    for address in host.addresses:
        yield _send(node, _PRIORITY, prefix_fields("dst", host_prefix(address)), onward)
    yield _send(node, _PRIORITY, {"eth_type": ARP, "arp_tpa": str(host.ip)}, onward)
    if host.ip6 is not None:
        yield _send(node, _PRIORITY + 1, SOLICITATIONS | {"ipv6_nd_target": str(host.ip6)}, onward)
    if host.ip6 is not None and host.mac is not None:
        # The answer may go to a link-local address, which the file does not have.
        yield _send(node, _PRIORITY + 1, _ADVERTISEMENTS | {"eth_dst": host.mac}, onward)


def _send(node: str, priority: int, match: Fields, actions: Sequence[Action]) -> Rule:
    return make_rule(node, Stage.TRANSIT, priority, match, actions, PLAIN_TABLE)
