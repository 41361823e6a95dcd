"""Plain forwarding for the traffic that no chain claims. Nothing is ever flooded.

IP, ARP and neighbour discovery all follow the least-delay path to the host that they name, so hosts
reach each other on any looped topology, and go on doing so while the controller is away. All else
is dropped.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import networkx as nx

from controller_app.openflow.headers import Fields, prefix_fields
from controller_app.openflow.rules import (
    ADVERTISEMENT,
    ARP,
    ARP_REQUEST,
    CONTROLLER_PORT,
    IPV6,
    LLDP,
    PLAIN_TABLE,
    SOLICITATION,
    UNTAGGED,
    Rule,
    Stage,
    make_rule,
)
from controller_app.steering.classifiers import host_prefix
from controller_app.steering.health import Faults
from placement.model.match import ICMPV6
from topologies.network import Host, Network
from topologies.wiring import Wiring

_PRIORITY = 100
_ABOVE_CHAINS = 20_000
# A switch that has lost its controller may still forward, so it stays as a last resort.
_LAST_RESORT_MS = 1e13

ARP_REQUESTS: Fields = {"eth_type": ARP, "arp_op": ARP_REQUEST}
SOLICITATIONS: Fields = {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICITATION}
_ADVERTISEMENTS = SOLICITATIONS | {"icmpv6_type": ADVERTISEMENT}


class Route(NamedTuple):
    """Owns the rules at `node` for the hosts at `destination`, or else those that never change."""

    node: str
    destination: str | None


def trap(node: str, match: Fields) -> Rule:
    """Sends these frames to the controller, whatever else would match them."""
    return make_rule(node, Stage.TRANSIT, _ABOVE_CHAINS, match, [("output", CONTROLLER_PORT)])


class PlainForwarding:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._has_ipv6 = any(host.ip6 for host in network.hosts)
        self._avoided: tuple[frozenset[int], frozenset[str]] | None = None
        self._next_hops: dict[str, dict[str, str]] = {}  # by destination and node
        self._given: dict[str, dict[str, str | None]] = {}  # next hops by node and destination

    def changes(self, nodes: Collection[str], faults: Faults) -> Iterator[tuple[Route, list[Rule]]]:
        """All rules of the `nodes` that are new here, and those of any that `faults` change."""
        stale = {node for node in nodes if node not in self._given}
        avoided = frozenset(faults.links), faults.switches
        if avoided != self._avoided:
            self._avoided, self._next_hops = avoided, self._trees(faults)
            stale |= set(self._given)
        for node in stale:
            if node not in self._given:
                yield Route(node, None), list(self._fixed(node))
            given = self._given.setdefault(node, {})
            for destination, tree in self._next_hops.items():
                onward = tree.get(node)
                if given.get(destination) != onward:
                    given[destination] = onward
                    hosts = self._network.hosts_at[destination] if onward else ()
                    port = self._wiring.link_port[node].get(onward or "", 0)
                    rules = [rule for host in hosts for rule in _towards(node, host, port)]
                    yield Route(node, destination), rules

    def _fixed(self, node: str) -> Iterator[Rule]:
        wiring, onward = self._wiring, [("goto", PLAIN_TABLE)]
        hosts = {wiring.host_port[host.name]: host for host in self._network.hosts_at[node]}
        yield trap(node, {"eth_type": LLDP})
        for port in (*hosts, *wiring.link_port[node].values()):
            entering = {"in_port": port, "vlan_vid": UNTAGGED}
            yield make_rule(node, Stage.PLAIN, _PRIORITY, entering, onward)
            # Like ARP, neighbour discovery is no chain's traffic.
            for kind in (
                (SOLICITATIONS, _ADVERTISEMENTS) if self._has_ipv6 and port in hosts else ()
            ):
                yield make_rule(node, Stage.PLAIN, _ABOVE_CHAINS, entering | kind, onward)
        for port, host in hosts.items():
            yield from _towards(node, host, port)
        # An address that is no host's may still be a chain's: see `neighbours`.
        for question in (ARP_REQUESTS, SOLICITATIONS)[: 1 + self._has_ipv6]:
            yield _send(node, _PRIORITY - 1, question, CONTROLLER_PORT)
            for port in routed_ports(self._network, node):
                yield trap(node, question | {"in_port": port})

    def _trees(self, faults: Faults) -> dict[str, dict[str, str]]:
        """One tree for each destination, so that ties cannot make a loop."""
        network = self._network

        def delay_ms(a: str, b: str, link: dict[str, Any]) -> float | None:
            if network.link_index[a, b] in faults.links:
                return None
            return float(link["delay_ms"]) + _LAST_RESORT_MS * (a in faults.switches)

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


def _towards(node: str, host: Host, port: int) -> Iterator[Rule]:
    for address in host.addresses:
        yield _send(node, _PRIORITY, prefix_fields("dst", host_prefix(address)), port)
    yield _send(node, _PRIORITY, {"eth_type": ARP, "arp_tpa": str(host.ip)}, port)
    if host.ip6 is not None:
        yield _send(node, _PRIORITY + 1, SOLICITATIONS | {"ipv6_nd_target": str(host.ip6)}, port)
        # The answer may go to a link-local address, which the file does not have.
        yield _send(node, _PRIORITY + 1, _ADVERTISEMENTS | {"eth_dst": host.mac}, port)


def _send(node: str, priority: int, match: Fields, port: int) -> Rule:
    return make_rule(node, Stage.TRANSIT, priority, match, [("output", port)], PLAIN_TABLE)
