"""The scales that make cost and latency comparable, where a scenario gives none."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean

from placement.model.chain import Chain, Function
from placement.model.footprint import demands, link_queue_count
from placement.model.host_links import extended, host_links, terminals
from placement.model.objective import AsgariSpec, Objective, ObjectiveSpec
from topologies.network import Link, Network
from topologies.quickest import quickest_path


def resolve_objective(spec: ObjectiveSpec, network: Network, chains: Sequence[Chain]) -> Objective:
    """Fill an absent scale with what the chains would roughly come to, whatever the solver."""
    if spec.cost_scale is not None and spec.latency_scale_ms is not None:
        return Objective(spec.alpha, spec.cost_scale, spec.latency_scale_ms)
    chains = chains or [_reference_chain(network)]
    if spec.asgari is not None:
        return _asgari_objective(spec.asgari, network, chains)
    cost, latency_ms = _typical_totals(network, chains)
    return Objective(
        spec.alpha,
        spec.cost_scale or _as_scale(cost),
        spec.latency_scale_ms or _as_scale(latency_ms),
    )


def _asgari_objective(spec: AsgariSpec, network: Network, chains: Sequence[Chain]) -> Objective:
    scale_ms = spec.delay_scale_ms or _as_scale(
        max(
            chain.max_latency_ms or sum(link.delay_ms for link in route)
            for chain in chains
            for route in ([[]] if chain.max_latency_ms else _quickest_routes(network, chain))
        )
    )
    servers = sum(node.server is not None for node in network.nodes)
    return Objective(
        alpha=1,
        cost_scale=1,
        latency_scale_ms=1,
        asgari=spec.model_copy(update={"delay_scale_ms": scale_ms}),
        server_weight=spec.servers / max(servers, 1),
        utilisation_weight=spec.utilisation / max(link_queue_count(network), 1),
        propagation_weight=spec.delay / (len(chains) * scale_ms),
    )


def _quickest_routes(network: Network, chain: Chain) -> list[list[Link]]:
    """One for each source."""
    (sources, last), model = terminals(network, chain), host_links(network).network
    paths = {node: quickest_path(network, node, last.node) for node in {s.node for s in sources}}
    walks = (
        extended(path, source.leaf, last.leaf) if (path := paths[source.node]) else ()
        for source in sources
    )
    return [[model.link(a, b) for a, b in pairwise(walk)] for walk in walks]


def _as_scale(total: float) -> float:
    return min(float(f"{total:.4g}"), 1e15) if total > 1e-9 else 1.0


def _typical_totals(network: Network, chains: Sequence[Chain]) -> tuple[float, float]:
    """Cost and idle latency with each chain on its shortest route and on average servers."""
    cost = latency_ms = 0.0
    leaves = host_links(network).switch
    for chain in chains:
        routes = _quickest_routes(network, chain)
        mbps = fmean(chain.segment_mbps) * (2 if chain.symmetric else 1)
        for links in routes:
            cost += mbps * sum(link.price for link in links)
            passes = sum(link.b not in leaves for link in links) + len(chain.functions) + 1
            route_ms = sum(e.delay_ms + network.packet_kbit / e.bandwidth_mbps for e in links)
            latency_ms += route_ms / len(routes)
            latency_ms += network.switch_delay_ms * passes / len(routes)

    servers = [node.server for node in network.nodes if node.server is not None]
    functions = [each.pro_rata() for chain in chains for each in demands(network, chain)]
    cost += sum(function.license_price for function in functions)
    if not servers or not functions:
        return cost, latency_ms
    cpu = sum(function.cpu for function in functions)
    memory_gb = sum(function.memory_gb for function in functions)
    storage_gb = sum(function.storage_gb for function in functions)
    work_ms = sum(function.work_ms for function in functions)
    sites = min(len(servers), max(1, math.ceil(cpu / fmean(server.cpu for server in servers))))
    cost += fmean(
        cpu * server.cpu_price
        + memory_gb * server.memory_price
        + storage_gb * server.storage_price
        + sites * (server.site_price + network.watt_price * server.idle_watts)
        + network.watt_price * (server.peak_watts - server.idle_watts) * cpu / server.cpu
        for server in servers
    )
    latency_ms += fmean(
        len(functions) * server.virtualization_delay_ms + work_ms / server.cpu for server in servers
    )
    return cost, latency_ms


def _reference_chain(network: Network) -> Chain:
    """Stands in when there are no chains yet: four functions over a route of middling length."""
    import networkx as nx

    source = network.nodes[0].name
    by_delay = list(nx.single_source_dijkstra_path_length(network.graph, source, weight="delay_ms"))
    return Chain(
        name="reference",
        source=source,
        destination=by_delay[len(by_delay) // 2],
        bandwidth_mbps=100,
        functions=(Function(type="any"),) * 4,
    )
