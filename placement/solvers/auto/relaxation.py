"""The kernels of the batch's lower bound, a Lagrangian decomposition.

There is a Lagrange multiplier for each function on each server, and one for each latency bound.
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
from placement.solvers.kernels.paths import next_stop, two_nearest
from placement.solvers.kernels.routes import price_arcs
from placement.solvers.kernels.terms import FULL, ROOM, room, wait_at

# A function alone on a server, and how many from it on fit there together.
ALONE = record_type("longest", "cost latency")
# In a knapsack, `value` is a function's multiplier, and `size` its cores in `units` rounded down.
ITEM = record_type("function size needs_room", "value weight alone profit")


class Relaxation(NamedTuple):
    alone: Array  # [function, node]
    multipliers: Array  # [function, node]
    per_ms: Array  # [chain]
    fan_in: Array  # [chain]: its row in `entries`, or -1 if it has one source
    entries: Array  # PRICE [row, node]: the sources' cost, and the slowest one's latency
    cost: Array  # [chain]: results, with the next two
    latency: Array  # [chain]
    hosts: Array  # [function]
    units: Array  # [node]: cores
    profit: Array  # [node]: results, with the next
    crowding: Array  # [node, function]: ms more than alone, or -1 if the server does not take it
    nearest: Array  # LABEL [layer, node, 2]: scratch, as is the rest
    lengths: Array  # [layer, node]
    items: Array
    packed: Array  # [size]
    taken: Array  # bool [item, size]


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
        _route_chain(s, r, x, number)


@kernel
def _route_chain(s: State, r: Routes, x: Relaxation, number: int) -> None:
    chain, per_ms = s.chains[number], x.per_ms[number]
    last = chain.end - chain.first
    for layer in range(last, -1, -1):
        index = chain.first + layer
        for node in range(len(s.servers)):
            best, run = 0.0 if layer == last and node == chain.target else inf, 0.0
            for length in range(1, x.alone[index, node].longest + 1 if layer < last else 0):
                member = index + length - 1
                alone = x.alone[member, node]
                run += alone.cost + per_ms * alone.latency + x.multipliers[member, node]
                leader = s.functions[member].leader
                if member + 1 < chain.end and s.functions[member + 1].leader == leader:
                    continue
                rest = next_stop(x.nearest, layer + length, last, node)
                if run + rest.weight < best:
                    best, x.lengths[layer, node] = run + rest.weight, length
            x.nearest[layer, node, 0].weight = best
        if layer == 0 and x.fan_in[number] >= 0:
            _enter(x.entries[x.fan_in[number]], per_ms, x.nearest[0], chain.source)
            break
        if layer == last or s.segments[index + number].mbps != s.segments[index + number + 1].mbps:
            price_arcs(s, r, index + number)
        two_nearest(s, r.paths, r.prices, 1.0, per_ms, x.nearest[layer])

    cost, latency = x.nearest[0, chain.source, 0].weight, s.params.switch_ms
    x.cost[number] = cost + (s.params.latency_weight + per_ms) * latency
    if per_ms > 0:
        x.cost[number] -= per_ms * (chain.max_latency + 2 * ROOM)
    layer, node = 0, chain.source
    while cost < inf:
        stop = next_stop(x.nearest, layer, last, node)
        latency += stop.latency
        if layer == last:
            break
        node = stop.via
        for index in range(chain.first + layer, chain.first + layer + x.lengths[layer, node]):
            x.hosts[index] = node
            latency += x.alone[index, node].latency
        layer += x.lengths[layer, node]
    x.latency[number] = latency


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


@entry_point
def fill_servers(s: State, x: Relaxation, first: int, end: int) -> None:
    """For each load that a server could end with, the best functions are a knapsack."""
    for node in range(first, end):
        queue, unit, count = s.queues[node], x.units[node], 0
        for index in range(len(s.functions)):
            x.crowding[node, index] = -1.0
            if x.multipliers[index, node] > 0 and x.alone[index, node].longest:
                item, function = x.items[count], s.functions[index]
                item.function, item.size = index, int(function.cpu / unit + 1e-10)
                item.value = x.multipliers[index, node]
                item.alone = wait_at(queue.spare - function.cpu)
                item.weight = (s.params.latency_weight + x.per_ms[function.chain]) * function.work
                bounded = s.chains[function.chain].max_latency < inf
                item.needs_room = bounded and function.work > 0
                count += 1
        best, best_size = 0.0, -1
        for size in range(int((room(queue) + ROOM) / unit + 1e-9) if count else -1, -1, -1):
            profit = _pack(x, count, size, wait_at(queue.spare - size * unit), best)
            if profit > best:
                best, best_size = profit, size
        x.profit[node] = best - s.servers[node].opening
        if best_size < 0:
            continue
        wait = wait_at(queue.spare - best_size * unit)
        _pack(x, count, best_size, wait, 0.0)
        for position in range(count - 1, -1, -1):
            item = x.items[position]
            if item.profit > 0 and item.size <= best_size and x.taken[position, best_size]:
                work = s.functions[item.function].work
                x.crowding[node, item.function] = work * max(wait - item.alone, 0.0)
                best_size -= item.size


@kernel
def _pack(x: Relaxation, count: int, size: int, wait: float, to_beat: float) -> float:
    """The most profit within `size`, or 0 if it is plain that it cannot beat `to_beat`."""
    total = weightless = per_unit = 0.0
    for item in x.items[:count]:
        item.profit = item.value - item.weight * max(wait - item.alone, 0.0)
        if item.needs_room and wait == FULL:
            item.profit = 0.0
        if item.profit > 0 and item.size <= size:
            total += item.profit
            if item.size:
                per_unit = max(per_unit, item.profit / item.size)
            else:
                weightless += item.profit
    if min(total, weightless + per_unit * size) <= to_beat:
        return 0.0
    x.packed[: size + 1] = 0.0
    for position in range(count):
        item = x.items[position]
        for left in range(size if item.profit > 0 else -1, item.size - 1, -1):
            with_it = x.packed[left - item.size] + item.profit
            x.taken[position, left] = with_it > x.packed[left]
            x.packed[left] = max(with_it, x.packed[left])
    return float(x.packed[size])
