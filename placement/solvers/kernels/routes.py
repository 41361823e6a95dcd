"""Paths between hosts, for solvers that choose only the hosts.

Shortest means least objective, on the links as the admitted chains leave them.
"""

from math import inf

from placement.compiled import Array, Record, inlined, kernel
from placement.solvers.kernels.arrays import Board, Routes
from placement.solvers.kernels.delta_cost import cross, price_arc, set_limits, uncross
from placement.solvers.kernels.paths import NOWHERE, spread
from placement.solvers.kernels.terms import price_sites


@kernel
def prepare(b: Board, r: Routes) -> None:
    """Finish a new board and its routes."""
    set_limits(b)
    price_sites(b.params, b.servers)
    thinnest = 0
    for index in range(len(b.segments)):
        if b.segments[index].mbps < b.segments[thinnest].mbps:
            thinnest = index
    for arc in range(len(b.arcs)):
        price = r.idle[b.arcs[arc].twin]
        price.cost, price.latency = price_arc(b, b.segments[thinnest], arc)


@kernel
def price_arcs(b: Board, r: Routes, segment: int) -> None:
    """Fill `r.prices` for one segment, given what is on the board."""
    for arc in range(len(b.arcs)):
        price = r.prices[arc]
        price.cost, price.latency = price_arc(b, b.segments[segment], arc)


@inlined
def route(b: Board, r: Routes, start: int, end: int) -> Record:
    if not r.known[end]:
        _fill_row(b, r, end)
    return r.table[end, start]


@kernel
def _fill_row(b: Board, r: Routes, end: int) -> None:
    spread(b, r.paths, r.idle, 1.0, 0.0, end, NOWHERE)
    for node in range(len(b.servers)):
        label, entry = r.paths.labels[node], r.table[end, node]
        entry.arc, entry.direct = b.arcs[label.via].twin if label.via >= 0 else -1, -1
        entry.weight, entry.latency = label.weight, label.latency
    for arc in range(b.first_arc[end], b.first_arc[end + 1]):
        r.table[end, b.arcs[arc].head].direct = b.arcs[arc].twin
    r.known[end] = True


@kernel
def lay_segment(
    b: Board, r: Routes, segment: int, start: int, end: int, way: int
) -> tuple[float, float]:
    """Lay the path that is `way`-th best by its first link. Returns its price.

    If it does not fit, the shortest path that does is laid instead, unless links are `virtual`.
    Nothing is laid if the price is infinite.
    """
    if start == end:
        return 0.0, 0.0
    arc, row = route(b, r, start, end).arc, r.table[end]
    if b.params.virtual and row[start].direct >= 0:
        arc = row[start].direct
    elif way > 0 and arc >= 0:
        arc = _way_out(b, r, row, start, way)
    cost = latency = 0.0
    while arc >= 0:
        arc_cost, arc_latency = price_arc(b, b.segments[segment], arc)
        if arc_cost == inf:
            break
        cross(b, segment, arc)
        cost += arc_cost
        latency += arc_latency
        if b.arcs[arc].head == end:
            return cost, latency
        arc = row[b.arcs[arc].head].arc
    uncross(b, segment, 0)
    return (inf, inf) if b.params.virtual else _detour(b, r, segment, start, end)


@inlined
def _way_out(b: Board, r: Routes, row: Array, start: int, way: int) -> int:
    """Links from which the shortest path leads back through `start` do not count."""
    chosen, chosen_weight = row[start].arc, -inf
    for _ in range(way):
        following, least = -1, inf
        for arc in range(b.first_arc[start], b.first_arc[start + 1]):
            node = b.arcs[arc].head
            weight = r.idle[b.arcs[arc].twin].cost + row[node].weight
            later = weight > chosen_weight or (weight == chosen_weight and arc > chosen)
            if later and weight < least and arc != row[start].arc:
                while node != start and row[node].arc >= 0:
                    node = b.arcs[row[node].arc].head
                if node != start:
                    following, least = arc, weight
        if following < 0:
            break
        chosen, chosen_weight = following, least
    return int(chosen)


@kernel
def _detour(b: Board, r: Routes, segment: int, start: int, end: int) -> tuple[float, float]:
    price_arcs(b, r, segment)
    spread(b, r.paths, r.prices, 1.0, 0.0, start, end)
    labels = r.paths.labels
    if labels[end].via < 0:
        return inf, inf
    hops, node = 0, end
    while node != start:
        hops, node = hops + 1, b.arcs[labels[node].via].tail
    node = end
    for hop in range(hops - 1, -1, -1):
        b.crossed[segment, hop], node = labels[node].via, b.arcs[labels[node].via].tail
    for hop in range(hops):
        cross(b, segment, b.crossed[segment, hop])
    return labels[end].weight, labels[end].latency
