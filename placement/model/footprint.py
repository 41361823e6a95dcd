"""What one placed chain takes from the network, and the terms that no other chain can change.

Links and servers are both queues: a packet waits `numerator / spare capacity` at each. Queues are
numbered with the servers first, by node, and then two for each link, one a direction.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from placement.model.chain import Chain, Placement
from topologies.network import Network, Server, SharedType


def link_queue(network: Network, a: str, b: str) -> int:
    """The queue that a packet joins to cross from `a` to `b`."""
    index = network.link_index[a, b]
    backward = network.duplex == "full" and network.links[index].a != a
    return len(network.nodes) + 2 * index + backward


def link_queue_count(network: Network) -> int:
    """How many link queues can carry anything."""
    return len(network.links) * (2 if network.duplex == "full" else 1)


def queue_name(network: Network, queue: int) -> str:
    if queue < len(network.nodes):
        name = network.nodes[queue].name
        return f"{'appliance' if name in network.appliance_named else 'server'} {name}"
    index, backward = divmod(queue - len(network.nodes), 2)
    link = network.links[index]
    if link.b in network.appliance_named:
        return f"appliance {link.b}"
    a, b = (link.b, link.a) if backward else (link.a, link.b)
    return f"link {a} {'->' if network.duplex == 'full' else '-'} {b}"


class Demand(NamedTuple):
    """What a function reserves for itself. One of a shared type sends `mbps` to a pool instead."""

    cpu: float
    memory_gb: float
    storage_gb: float
    license_price: float
    work_ms: float
    mbps: float
    shared: SharedType | None

    def pro_rata(self) -> "Demand":
        """With its share of an instance as its own, which is the least that it can come to."""
        shared = self.shared
        if shared is None:
            return self
        whole = (shared.cpu, shared.memory_gb, shared.storage_gb, shared.license_price)
        cpu, memory_gb, storage_gb, price = (x * self.mbps / shared.capacity_mbps for x in whole)
        return Demand(cpu, memory_gb, storage_gb, price, self.work_ms, self.mbps, None)


def demands(network: Network, chain: Chain) -> list[Demand]:
    listed = []
    kbit, directions = network.packet_kbit, 2 if chain.symmetric else 1
    works = chain.work_ms(kbit)
    for f, mbps, work_ms in zip(chain.functions, chain.segment_mbps, works, strict=False):
        own = (f.cpu, f.memory_gb, f.storage_gb, f.license_price)
        if shared := network.shared_types.get(f.type):
            own = (0, 0, 0, 0)
            if f.work_ms is None:  # a full instance uses just its cores
                work_ms = shared.cpu * kbit / shared.capacity_mbps
        elif f.type in network.appliance_types:
            own, work_ms = (0, 0, 0, f.license_price), 0
        listed.append(Demand(*own, work_ms, mbps * directions, shared))
    return listed


@dataclass(frozen=True)
class Footprint:
    chain: Chain
    placement: Placement
    load: dict[int, float]  # cores or Mbit/s, by queue
    numerator: dict[int, float]  # core-ms or kbit, by queue
    functions: dict[int, int]  # how many, by node
    memory_gb: dict[int, float]
    storage_gb: dict[int, float]
    pooled_mbps: dict[int, dict[str, float]]  # by node and shared type
    cost: dict[str, float]  # by term, without sites, energy and instances, which chains share
    fixed_ms: dict[str, float]  # by term, without what the load changes
    utilisation: float  # the sum over link queues of load / bandwidth


def footprint(network: Network, chain: Chain, placement: Placement) -> Footprint:
    """`placement` must be well formed: see `placement.model.evaluator.shape_violations`."""
    load: dict[int, float] = defaultdict(float)
    numerator: dict[int, float] = defaultdict(float)
    functions: dict[int, int] = {}
    memory_gb: dict[int, float] = defaultdict(float)
    storage_gb: dict[int, float] = defaultdict(float)
    pooled_mbps: dict[int, dict[str, float]] = {}
    cost = dict.fromkeys(("cpu", "memory", "storage", "license", "bandwidth"), 0.0)
    fixed_ms = dict.fromkeys(("propagation", "link_queue", "virtualization", "switching"), 0.0)

    for demand, name in zip(demands(network, chain), placement.nodes, strict=True):
        node = network.node_index[name]
        server = network.nodes[node].server
        assert server is not None
        load[node] += demand.cpu
        numerator[node] += demand.work_ms
        functions[node] = functions.get(node, 0) + 1
        memory_gb[node] += demand.memory_gb
        storage_gb[node] += demand.storage_gb
        if demand.shared:
            pooled_mbps.setdefault(node, defaultdict(float))[demand.shared.type] += demand.mbps
        charge(cost, server, demand)
        fixed_ms["virtualization"] += server.virtualization_delay_ms

    crossings, utilisation, kbit = 0, 0.0, network.queued_kbit
    for path, mbps in zip(placement.segments, chain.segment_mbps, strict=True):
        for a, b in pairwise(path):
            link, queue = network.link(a, b), link_queue(network, a, b)
            crossings += link.b not in network.appliance_named
            fixed_ms["propagation"] += link.delay_ms
            fixed_ms["link_queue"] += network.sending_ms(link)
            numerator[queue] += kbit
            for loaded in (queue, link_queue(network, b, a)) if chain.symmetric else (queue,):
                load[loaded] += mbps
                cost["bandwidth"] += mbps * link.price
                utilisation += mbps / link.bandwidth_mbps
    fixed_ms["switching"] = network.switch_delay_ms * (crossings + len(chain.functions) + 1)

    return Footprint(
        chain,
        placement,
        dict(load),
        dict(numerator),
        functions,
        dict(memory_gb),
        dict(storage_gb),
        pooled_mbps,
        cost,
        fixed_ms,
        utilisation,
    )


def charge(
    cost: dict[str, float], server: Server, demand: Demand | SharedType, count: int = 1
) -> None:
    """Add the price of `count` functions or shared instances on `server` to the terms in `cost`."""
    cost["cpu"] += count * demand.cpu * server.cpu_price
    cost["memory"] += count * demand.memory_gb * server.memory_price
    cost["storage"] += count * demand.storage_gb * server.storage_price
    cost["license"] += count * demand.license_price
