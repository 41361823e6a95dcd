"""Steps through Ikhelef's layered graph, for a state with one chain.

Layer `i` is the network as segment `i` crosses it. A step either crosses a link within its layer,
or hosts function `i` and enters the next. With virtual links, a step does both: it goes to any
server and hosts the function there. The layer after the last is the goal.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, constant, inlined, kernel
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import (
    cross,
    host,
    price_arc,
    price_function,
    uncross,
    unhost,
)
from placement.solvers.kernels.paths import LABEL, NOWHERE, dijkstra, two_nearest
from placement.solvers.kernels.routes import prepare, price_arcs, route_segment
from placement.solvers.kernels.terms import ROOM, hosting_ms, site_price, wait_per_unit, weigh

SHORTEST = constant(0)


class CostToGo(NamedTuple):
    """Lower bounds on what is left of a chain."""

    cost: Array  # [layer, node]
    latency: Array  # [node]
    nearest: Array  # scratch


def new_cost_to_go(s: State) -> CostToGo:
    nodes = len(s.servers)
    cost = np.zeros((len(s.segments) + 1, nodes))
    return CostToGo(cost, np.zeros(nodes), np.empty((nodes, 2), LABEL))


@kernel
def look_ahead(s: State, r: Routes, h: CostToGo) -> None:
    """Finish a new state, and fill the cost to go from its shortest paths."""
    prepare(s, r)
    chain, last = s.chains[0], len(s.functions)
    for layer in range(last, -1, -1):
        for node in range(len(s.servers)):
            weight = 0.0 if node == chain.target else inf
            if layer < last:
                weight = _least_price(s, layer, node) + h.cost[layer + 1, node]
            h.nearest[node, 0].weight = weight
        if layer == last or s.segments[layer].mbps != s.segments[layer + 1].mbps:
            price_arcs(s, r, layer)
        two_nearest(s, r.paths, r.prices, 1.0, 0.0, h.nearest)
        for node in range(len(s.servers)):
            h.cost[layer, node] = h.nearest[node, 0].weight
    if chain.max_latency < inf:
        dijkstra(s, r.paths, r.idle, 0.0, 1.0, chain.target, NOWHERE)
        for node in range(len(s.servers)):
            h.latency[node] = r.paths.labels[node].weight


@inlined
def _least_price(s: State, index: int, node: int) -> float:
    cost, function = price_function(s, index, node)[0], s.functions[index]
    if function.kind >= 0 and cost < inf:  # an earlier function may have paid for its instance
        wait_ms = function.work * wait_per_unit(s.queues[node])
        return weigh(s.params, 0.0, hosting_ms(s.params, s.servers[node]) + wait_ms)
    return cost


@inlined
def count_choices(s: State, layer: int, node: int) -> int:
    if s.params.virtual:
        return len(s.servers) if layer < len(s.functions) else 1
    return int(1 + s.first_arc[node + 1] - s.first_arc[node])


@inlined
def leads_to(s: State, layer: int, node: int, choice: int) -> tuple[int, int]:
    if s.params.virtual:
        return layer + 1, choice if layer < len(s.functions) else s.chains[0].target
    if choice == 0:
        return layer + 1, node
    return layer, s.arcs[s.first_arc[node] + choice - 1].head


@inlined
def price_step(s: State, r: Routes, layer: int, node: int, choice: int) -> tuple[float, float]:
    next_layer, next_node = leads_to(s, layer, node, choice)
    if next_layer == layer:
        for hop in range(s.segments[layer].hops):
            if s.arcs[s.crossed[layer, hop]].tail == next_node:
                return inf, inf
        return price_arc(s, s.segments[layer], s.first_arc[node] + choice - 1)

    cost, latency = s.params.latency_weight * s.params.switch_ms, s.params.switch_ms
    if layer < len(s.functions):
        cost, latency = price_function(s, layer, next_node)
        cost += site_price(s.servers[next_node])
    elif next_node != s.chains[0].target:
        return inf, inf
    if cost < inf and s.params.virtual:
        way_cost, way_latency = route_segment(s, r, layer, node, next_node, SHORTEST)
        uncross(s, layer, 0)
        return cost + way_cost, latency + way_latency
    return cost, latency


@inlined
def take_step(s: State, r: Routes, layer: int, node: int, choice: int) -> None:
    """Its price must be finite."""
    next_layer, next_node = leads_to(s, layer, node, choice)
    if next_layer == layer:
        cross(s, layer, s.first_arc[node] + choice - 1)
        return
    if s.params.virtual:
        route_segment(s, r, layer, node, next_node, SHORTEST)
    if layer < len(s.functions):
        host(s, layer, next_node)


@inlined
def take_back(s: State, layer: int, next_layer: int) -> None:
    if next_layer == layer:
        uncross(s, layer, s.segments[layer].hops - 1)
        return
    if layer < len(s.functions):
        unhost(s, layer)
    if s.params.virtual:
        uncross(s, layer, 0)


@inlined
def can_be_on_time(s: State, h: CostToGo, node: int, latency: float) -> bool:
    return bool(latency + h.latency[node] <= s.chains[0].max_latency + ROOM)
