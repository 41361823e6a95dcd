"""The objective, and the scales that make cost and latency comparable when none are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean
from typing import Annotated, Any

from pydantic import Field, model_validator

from placement.chain import Chain, Function
from placement.footprint import demands, link_queue_count
from topologies.errors import InputError
from topologies.network import Link, Network
from topologies.schema import NUMBER, Amount, Schema

_Scale = Annotated[float, Field(ge=1e-9, le=1e15), NUMBER]


class AsgariSpec(Schema):
    """The weights of equation 2 in Asgari et al., who say only that servers count most."""

    servers: Amount = 0.5
    utilisation: Amount = 0.25
    delay: Amount = 0.25
    delay_scale_ms: _Scale | None = None


class ObjectiveSpec(Schema):
    alpha: Annotated[float, Field(ge=0, le=1), NUMBER] = 0.5
    cost_scale: _Scale | None = None
    latency_scale_ms: _Scale | None = None
    asgari: AsgariSpec | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> "ObjectiveSpec":
        others = sorted(self.model_fields_set - {"asgari"})
        if self.asgari is not None and others:
            raise InputError(others[0], "belongs to the default objective; remove it or `asgari`")
        return self


@dataclass(frozen=True)
class Objective:
    """A weighted sum. With `asgari`, the last three weights replace those of cost and latency."""

    alpha: float
    cost_scale: float
    latency_scale_ms: float
    asgari: AsgariSpec | None = None
    server_weight: float = 0  # for each server in use
    utilisation_weight: float = 0  # for the sum over link queues of load / bandwidth
    propagation_weight: float = 0  # for each ms

    @property
    def cost_weight(self) -> float:
        return 0.0 if self.asgari else self.alpha / self.cost_scale

    @property
    def latency_weight(self) -> float:
        return 0.0 if self.asgari else (1 - self.alpha) / self.latency_scale_ms

    @property
    def counts_latency(self) -> bool:
        """If not, a queue may be exactly full."""
        return self.alpha < 1 and not self.asgari

    def value(
        self,
        cost: float,
        latency_ms: float,
        servers: float = 0,
        utilisation: float = 0,
        propagation_ms: float = 0,
    ) -> float:
        """Latency that does not count adds nothing, even when it is infinite."""
        return (
            self.cost_weight * cost
            + (self.latency_weight * latency_ms if self.counts_latency else 0)
            + self.server_weight * servers
            + self.utilisation_weight * utilisation
            + self.propagation_weight * propagation_ms
        )

    def document(self) -> dict[str, Any]:
        if self.asgari:
            return {"asgari": self.asgari.model_dump()}
        return {key: getattr(self, key) for key in ("alpha", "cost_scale", "latency_scale_ms")}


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
            chain.max_latency_ms or sum(link.delay_ms for link in _quickest_route(network, chain))
            for chain in chains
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


def _quickest_route(network: Network, chain: Chain) -> list[Link]:
    import networkx as nx

    try:
        route = nx.shortest_path(network.graph, chain.source, chain.destination, "delay_ms")
    except nx.NetworkXNoPath:
        return []
    return [network.link(a, b) for a, b in pairwise(route)]


def _as_scale(total: float) -> float:
    return min(float(f"{total:.4g}"), 1e15) if total > 1e-9 else 1.0


def _typical_totals(network: Network, chains: Sequence[Chain]) -> tuple[float, float]:
    """Cost and idle latency with each chain on its shortest route and on average servers."""
    cost = latency_ms = 0.0
    for chain in chains:
        links = _quickest_route(network, chain)
        mbps = fmean(chain.segment_mbps) * (2 if chain.symmetric else 1)
        cost += mbps * sum(link.price for link in links)
        latency_ms += sum(
            each.delay_ms + network.packet_kbit / each.bandwidth_mbps for each in links
        )
        latency_ms += network.switch_delay_ms * (len(links) + len(chain.functions) + 1)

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
