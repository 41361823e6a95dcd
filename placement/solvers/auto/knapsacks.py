"""The servers' part of `relaxation`: for each load that one could end with, a knapsack.

A shared instance is one item of a knapsack. Its profit is that of the functions that fill it, the
best for each Mbit/s first, and a multiplier for each type rewards starting as many as it needs.
"""

from math import inf

from numpy import uint64

from placement.compiled import Record, inlined, kernel
from placement.solvers.auto.relaxation import Relaxation
from placement.solvers.kernels.arrays import State
from placement.solvers.kernels.terms import FULL, ROOM, fits, resource_cost, room, wait_at, weigh

# An instance may carry this much more than its capacity, as the evaluator rounds.
_STRETCH = 1 + 4 * ROOM


@kernel
def fill_server(s: State, x: Relaxation, node: int) -> None:
    queue, unit, count = s.queues[node], x.units[node], 0
    x.shares[node], x.crowding[node], x.started[node] = 0.0, 0.0, 0
    for index in range(len(s.functions)):
        if x.pooled[index] < 0 and _describe(s, x, x.items[count], index, node):
            item = x.items[count]
            item.size = int(s.functions[index].cpu / unit + 1e-10)
            follows = count > 0 and x.items[count - 1].function == index - 1
            item.bonus = x.pairs[index, node] if follows else 0.0
            count += 1
    largest = max(int((room(queue) + ROOM) / unit + 1e-9), 0)
    x.ceilings[: largest + 1] = inf
    best, best_size, size = 0.0, -1, min(x.sizes[node], largest)
    while size <= largest:
        # The wait at one size also bounds the profit of the larger ones, whose wait is longer.
        wait = wait_at(queue.spare - size * unit)
        listed = _list_instances(s, x, node, count, wait)
        _pack(x, listed, largest, wait)
        packed = x.packed[listed]
        for larger in range(size + 1, largest + 1):
            x.ceilings[larger] = min(x.ceilings[larger], packed[larger])
        if packed[size] > best:
            best, best_size = packed[size], size
        x.ceilings[size], size = 0.0, 0
        while size <= largest and x.ceilings[size] <= best:
            size += 1
    x.profit[node] = best - s.servers[node].opening
    if best_size < 0:
        return
    x.sizes[node], wait = best_size, wait_at(queue.spare - best_size * unit)
    count = _list_instances(s, x, node, count, wait)
    _pack(x, count, best_size, wait)
    needed = False  # for the next one's bonus
    for position in range(count - 1, -1, -1):
        item = x.items[position]
        if needed or x.with_last[position + 1, best_size] > x.packed[position, best_size]:
            best_size -= item.size
            needed = x.with_last[position, best_size] + item.bonus > x.packed[position, best_size]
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
    value = x.multipliers[index, node] + x.pairs[index, node]
    value += x.pairs[index + 1, node] if index + 1 < len(s.functions) else 0.0
    if value <= 0 or not x.alone[index, node].longest:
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
        return -inf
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
        kind = s.kinds[number]
        if not x.pools[number] or not fits(server, kind):
            continue
        fillers, position, used = _rank_fillers(s, x, node, number, wait), 0, 0.0
        for _ in range(x.pools[number]):
            value = x.per_instance[number]
            value -= weigh(s.params, resource_cost(server, kind.cpu, kind), 0.0)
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
            item.weight = item.alone = item.bonus = 0.0
            count += 1
    return count


@kernel
def _pack(x: Relaxation, count: int, size: int, wait: float) -> None:
    """Fill `packed` and `with_last` for so many items, up to `size`."""
    packed, with_last = x.packed, x.with_last
    packed[0, : size + 1], with_last[0, : size + 1] = 0.0, -inf
    for position in range(count):
        item = x.items[position]
        profit, bonus, own = _profit(item, wait), item.bonus, min(item.size, size + 1)
        # Unsigned indices spare numba its check for negative ones.
        row, onto = uint64(position), uint64(position + 1)
        for left in range(uint64(own)):
            packed[onto, left], with_last[onto, left] = packed[row, left], -inf
        for rest in range(uint64(size + 1 - own)):
            full = rest + uint64(own)
            taken = _larger(packed[row, rest], with_last[row, rest] + bonus) + profit
            packed[onto, full], with_last[onto, full] = _larger(packed[row, full], taken), taken


@inlined
def _larger(one: float, other: float) -> float:
    return one if one > other else other
