"""Datapath ids and port numbers: how a network is cabled, as the controller and testbed see it."""

from dataclasses import dataclass
from itertools import count

from topologies.network import Network
from topologies.reading.errors import InputError


@dataclass(frozen=True)
class Wiring:
    datapath_id: dict[str, int]  # by switch
    host_port: dict[str, int]  # by host
    link_port: dict[str, dict[str, int]]  # by switch, then by the neighbour that the port faces
    cabled: dict[str, dict[int, str]]  # by switch and port: what is there, in words


def wiring_of(network: Network) -> Wiring:
    """Numbers that the file leaves out count from 1, and skip those that it states.

    Ids go in node order. Ports go to hosts and then to links, in their order.
    """
    owners: dict[int, str] = {}
    for node in network.switches:
        if node.datapath_id is not None:
            first = owners.setdefault(node.datapath_id, node.name)
            if first != node.name:
                raise InputError("network.nodes", f"{first} and {node.name} have one datapath_id")
    free_ids = (number for number in count(1) if number not in owners)
    datapath_id = {
        node.name: next(free_ids) if node.datapath_id is None else node.datapath_id
        for node in network.switches
    }

    ends = [(host.node, host.port, f"host {host.name}") for host in network.hosts]
    for link in network.trunks:
        ends += [
            (link.a, link.a_port, f"the link to {link.b}"),
            (link.b, link.b_port, f"the link to {link.a}"),
        ]
    for each in network.appliances:
        ends += [
            (each.node, each.inside_port, f"the inside of appliance {each.name}"),
            (each.node, each.outside_port, f"the outside of appliance {each.name}"),
        ]
    cabled: dict[str, dict[int, str]] = {name: {} for name in datapath_id}
    for name, port, what in ends:
        if port is not None and cabled[name].setdefault(port, what) != what:
            raise InputError(
                "network", f"port {port} of {name} has {cabled[name][port]} and {what}"
            )
    numbers = {name: count(1) for name in datapath_id}
    ports = []
    for name, port, what in ends:
        ports.append(port or next(free for free in numbers[name] if free not in cabled[name]))
        cabled[name][ports[-1]] = what

    in_order = iter(ports)
    host_port = {host.name: next(in_order) for host in network.hosts}
    link_port: dict[str, dict[str, int]] = {name: {} for name in datapath_id}
    for link in network.trunks:
        link_port[link.a][link.b], link_port[link.b][link.a] = next(in_order), next(in_order)
    return Wiring(datapath_id, host_port, link_port, cabled)
