"""The objective, and the scales that make cost and latency comparable when none are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import Annotated

from pydantic import Field

from placement.chain import Chain, Function
from topologies.network import Network
from topologies.schema import NUMBER, Schema

_Scale = Annotated[float, Field(ge=1e-9, le=1e15), NUMBER]


class ObjectiveSpec(Schema):
    alpha: Annotated[float, Field(ge=0, le=1), NUMBER] = 0.5
    cost_scale: _Scale | None = None
    latency_scale_ms: _Scale | None = None


@dataclass(frozen=True)
class Objective:
    alpha: float
    cost_scale: float
    latency_scale_ms: float

    @property
    def cost_weight(self) -> float:
        return self.alpha / self.cost_scale

    @property
    def latency_weight(self) -> float:
        return (1 - self.alpha) / self.latency_scale_ms

    def value(self, cost: float, latency_ms: float) -> float:
        """With `alpha` 1 latency does not count, even when it is infinite."""
        return self.cost_weight * cost + (self.latency_weight * latency_ms if self.alpha < 1 else 0)


def resolve_objective(spec: ObjectiveSpec, network: Network, chains: Sequence[Chain]) -> Objective:
    """Fill an absent scale with what the chains would roughly come to, whatever the solver."""
    if spec.cost_scale is not None and spec.latency_scale_ms is not None:
        return Objective(spec.alpha, spec.cost_scale, spec.latency_scale_ms)
    cost, latency_ms = _typical_totals(network, chains or [_reference_chain(network)])
    return Objective(
        spec.alpha,
        spec.cost_scale or _as_scale(cost),
        spec.latency_scale_ms or _as_scale(latency_ms),
    )


def _as_scale(total: float) -> float:
    return min(float(f"{total:.4g}"), 1e15) if total > 1e-9 else 1.0


def _typical_totals(network: Network, chains: Sequence[Chain]) -> tuple[float, float]:
    """Cost and idle latency with each chain on its shortest route and on average servers."""
    import networkx as nx

    cost = latency_ms = 0.0
    for chain in chains:
        try:
            route = nx.shortest_path(network.graph, chain.source, chain.destination, "delay_ms")
        except nx.NetworkXNoPath:
            route = []
        links = [network.link(a, b) for a, b in pairwise(route)]
        mbps = fmean(chain.segment_mbps) * (2 if chain.symmetric else 1)
        cost += mbps * sum(link.price for link in links)
        cost += sum(function.license_price for function in chain.functions)
        latency_ms += sum(
            each.delay_ms + network.packet_kbit / each.bandwidth_mbps for each in links
        )
        latency_ms += network.switch_delay_ms * (len(links) + len(chain.functions) + 1)

    servers = [node.server for node in network.nodes if node.server is not None]
    functions = [function for chain in chains for function in chain.functions]
    if not servers or not functions:
        return cost, latency_ms
    cpu = sum(function.cpu for function in functions)
    memory_gb = sum(function.memory_gb for function in functions)
    storage_gb = sum(function.storage_gb for function in functions)
    work_ms = sum(sum(chain.work_ms(network.packet_kbit)) for chain in chains)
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
