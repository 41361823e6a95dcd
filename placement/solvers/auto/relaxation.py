"""The kernels of the batch's lower bound, a Lagrangian decomposition.

There is a Lagrange multiplier for each function on each server, and one for each latency bound.
Each chain solves a shortest path through the layered graph, with the multipliers added to its cost.
Each server solves a knapsack, whose profit is the multipliers of the functions that it takes, less
its site price and the delay that they cause each other. The costs less the profits are a lower
bound, whatever the multipliers are. Links are relaxed: each crossing has its link to itself.
For a chain with several sources, the first layer is a table of what it takes to reach each node.

A shared instance is one item of a knapsack. Its profit is that of the functions that fill it, the
best for each Mbit/s first, and a multiplier for each type rewards starting as many as it needs.
"""

from math import inf
from typing import NamedTuple

from numpy import uint64

from placement.compiled import Array, Record, entry_point, inlined, kernel, record_type
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import host, price_function, unhost
from placement.solvers.kernels.paths import next_stop, two_nearest
from placement.solvers.kernels.routes import price_arcs
from placement.solvers.kernels.terms import FULL, ROOM, fits, resource_cost, room, wait_at, weigh

# A function alone on a server, and how many from it on fit there together.
ALONE = record_type("longest", "cost latency")
# In a knapsack, `value` is a function's multiplier, and `size` its cores in `units` rounded down.
# An instance has a `kind` in place of a `function`; the other is -1.
ITEM = record_type("function kind size needs_room", "value weight alone profit")
# A function that would fill an instance.
FILLER = record_type("function", "per_mbps")
# The most instances that a server can have, or 0 if the type's functions are charged pro rata.
POOL = record_type("most", "multiplier")
# An instance may carry this much more than its capacity, as the evaluator rounds.
_STRETCH = 1 + 4 * ROOM


class Relaxation(NamedTuple):
    alone: Array  # [function, node]
    multipliers: Array  # [function, node]
    per_ms: Array  # [chain]
    fan_in: Array  # [chain]: its row in `entries`, or -1 if it has one source
    entries: Array  # PRICE [row, node]: the sources' cost, and the slowest one's latency
    pooled: Array  # [function]: its shared type, or -1 if it is an item by itself
    pools: Array  # POOL [kind]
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
    items: Array
    fillers: Array
    packed: Array  # [size]
    ceilings: Array  # [size]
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
        x.shares[node], x.crowding[node], x.started[node] = 0.0, 0.0, 0
        for index in range(len(s.functions)):
            if x.pooled[index] < 0 and _describe(s, x, x.items[count], index, node):
                x.items[count].size = int(s.functions[index].cpu / unit + 1e-10)
                count += 1
        best, best_size, largest = 0.0, -1, max(int((room(queue) + ROOM) / unit + 1e-9), 0)
        # With the wait of an idle server, one knapsack bounds the profit of every size.
        wait = wait_at(queue.spare)
        _pack(x, _list_instances(s, x, node, count, wait), largest, wait, x.ceilings)
        for size in range(largest, -1, -1):
            if x.ceilings[size] <= best:
                break
            wait = wait_at(queue.spare - size * unit)
            _pack(x, _list_instances(s, x, node, count, wait), size, wait, x.packed)
            if x.packed[size] > best:
                best, best_size = x.packed[size], size
        x.profit[node] = best - s.servers[node].opening
        if best_size < 0:
            continue
        wait = wait_at(queue.spare - best_size * unit)
        count = _list_instances(s, x, node, count, wait)
        _pack(x, count, best_size, wait, x.packed)
        for position in range(count - 1, -1, -1):
            item = x.items[position]
            if item.profit > 0 and item.size <= best_size and x.taken[position, best_size]:
                best_size -= item.size
                if item.kind < 0:
                    _take(s, x, node, item.function, 1.0, wait)
                else:
                    x.started[node, item.kind] += 1
        for kind in range(len(x.pools)):
            left = x.started[node, kind] * s.kinds[kind].capacity * _STRETCH
            for filler in x.fillers[: _rank_fillers(s, x, node, kind, wait) if left else 0]:
                mbps = s.functions[filler.function].mbps
                _take(s, x, node, filler.function, min(left / mbps, 1.0), wait)
                left = max(left - mbps, 0.0)


@inlined
def _describe(s: State, x: Relaxation, item: Record, index: int, node: int) -> bool:
    """Make `item` the function, unless the server can gain nothing from it."""
    if x.multipliers[index, node] <= 0 or not x.alone[index, node].longest:
        return False
    function = s.functions[index]
    item.function, item.kind, item.value = index, -1, x.multipliers[index, node]
    item.alone = wait_at(s.queues[node].spare - function.cpu)
    item.weight = (s.params.latency_weight + x.per_ms[function.chain]) * function.work
    item.needs_room = s.chains[function.chain].max_latency < inf and function.work > 0
    return True


@inlined
def _profit(item: Record, wait: float) -> float:
    if item.needs_room and wait == FULL:
        return 0.0
    return float(item.value - item.weight * max(wait - item.alone, 0.0))


@inlined
def _take(s: State, x: Relaxation, node: int, index: int, share: float, wait: float) -> None:
    function = s.functions[index]
    more = max(wait - wait_at(s.queues[node].spare - function.cpu), 0.0)
    x.shares[node, index], x.crowding[node, index] = share, share * function.work * more


@kernel
def _rank_fillers(s: State, x: Relaxation, node: int, kind: int, wait: float) -> int:
    """List the type's profitable functions in `fillers`, the best first. Returns how many."""
    count, item = 0, x.items[-1]
    for index in range(len(s.functions)):
        if x.pooled[index] == kind and _describe(s, x, item, index, node):
            per_mbps, position = _profit(item, wait) / s.functions[index].mbps, count
            if per_mbps > 0:
                while position and x.fillers[position - 1].per_mbps < per_mbps:
                    x.fillers[position] = x.fillers[position - 1]
                    position -= 1
                x.fillers[position].function, x.fillers[position].per_mbps = index, per_mbps
                count += 1
    return count


@kernel
def _list_instances(s: State, x: Relaxation, node: int, count: int, wait: float) -> int:
    """Add the profitable ones to the first `count` items. Returns how many there then are."""
    server = s.servers[node]
    for number in range(len(x.pools)):
        kind, pool = s.kinds[number], x.pools[number]
        if not pool.most or not fits(server, kind):
            continue
        fillers, position, used = _rank_fillers(s, x, node, number, wait), 0, 0.0
        for _ in range(pool.most):
            value = pool.multiplier - weigh(s.params, resource_cost(server, kind.cpu, kind), 0.0)
            left = kind.capacity * _STRETCH
            while position < fillers:
                filler = x.fillers[position]
                rest = s.functions[filler.function].mbps - used
                value += min(rest, left) * filler.per_mbps
                if rest > left:
                    used += left
                    break
                position, used, left = position + 1, 0.0, left - rest
            if value <= 0:
                break
            item = x.items[count]
            item.function, item.kind, item.value = -1, number, value
            item.size, item.needs_room = int(kind.cpu / x.units[node] + 1e-10), 0
            item.weight = item.alone = 0.0
            count += 1
    return count


@kernel
def _pack(x: Relaxation, count: int, size: int, wait: float, packed: Array) -> None:
    """Fill `packed` with the most profit within each size up to `size`."""
    packed[: size + 1] = 0.0
    for position in range(count):
        item, taken = x.items[position], x.taken[position]
        profit = item.profit = _profit(item, wait)
        own = item.size
        for left in range(size if profit > 0 else -1, own - 1, -1):
            # Unsigned indices spare numba its check for negative ones.
            at = uint64(left)
            with_it, without = packed[uint64(left - own)] + profit, packed[at]
            taken[at] = with_it > without
            packed[at] = with_it if with_it > without else without
