"""The batch's lower bound, a Lagrangian decomposition, and the kernels of the chains' part.

There is a Lagrange multiplier for each function on each server, one for each two consecutive
functions on each server, and one for each latency bound.
Each chain solves a shortest path through the layered graph, with the multipliers added to its cost.
Each server solves a knapsack, whose profit is the multipliers of the functions that it takes, less
its site price and the delay that they cause each other. The costs less the profits are a lower
bound, whatever the multipliers are. Links are relaxed: each crossing has its link to itself.
For a chain with several sources, the first layer is a table of what it takes to reach each node.
"""

from math import inf
from typing import NamedTuple

from placement.compiled import Array, entry_point, inlined, kernel, record_type
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import host, price_function, unhost
from placement.solvers.kernels.paths import NOWHERE, dijkstra, next_stop, two_nearest
from placement.solvers.kernels.routes import price_arcs
from placement.solvers.kernels.terms import ROOM

# A function alone on a server, and how many from it on fit there together.
ALONE = record_type("longest", "cost latency")
# In a knapsack, `value` is a function's multiplier, and `size` its cores in `units` rounded down.
# `bonus` is the multiplier of its pair with the item before it.
# An instance has a `kind` in place of a `function`; the other is -1.
ITEM = record_type("function kind size needs_room", "value bonus weight alone")
# A function that would fill an instance.
FILLER = record_type("function", "per_mbps")


class Relaxation(NamedTuple):
    alone: Array  # [function, node]
    flat: Array  # all the multipliers, of which the next four are views
    multipliers: Array  # [function, node]
    pairs: Array  # [function, node]: for it and the function before it, if both are there
    per_ms: Array  # [chain]
    per_instance: Array  # [kind]
    fan_in: Array  # [chain]: its row in `entries`, or -1 if it has one source
    entries: Array  # PRICE [row, node]: the sources' cost, and the slowest one's latency
    tabled: Array  # [segment]: its row in the next two, or -1 if the network is too large for them
    distances: Array  # [row, to, from]: the cost of the cheapest path
    delays: Array  # [row, to, from]: its latency
    pooled: Array  # [function]: its shared type, or -1 if it is an item by itself
    pools: Array  # [kind]: the most instances on a server, or 0 if it is charged pro rata
    cost: Array  # [chain]: results, with the next two
    latency: Array  # [chain]
    hosts: Array  # [function]
    units: Array  # [node]: cores
    profit: Array  # [node]: results, with the next three
    shares: Array  # [node, function]: how much of it the server takes
    crowding: Array  # [node, function]: ms more than alone, for that share
    started: Array  # [node, kind]: instances
    nearest: Array  # LABEL [layer, node, 2]: scratch, as is the rest
    lengths: Array  # [layer, node]
    entering: Array  # [layer, node]: to the end, with a run starting here
    leaving: Array  # [layer, node]: to the end, with a run having ended here
    items: Array
    fillers: Array
    packed: Array  # [items that were tried, size]: the most profit, and
    with_last: Array  # the same with the last of them taken
    ceilings: Array  # [size]
    sizes: Array  # [node]: the best last time, which is tried first


@entry_point
def price_alone(s: State, x: Relaxation, first: int, end: int) -> None:
    for index in range(first, end):
        stop = s.chains[s.functions[index].chain].end
        for node in range(len(s.servers)):
            alone = x.alone[index, node]
            alone.cost, alone.latency = price_function(s, index, node)
            alone.longest = 0
            while index + alone.longest < stop:
                if price_function(s, index + alone.longest, node)[0] == inf:
                    break
                host(s, index + alone.longest, node)
                alone.longest += 1
            for member in range(index, index + alone.longest):
                unhost(s, member)


@entry_point
def route_chains(s: State, r: Routes, x: Relaxation, first: int, end: int) -> None:
    for number in range(first, end):
        route_chain(s, r, x, number)


@entry_point
def tabulate(s: State, r: Routes, x: Relaxation, segment: int) -> None:
    """Fill the segment's row of `distances` and `delays`."""
    price_arcs(s, r, segment)
    for start in range(len(s.servers)):
        dijkstra(s, r.paths, r.prices, 1.0, 0.0, start, NOWHERE)
        for end in range(len(s.servers)):
            x.distances[x.tabled[segment], end, start] = r.paths.labels[end].weight
            x.delays[x.tabled[segment], end, start] = r.paths.labels[end].latency


@kernel
def route_chain(s: State, r: Routes, x: Relaxation, number: int) -> None:
    chain, per_ms = s.chains[number], x.per_ms[number]
    last, first_segment = chain.end - chain.first, chain.first + number
    # A price on latency changes which paths are cheapest.
    by_table = per_ms == 0 and x.tabled[first_segment] >= 0
    for layer in range(last, -1, -1):
        _price_runs(s, x, number, layer)
        segment = first_segment + layer
        if by_table:
            stays = not 0 < layer < last
            _look_up(x.distances[x.tabled[segment]], x.entering[layer], stays, x.leaving[layer])
            continue
        for node in range(len(s.servers)):
            x.nearest[layer, node, 0].weight = x.entering[layer, node]
        if layer == 0 and x.fan_in[number] >= 0:
            _enter(x.entries[x.fan_in[number]], per_ms, x.nearest[0], chain.source)
        else:
            if layer == last or s.segments[segment].mbps != s.segments[segment + 1].mbps:
                price_arcs(s, r, segment)
            two_nearest(s, r.paths, r.prices, 1.0, per_ms, x.nearest[layer])
        for node in range(len(s.servers)):
            x.leaving[layer, node] = next_stop(x.nearest, layer, last, node).weight

    cost, latency = x.leaving[0, chain.source], s.params.switch_ms
    x.cost[number] = cost + (s.params.latency_weight + per_ms) * latency
    if per_ms > 0:
        x.cost[number] -= per_ms * (chain.max_latency + 2 * ROOM)
    layer, node = 0, chain.source
    while cost < inf:
        if by_table:
            row = x.tabled[first_segment + layer]
            via = _best_end(x.distances[row], x.entering[layer], not 0 < layer < last, node)
            latency += x.delays[row, via, node]
        else:
            via = next_stop(x.nearest, layer, last, node).via
            latency += next_stop(x.nearest, layer, last, node).latency
        if layer == last:
            break
        node = via
        for index in range(chain.first + layer, chain.first + layer + x.lengths[layer, node]):
            x.hosts[index] = node
            latency += x.alone[index, node].latency
        layer += x.lengths[layer, node]
    x.latency[number] = latency


@inlined
def _price_runs(s: State, x: Relaxation, number: int, layer: int) -> None:
    """Fill a layer of `entering` and `lengths`, from the later ones of `leaving`."""
    chain, per_ms = s.chains[number], x.per_ms[number]
    index = chain.first + layer
    for node in range(len(s.servers)):
        best, run = 0.0 if index == chain.end and node == chain.target else inf, 0.0
        for length in range(1, x.alone[index, node].longest + 1 if index < chain.end else 0):
            member = index + length - 1
            alone = x.alone[member, node]
            run += alone.cost + per_ms * alone.latency + x.multipliers[member, node]
            run += x.pairs[member, node] if length > 1 else 0.0
            leader = s.functions[member].leader
            if member + 1 < chain.end and s.functions[member + 1].leader == leader:
                continue
            if run + x.leaving[layer + length, node] < best:
                best, x.lengths[layer, node] = run + x.leaving[layer + length, node], length
        x.entering[layer, node] = best


@inlined
def _look_up(distances: Array, entering: Array, stays: bool, leaving: Array) -> None:
    """As `next_stop`, a node that `stays` may be its own end."""
    leaving[:] = inf
    for end in range(len(entering)):
        if entering[end] < inf:
            row, rest, before = distances[end], entering[end], leaving[end]
            for node in range(len(leaving)):
                leaving[node] = min(leaving[node], row[node] + rest)
            if not stays:
                leaving[end] = before


@inlined
def _best_end(distances: Array, entering: Array, stays: bool, node: int) -> int:
    best, chosen = inf, node
    for end in range(len(entering)):
        if distances[end, node] + entering[end] < best and (stays or end != node):
            best, chosen = distances[end, node] + entering[end], end
    return chosen


@inlined
def _enter(entries: Array, per_ms: float, nearest: Array, source: int) -> None:
    """Label `source` with the best root for all the sources."""
    best, root = inf, 0
    for node in range(len(entries)):
        weight = entries[node].cost + per_ms * entries[node].latency + nearest[node, 0].weight
        if weight < best:
            best, root = weight, node
    label = nearest[source, 0]
    label.via, label.weight, label.latency = root, best, entries[root].latency
