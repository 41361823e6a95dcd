"""Plain forwarding for the traffic that no chain claims. Nothing is ever flooded.

IP, ARP and neighbour discovery all follow the least-delay path to the host that they name, so hosts
reach each other on any looped topology, and go on doing so while the controller is away. All else
is dropped. `destinations` says which packets are for which host.
"""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx

from controller_app.openflow.headers import Fields
from controller_app.openflow.rules import (
    ARP,
    IN_PORT,
    LLDP,
    PLAIN_TABLE,
    UNTAGGED,
    Action,
    Rule,
    Stage,
    make_rule,
)
from controller_app.steering.health import Faults
from controller_app.steering.plain import dhcp
from controller_app.steering.plain.destinations import (
    ADVERTISEMENTS,
    ARP_REQUESTS,
    SOLICITATIONS,
    TO_CONTROLLER,
    Destinations,
    unknown_trap,
)
from controller_app.steering.protection import leaving
from placement.model.ends import End
from topologies.network import Host, Network
from topologies.wiring import Wiring

_PRIORITY = 100
_ABOVE_CHAINS = 20_000
UNLISTED_PORTS = 1  # the priority of the rules that listen there, and that no traffic needs
# A switch that seems dead may still forward, so it stays as a last resort.
_LAST_RESORT_MS = 1e13
# A switch sends LLDP from the first of these straight back, from the second. That shows that it
# forwards, even while it has no controller.
REFLECTED_MAC, LLDP_MAC = "02:5f:c0:00:00:05", "02:5f:c0:00:00:03"


class Route(NamedTuple):
    """Owns the rules at `node` for the hosts at `destination`, or else those that never change."""

    node: str
    destination: str | None


def trap(node: str, match: Fields) -> Rule:
    """Sends these frames to the controller, whatever else would match them."""
    return make_rule(node, Stage.TRANSIT, _ABOVE_CHAINS, match, TO_CONTROLLER)


def lldp_trap(node: str) -> Rule:
    return trap(node, {"eth_type": LLDP})


def probe_trap(node: str) -> Rule:
    """For the answers to `neighbours.probe`."""
    return unknown_trap(node, {"eth_type": ARP})


Wave = list[tuple[Route, list[Rule]]]


class PlainForwarding:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._destinations = Destinations(network, wiring)
        self._towards = self._destinations.towards
        self._has_ipv6 = any(
            each.version == 6 for host in network.hosts for each in (*host.addresses, *host.routes)
        )
        self._avoided: tuple[frozenset[int], frozenset[str]] | None = None
        self._next_hops: dict[str, dict[str, str]] = {}  # by destination and node
        self._given: dict[str, dict[str, str | None]] = {}  # next hops by node and destination
        self._between: dict[tuple[str, bool, str, bool], list[Rule]] = {}

    def readdress(self, network: Network, nodes: Collection[str]) -> Wave:
        """The rules that follow from new addresses of the hosts at `nodes`."""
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

    def between(self, one: End, other: End) -> list[Rule]:
        """The rules by which the hosts at two ends find and answer each other. For any thread."""
        known, key = self._between, (one.name, one.is_host, other.name, other.is_host)
        if key not in known:
            known[key] = [*self._one_way(one, other), *self._one_way(other, one)]
        return known[key]

    def _one_way(self, source: End, destination: End) -> Iterator[Rule]:
        network, ports = self._network, self._wiring.link_port
        hosts = [network.host_named[host.name] for host in destination.hosts]
        for host in source.hosts:
            yield _entering(host.node, self._wiring.host_port[host.name])
        for node, onward in pairwise(self._path(source.node, destination.node)):
            for host in hosts:
                yield from self._towards(node, host, leaving(network, ports[node][onward]))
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
        return Route(node, destination), [r for h in hosts for r in self._towards(node, h, actions)]

    def _delivering(self, host: Host) -> Iterator[Rule]:
        return self._towards(host.node, host, [("output", self._wiring.host_port[host.name])])

    def _fixed(self, node: str) -> Iterator[Rule]:
        yield lldp_trap(node)
        back: list[Action] = [("set", "eth_src", LLDP_MAC), ("output", IN_PORT)]
        reflected = {"eth_type": LLDP, "eth_src": REFLECTED_MAC}
        yield make_rule(node, Stage.TRANSIT, _ABOVE_CHAINS + 1, reflected, back)
        yield from (_entering(node, port) for port in self._wiring.link_port[node].values())
        discovery = (SOLICITATIONS, ADVERTISEMENTS) if self._has_ipv6 else ()
        requests = list(dhcp.requests(self._network))
        for host in self._network.hosts_at[node]:
            port = self._wiring.host_port[host.name]
            yield _entering(node, port)
            yield from self._delivering(host)
            # Like ARP, neighbour discovery is no chain's traffic.
            for kind in discovery:
                yield _entering(node, port, kind)
            yield from _relaying(host, port, requests) if requests else ()
        yield from self._destinations.unrouted(node)
        # An address that is no host's may still be a chain's or a gateway's: see `neighbours`.
        yield probe_trap(node)
        yield from (unknown_trap(node, kind) for kind in discovery)
        for kind in ({"eth_type": ARP}, *discovery, *requests[:1]):  # see `discovery.strays`
            match = kind | {"vlan_vid": UNTAGGED}
            yield make_rule(node, Stage.TRANSIT, UNLISTED_PORTS, match, TO_CONTROLLER)
        for question in (ARP_REQUESTS, *discovery[:1]):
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


def _relaying(host: Host, port: int, requests: list[Fields]) -> Iterator[Rule]:
    """The controller carries DHCP, and only a server may answer."""
    sent = {"in_port": port, "vlan_vid": UNTAGGED}
    yield from (trap(host.node, sent | request) for request in requests)
    if host.dhcp_server:
        yield trap(host.node, sent | dhcp.ANSWERS)
    else:
        yield make_rule(host.node, Stage.TRANSIT, _ABOVE_CHAINS, sent | dhcp.TO_CLIENTS, [])


def _entering(node: str, port: int, kind: Fields | None = None) -> Rule:
    match = {"in_port": port, "vlan_vid": UNTAGGED} | (kind or {})
    priority = _ABOVE_CHAINS if kind else _PRIORITY
    return make_rule(node, Stage.PLAIN, priority, match, [("goto", PLAIN_TABLE)])
