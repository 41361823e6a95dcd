"""Paths between hosts, for solvers that choose only the hosts.

Shortest means least objective, on the links as the admitted chains leave them.
"""

from math import inf

from placement.compiled import Array, Record, inlined, kernel
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import cross, price_arc, set_limits, uncross
from placement.solvers.kernels.paths import NOWHERE, dijkstra
from placement.solvers.kernels.terms import price_sites


@kernel
def prepare(s: State, r: Routes) -> None:
    """Finish a new state and its routes."""
    set_limits(s)
    price_sites(s.params, s.servers)
    thinnest = 0
    for index in range(len(s.segments)):
        if s.segments[index].mbps < s.segments[thinnest].mbps:
            thinnest = index
    for arc in range(len(s.arcs)):
        price = r.idle[s.arcs[arc].twin]
        price.cost, price.latency = price_arc(s, s.segments[thinnest], arc)


@kernel
def price_arcs(s: State, r: Routes, segment: int) -> None:
    """Fill `r.prices` for one segment, given what is placed."""
    for arc in range(len(s.arcs)):
        price = r.prices[arc]
        price.cost, price.latency = price_arc(s, s.segments[segment], arc)


@inlined
def route(s: State, r: Routes, start: int, end: int) -> Record:
    if not r.known[end]:
        _fill_row(s, r, end)
    return r.table[end, start]


@kernel
def _fill_row(s: State, r: Routes, end: int) -> None:
    dijkstra(s, r.paths, r.idle, 1.0, 0.0, end, NOWHERE)
    for node in range(len(s.servers)):
        label, entry = r.paths.labels[node], r.table[end, node]
        entry.arc, entry.direct = s.arcs[label.via].twin if label.via >= 0 else -1, -1
        entry.weight, entry.latency = label.weight, label.latency
    for arc in range(s.first_arc[end], s.first_arc[end + 1]):
        r.table[end, s.arcs[arc].head].direct = s.arcs[arc].twin
    r.known[end] = True


@kernel
def route_segment(
    s: State, r: Routes, segment: int, start: int, end: int, way: int
) -> tuple[float, float]:
    """Take the path that is `way`-th best by its first link. Returns its price.

    If it does not fit, the shortest path that does is taken instead, unless links are `virtual`.
    Nothing is placed if the price is infinite.
    """
    if start == end:
        return 0.0, 0.0
    arc, row = route(s, r, start, end).arc, r.table[end]
    if s.params.virtual and row[start].direct >= 0:
        arc = row[start].direct
    elif way > 0 and arc >= 0:
        arc = _way_out(s, r, row, start, way)
    cost = latency = 0.0
    while arc >= 0:
        arc_cost, arc_latency = price_arc(s, s.segments[segment], arc)
        if arc_cost == inf:
            break
        cross(s, segment, arc)
        cost += arc_cost
        latency += arc_latency
        if s.arcs[arc].head == end:
            return cost, latency
        arc = row[s.arcs[arc].head].arc
    uncross(s, segment, 0)
    return (inf, inf) if s.params.virtual else _detour(s, r, segment, start, end)


@inlined
def _way_out(s: State, r: Routes, row: Array, start: int, way: int) -> int:
    """Links from which the shortest path leads back through `start` do not count."""
    chosen, chosen_weight = row[start].arc, -inf
    for _ in range(way):
        following, least = -1, inf
        for arc in range(s.first_arc[start], s.first_arc[start + 1]):
            node = s.arcs[arc].head
            weight = r.idle[s.arcs[arc].twin].cost + row[node].weight
            later = weight > chosen_weight or (weight == chosen_weight and arc > chosen)
            if later and weight < least and arc != row[start].arc:
                while node != start and row[node].arc >= 0:
                    node = s.arcs[row[node].arc].head
                if node != start:
                    following, least = arc, weight
        if following < 0:
            break
        chosen, chosen_weight = following, least
    return int(chosen)


@kernel
def _detour(s: State, r: Routes, segment: int, start: int, end: int) -> tuple[float, float]:
    price_arcs(s, r, segment)
    dijkstra(s, r.paths, r.prices, 1.0, 0.0, start, end)
    labels = r.paths.labels
    if labels[end].via < 0:
        return inf, inf
    hops, node = 0, end
    while node != start:
        hops, node = hops + 1, s.arcs[labels[node].via].tail
    node = end
    for hop in range(hops - 1, -1, -1):
        s.crossed[segment, hop], node = labels[node].via, s.arcs[labels[node].via].tail
    for hop in range(hops):
        cross(s, segment, s.crossed[segment, hop])
    return labels[end].weight, labels[end].latency
