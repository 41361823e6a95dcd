"""Adds a lab's appliances to its network, each as a node that runs one type of function."""

from collections.abc import Sequence
from dataclasses import replace

from topologies.network import Appliance, Link, Network, Node, Server
from topologies.reading.errors import InputError, quoted
from topologies.reading.schema import require_unique
from topologies.spec import ApplianceSpec


def with_appliances(network: Network, specs: Sequence[ApplianceSpec]) -> Network:
    if not specs:
        return network
    require_unique([spec.name for spec in specs], "network.appliances")
    appliances = tuple(
        _appliance(network, spec, f"network.appliances[{index}]")
        for index, spec in enumerate(specs)
    )
    types = frozenset(appliance.type for appliance in appliances)
    nodes = [
        replace(node, server=node.server and replace(node.server, left_to_appliances=types))
        for node in network.nodes
    ]
    links = list(network.links)
    # A packet crosses the link there and back, which draws twice on a capacity that is shared.
    crossings = 2 if network.duplex == "shared" else 1
    for appliance in appliances:
        server = Server(
            cpu=1,
            max_functions=None if appliance.shared else 1,
            virtualization_delay_ms=appliance.delay_ms,
            types=(appliance.type,),
        )
        switch = network.node(appliance.node)
        nodes.append(Node(appliance.name, server, switch.lon, switch.lat, switch.x, switch.y))
        links.append(Link(switch.name, appliance.name, crossings * appliance.capacity_mbps, 0))
    return replace(network, nodes=tuple(nodes), links=tuple(links), appliances=appliances)


def _appliance(network: Network, spec: ApplianceSpec, place: str) -> Appliance:
    network.require_node(spec.node, f"{place}.node")
    if spec.name in network.node_index:
        raise InputError(f"{place}.name", f"{quoted(spec.name)} is already the name of a node")
    if spec.type in network.shared_types:
        raise InputError(f"{place}.type", f"{quoted(spec.type)} is in shared_instances too")
    rewrites = spec.source_address is not None or (
        spec.type == "nat" if spec.rewrites_headers is None else spec.rewrites_headers
    )
    if spec.shared and rewrites:
        raise InputError(
            f"{place}.shared",
            "an appliance that rewrites headers cannot be shared, because its packets could not "
            "be told apart when they return",
        )
    shared = not rewrites if spec.shared is None else spec.shared
    stated = spec.model_dump(exclude={"shared", "rewrites_headers"})
    return Appliance(**stated, shared=shared, rewrites_headers=rewrites)
