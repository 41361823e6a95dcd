"""Steps through Ikhelef's layered graph, for a board with one chain.

Layer `i` is the network as segment `i` crosses it. A step either crosses a link within its layer,
or hosts function `i` and enters the next. With virtual links, a step does both: it goes to any
server and hosts the function there. The layer after the last is the goal.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, constant, inlined, kernel
from placement.solvers.kernels.arrays import Board, Routes
from placement.solvers.kernels.delta_cost import (
    cross,
    host,
    price_arc,
    price_function,
    uncross,
    unhost,
)
from placement.solvers.kernels.paths import LABEL, NOWHERE, gather, spread
from placement.solvers.kernels.routes import lay_segment, prepare, price_arcs
from placement.solvers.kernels.terms import ROOM, hosting_ms, site_price, wait_per_unit, weigh

SHORTEST = constant(0)


class Outlook(NamedTuple):
    """Lower bounds on what is left of a chain."""

    cost: Array  # [layer, node]
    latency: Array  # [node]
    nearest: Array  # scratch


def new_outlook(b: Board) -> Outlook:
    nodes = len(b.servers)
    return Outlook(
        np.zeros((len(b.segments) + 1, nodes)), np.zeros(nodes), np.empty((nodes, 2), LABEL)
    )


@kernel
def look_ahead(b: Board, r: Routes, o: Outlook) -> None:
    """Finish a new board, and fill the outlook from its shortest paths."""
    prepare(b, r)
    chain, last = b.chains[0], len(b.functions)
    for layer in range(last, -1, -1):
        for node in range(len(b.servers)):
            weight = 0.0 if node == chain.target else inf
            if layer < last:
                weight = _least_price(b, layer, node) + o.cost[layer + 1, node]
            o.nearest[node, 0].weight = weight
        if layer == last or b.segments[layer].mbps != b.segments[layer + 1].mbps:
            price_arcs(b, r, layer)
        gather(b, r.paths, r.prices, 1.0, 0.0, o.nearest)
        for node in range(len(b.servers)):
            o.cost[layer, node] = o.nearest[node, 0].weight
    if chain.max_latency < inf:
        spread(b, r.paths, r.idle, 0.0, 1.0, chain.target, NOWHERE)
        for node in range(len(b.servers)):
            o.latency[node] = r.paths.labels[node].weight


@inlined
def _least_price(b: Board, index: int, node: int) -> float:
    cost, function = price_function(b, index, node)[0], b.functions[index]
    if function.kind >= 0 and cost < inf:  # an earlier function may have paid for its instance
        wait_ms = function.work * wait_per_unit(b.queues[node])
        return weigh(b.params, 0.0, hosting_ms(b.params, b.servers[node]) + wait_ms)
    return cost


@inlined
def count_choices(b: Board, layer: int, node: int) -> int:
    if b.params.virtual:
        return len(b.servers) if layer < len(b.functions) else 1
    return int(1 + b.first_arc[node + 1] - b.first_arc[node])


@inlined
def leads_to(b: Board, layer: int, node: int, choice: int) -> tuple[int, int]:
    if b.params.virtual:
        return layer + 1, choice if layer < len(b.functions) else b.chains[0].target
    if choice == 0:
        return layer + 1, node
    return layer, b.arcs[b.first_arc[node] + choice - 1].head


@inlined
def price_step(b: Board, r: Routes, layer: int, node: int, choice: int) -> tuple[float, float]:
    next_layer, next_node = leads_to(b, layer, node, choice)
    if next_layer == layer:
        for hop in range(b.segments[layer].hops):
            if b.arcs[b.crossed[layer, hop]].tail == next_node:
                return inf, inf
        return price_arc(b, b.segments[layer], b.first_arc[node] + choice - 1)

    cost, latency = b.params.latency_weight * b.params.switch_ms, b.params.switch_ms
    if layer < len(b.functions):
        cost, latency = price_function(b, layer, next_node)
        cost += site_price(b.servers[next_node])
    elif next_node != b.chains[0].target:
        return inf, inf
    if cost < inf and b.params.virtual:
        way_cost, way_latency = lay_segment(b, r, layer, node, next_node, SHORTEST)
        uncross(b, layer, 0)
        return cost + way_cost, latency + way_latency
    return cost, latency


@inlined
def take_step(b: Board, r: Routes, layer: int, node: int, choice: int) -> None:
    """Its price must be finite."""
    next_layer, next_node = leads_to(b, layer, node, choice)
    if next_layer == layer:
        cross(b, layer, b.first_arc[node] + choice - 1)
        return
    if b.params.virtual:
        lay_segment(b, r, layer, node, next_node, SHORTEST)
    if layer < len(b.functions):
        host(b, layer, next_node)


@inlined
def take_back(b: Board, layer: int, next_layer: int) -> None:
    if next_layer == layer:
        uncross(b, layer, b.segments[layer].hops - 1)
        return
    if layer < len(b.functions):
        unhost(b, layer)
    if b.params.virtual:
        uncross(b, layer, 0)


@inlined
def can_be_on_time(b: Board, o: Outlook, node: int, latency: float) -> bool:
    return bool(latency + o.latency[node] <= b.chains[0].max_latency + ROOM)
