"""What one placed chain takes from the network, and the terms that no other chain can change.

Links and servers are both queues: a packet waits `numerator / spare capacity` at each. Queues are
numbered with the servers first, by node, and then two for each link, one a direction. They
are those of the network with its `host_links`. A chain's latency is the mean over its sources.
"""

from __future__ import annotations  # or nested functions would build theirs on each call

import math
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple, TypeVar

from placement.model.chain import Chain, Placement
from placement.model.host_links import UNLIMITED_MBPS, Path, extended, host_links, terminals
from topologies.network import Network, Server, SharedType

_K = TypeVar("_K")
_OWN_COST = dict.fromkeys(("cpu", "memory", "storage", "license", "bandwidth"), 0.0)
_FIXED_MS = dict.fromkeys(("propagation", "link_queue", "virtualization", "switching"), 0.0)


def link_queue(network: Network, a: str, b: str) -> int:
    """The queue that a packet joins to cross from `a` to `b`."""
    return _queue(host_links(network).network, a, b)


def _queue(network: Network, a: str, b: str) -> int:
    index = network.link_index[a, b]
    backward = network.duplex == "full" and network.links[index].a != a
    return len(network.nodes) + 2 * index + backward


class _Crossing(NamedTuple):
    """One direction of a link. Going to an appliance or a host reaches no switch."""

    queue: int | None  # None where there is no limit to the bandwidth
    back: int
    switches: int
    delay_ms: float
    sending_ms: float
    price: float
    counted_mbps: float  # infinite if the link has no part in the utilisation


class _Crossings(dict[tuple[str, str], _Crossing]):
    """By a link's ends, as they are first asked for."""

    def __init__(self, network: Network) -> None:
        self._links = host_links(network)

    def __missing__(self, ends: tuple[str, str]) -> _Crossing:
        (a, b), (model, _, leaves) = ends, self._links
        link = model.link(a, b)
        self[ends] = crossing = _Crossing(
            None if link.bandwidth_mbps == UNLIMITED_MBPS else _queue(model, a, b),
            _queue(model, b, a),
            link.b not in leaves and link.b not in model.appliance_named,
            *(link.delay_ms, model.sending_ms(link), link.price),
            math.inf if link.b in leaves else link.bandwidth_mbps,
        )
        return crossing


def _crossings(network: Network) -> _Crossings:
    """Kept with the network, as its cached properties are."""
    found: _Crossings | None = vars(network).get("_crossings")
    if found is None:
        found = vars(network)["_crossings"] = _Crossings(network)
    return found


def link_queue_count(network: Network) -> int:
    """How many link queues can carry anything."""
    return len(network.links) * (2 if network.duplex == "full" else 1)


def queue_name(network: Network, queue: int) -> str:
    network, _, leaves = host_links(network)
    if queue < len(network.nodes):
        name = network.nodes[queue].name
        return f"{'appliance' if name in network.appliance_named else 'server'} {name}"
    index, backward = divmod(queue - len(network.nodes), 2)
    link = network.links[index]
    if link.b in network.appliance_named:
        return f"appliance {link.b}"
    backward |= network.duplex == "shared" and link.b in leaves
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

    def pro_rata(self) -> Demand:
        """With its share of an instance as its own, which is the least that it can come to."""
        shared = self.shared
        if shared is None:
            return self
        whole = (shared.cpu, shared.memory_gb, shared.storage_gb, shared.license_price)
        cpu, memory_gb, storage_gb, price = (x * self.mbps / shared.capacity_mbps for x in whole)
        return Demand(cpu, memory_gb, storage_gb, price, self.work_ms, self.mbps, None)


def demands(network: Network, chain: Chain) -> tuple[Demand, ...]:
    """The network keeps the last chain's, since the evaluator asks again after the solver."""
    latest: tuple[Chain, tuple[Demand, ...]] | None = vars(network).get("_demands")
    if latest is None or latest[0] is not chain:
        latest = vars(network)["_demands"] = chain, _demands(network, chain)
    return latest[1]


def _demands(network: Network, chain: Chain) -> tuple[Demand, ...]:
    listed = []
    kbit, directions = network.packet_kbit, 2 if chain.symmetric else 1
    sources = chain.count_sources(network)
    works, types = chain.work_ms(kbit, sources), network.shared_types
    appliances = network.appliance_types
    for f, mbps, work_ms in zip(chain.functions, chain.segment_mbps, works, strict=False):
        own = (f.cpu, f.memory_gb, f.storage_gb, f.license_price)
        if shared := types.get(f.type):
            own = (0, 0, 0, 0)
            if f.work_ms is None:  # a full instance uses just its cores
                work_ms = shared.cpu * kbit / shared.capacity_mbps
        elif f.type in appliances:
            own, work_ms = (0, 0, 0, f.license_price), 0
        listed.append(Demand(*own, work_ms, mbps * sources * directions, shared))
    return tuple(listed)


class Walk(NamedTuple):
    """What the packets of one source pass, all the way to the destination."""

    source: str
    numerator: dict[int, float]
    fixed_ms: dict[str, float]


class Footprint(NamedTuple):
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
    walks: tuple[Walk, ...]  # `numerator` and `fixed_ms` are their means


def footprint(network: Network, chain: Chain, placement: Placement) -> Footprint:
    """`placement` must be well formed: see `placement.model.evaluator.shape_violations`."""
    load: dict[int, float] = defaultdict(float)
    numerator: dict[int, float] = defaultdict(float)
    functions: dict[int, int] = {}
    memory_gb: dict[int, float] = defaultdict(float)
    storage_gb: dict[int, float] = defaultdict(float)
    pooled_mbps: dict[int, dict[str, float]] = {}
    cost, fixed_ms = _OWN_COST.copy(), _FIXED_MS.copy()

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

    crossings, symmetric = _crossings(network), chain.symmetric
    utilisation, kbit = 0.0, network.queued_kbit

    def cross(path: Path, mbps: float, waits: dict[int, float], terms_ms: dict[str, float]) -> int:
        """Returns how many switches it reaches."""
        nonlocal utilisation
        switches = 0
        for ends in pairwise(path):
            queue, back, reached, delay_ms, sending_ms, price, counted_mbps = crossings[ends]
            switches += reached
            terms_ms["propagation"] += delay_ms
            if queue is None:
                continue
            terms_ms["link_queue"] += sending_ms
            waits[queue] += kbit
            for loaded in (queue, back) if symmetric else (queue,):
                load[loaded] += mbps
                cost["bandwidth"] += mbps * price
                utilisation += mbps / counted_mbps
        return switches

    sources, destination = terminals(network, chain)
    trunk, rates = list(placement.segments[1:]), chain.segment_mbps
    if trunk:
        trunk[-1] = extended(trunk[-1], None, destination.leaf)
    own, entered = [], []
    for source, entry in zip(sources, placement.entries, strict=True):
        walk = Walk(source.name, numerator, fixed_ms)
        if len(sources) > 1:
            walk = Walk(source.name, defaultdict(float), _FIXED_MS.copy())
        path = extended(entry, source.leaf, None if trunk else destination.leaf)
        entered.append(cross(path, rates[0], walk.numerator, walk.fixed_ms))
        own.append(walk)
    passes = len(chain.functions) + 1
    for path, mbps in zip(trunk, rates[1:], strict=True):
        passes += cross(path, mbps * len(sources), numerator, fixed_ms) if len(path) > 1 else 0
    for walk, switches in zip(own, entered, strict=True):
        walk.fixed_ms["switching"] = network.switch_delay_ms * (passes + switches)

    walks = own
    if len(sources) > 1:
        walks = [
            Walk(each.source, _sum(numerator, [each.numerator]), _sum(fixed_ms, [each.fixed_ms]))
            for each in own
        ]
        numerator = _sum(numerator, [each.numerator for each in own])
        fixed_ms = _sum(fixed_ms, [each.fixed_ms for each in own])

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
        tuple(walks),
    )


def _sum(common: dict[_K, float], parts: list[dict[_K, float]]) -> dict[_K, float]:
    """`common` plus the mean of `parts`."""
    total = dict(common)
    for part in parts:
        for key, amount in part.items():
            total[key] = total.get(key, 0.0) + amount / len(parts)
    return total


def charge(
    cost: dict[str, float], server: Server, demand: Demand | SharedType, count: int = 1
) -> None:
    """Add the price of `count` functions or shared instances on `server` to the terms in `cost`."""
    cost["cpu"] += count * demand.cpu * server.cpu_price
    cost["memory"] += count * demand.memory_gb * server.memory_price
    cost["storage"] += count * demand.storage_gb * server.storage_price
    cost["license"] += count * demand.license_price
