"""What one placed chain takes from the network, and the terms that no other chain can change.

Links and servers are both queues: a packet waits `numerator / spare capacity` at each. Queues are
numbered with the servers first, by node, and then two for each link, one a direction.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from placement.chain import Chain, Placement
from topologies.network import Network


def link_queue(network: Network, a: str, b: str) -> int:
    """The queue that a packet joins to cross from `a` to `b`."""
    index = network.link_index[a, b]
    backward = network.duplex == "full" and network.links[index].a != a
    return len(network.nodes) + 2 * index + backward


def queue_name(network: Network, queue: int) -> str:
    if queue < len(network.nodes):
        return f"server {network.nodes[queue].name}"
    index, backward = divmod(queue - len(network.nodes), 2)
    link = network.links[index]
    a, b = (link.b, link.a) if backward else (link.a, link.b)
    return f"link {a} {'->' if network.duplex == 'full' else '-'} {b}"


@dataclass(frozen=True)
class Footprint:
    chain: Chain
    placement: Placement
    load: dict[int, float]  # cores or Mbit/s, by queue
    numerator: dict[int, float]  # core-ms or kbit, by queue
    memory_gb: dict[int, float]  # by node; lists every node that hosts a function
    storage_gb: dict[int, float]
    cost: dict[str, float]  # by term, without sites and energy, which chains share
    fixed_ms: dict[str, float]  # by term, without the queues


def footprint(network: Network, chain: Chain, placement: Placement) -> Footprint:
    """`placement` must be well formed: see `placement.evaluator.shape_violations`."""
    load: dict[int, float] = defaultdict(float)
    numerator: dict[int, float] = defaultdict(float)
    memory_gb: dict[int, float] = defaultdict(float)
    storage_gb: dict[int, float] = defaultdict(float)
    cost = dict.fromkeys(("cpu", "memory", "storage", "license", "bandwidth"), 0.0)
    fixed_ms = dict.fromkeys(("propagation", "virtualization", "switching"), 0.0)

    works = chain.work_ms(network.packet_kbit)
    for function, name, work_ms in zip(chain.functions, placement.nodes, works, strict=True):
        node = network.node_index[name]
        server = network.nodes[node].server
        assert server is not None
        load[node] += function.cpu
        numerator[node] += work_ms
        memory_gb[node] += function.memory_gb
        storage_gb[node] += function.storage_gb
        cost["cpu"] += function.cpu * server.cpu_price
        cost["memory"] += function.memory_gb * server.memory_price
        cost["storage"] += function.storage_gb * server.storage_price
        cost["license"] += function.license_price
        fixed_ms["virtualization"] += server.virtualization_delay_ms

    crossings = 0
    for path, mbps in zip(placement.segments, chain.segment_mbps, strict=True):
        for a, b in pairwise(path):
            crossings += 1
            link = network.link(a, b)
            fixed_ms["propagation"] += link.delay_ms
            numerator[link_queue(network, a, b)] += network.packet_kbit
            for ends in ((a, b), (b, a)) if chain.symmetric else ((a, b),):
                load[link_queue(network, *ends)] += mbps
                cost["bandwidth"] += mbps * link.price
    fixed_ms["switching"] = network.switch_delay_ms * (crossings + len(chain.functions) + 1)

    return Footprint(
        chain,
        placement,
        dict(load),
        dict(numerator),
        dict(memory_gb),
        dict(storage_gb),
        cost,
        fixed_ms,
    )
