"""Plain forwarding for the traffic that no chain claims. Nothing is ever flooded.

IPv4 and ARP both follow the least-delay path to the host that they name, so hosts reach each other
on any looped topology, and go on doing so while the controller is away. All else is dropped.
"""

from functools import cached_property

import networkx as nx

from controller_app.rules import (
    ARP,
    ARP_REQUEST,
    CONTROLLER_PORT,
    IPV4,
    PLAIN_TABLE,
    UNTAGGED,
    Rule,
    Stage,
    make_rule,
)
from topologies.network import Network
from topologies.wiring import Wiring

_PRIORITY = 100


class PlainForwarding:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring

    def rules(self, node: str) -> list[Rule]:
        network, wiring = self._network, self._wiring
        ports = [wiring.host_port[host.name] for host in network.hosts_at[node]]
        rules = [
            make_rule(
                node,
                Stage.PLAIN,
                _PRIORITY,
                {"in_port": port, "vlan_vid": UNTAGGED},
                [("goto", PLAIN_TABLE)],
            )
            for port in (*ports, *wiring.link_port[node].values())
        ]

        def send(priority: int, match: dict[str, object], port: int) -> Rule:
            return make_rule(node, Stage.TRANSIT, priority, match, [("output", port)], PLAIN_TABLE)

        for host in network.hosts:
            if host.node == node:
                port = wiring.host_port[host.name]
            elif node in self._next_hops[host.node]:
                port = wiring.link_port[node][self._next_hops[host.node][node]]
            else:
                continue
            rules.append(send(_PRIORITY, {"eth_type": IPV4, "ipv4_dst": str(host.ip)}, port))
            rules.append(send(_PRIORITY, {"eth_type": ARP, "arp_tpa": str(host.ip)}, port))
        # An address that is no host's may still be a chain's: see `controller_app.arp`.
        rules.append(send(_PRIORITY - 1, {"eth_type": ARP, "arp_op": ARP_REQUEST}, CONTROLLER_PORT))
        return rules

    @cached_property
    def _next_hops(self) -> dict[str, dict[str, str]]:
        """By destination and node. One tree for each destination, so ties cannot make a loop."""
        trees = {}
        for destination in {host.node for host in self._network.hosts}:
            paths = nx.single_source_dijkstra_path(
                self._network.graph, destination, weight="delay_ms"
            )
            trees[destination] = {node: path[-2] for node, path in paths.items() if len(path) > 1}
        return trees
