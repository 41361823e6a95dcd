"""Datapath ids and port numbers: how the testbed is cabled and how the controller expects it."""

from dataclasses import dataclass
from itertools import count

from topologies.network import Network


@dataclass(frozen=True)
class Wiring:
    datapath_id: dict[str, int]  # by node
    host_port: dict[str, int]  # by host
    link_port: dict[str, dict[str, int]]  # by node, then by the neighbour that the port faces


def default_wiring(network: Network) -> Wiring:
    """Ids count from 1 in node order. Ports count from 1: hosts, then links, in their order."""
    next_port = {node.name: count(1) for node in network.nodes}
    host_port = {host.name: next(next_port[host.node]) for host in network.hosts}
    link_port: dict[str, dict[str, int]] = {node.name: {} for node in network.nodes}
    for link in network.links:
        link_port[link.a][link.b] = next(next_port[link.a])
        link_port[link.b][link.a] = next(next_port[link.b])
    datapath_id = {name: index + 1 for name, index in network.node_index.items()}
    return Wiring(datapath_id, host_port, link_port)
