"""Puts one function or one crossing on the board, takes it off, and says what it would add.

A price is what a step adds to the objective, and to its own chain's latency if nothing else is on
the board. It is infinite if the step does not fit.
"""

from math import ceil, inf

from placement.compiled import Record, inlined, kernel
from placement.model.occupancy import TOLERANCE
from placement.solvers.kernels.arrays import Board
from placement.solvers.kernels.layout import FULL, ROOM, inverse, most_load


@kernel
def set_limits(b: Board) -> None:
    for queue in b.queues:
        queue.limit = queue.spare
    first = 0
    while first < len(b.waits):
        slack_ms, end = _slack_ms(b, first)
        for position in range(first, end):
            wait = b.waits[position]
            queue = b.queues[wait.queue]
            queue.limit = min(queue.limit, most_load(queue.spare, slack_ms, wait.numerator))
        first = end


@inlined
def _slack_ms(b: Board, first: int) -> tuple[float, int]:
    """Of the admitted chain whose waits start at `first`; and where they end."""
    slot, end = b.waits[first].slot, first
    slack_ms = b.allowances[slot]
    while end < len(b.waits) and b.waits[end].slot == slot:
        slack_ms -= b.waits[end].numerator * wait_per_unit(b.queues[b.waits[end].queue])
        end += 1
    return slack_ms, end


@inlined
def wait_per_unit(queue: Record) -> float:
    return inverse(queue.spare - queue.load)


@inlined
def price_queue(b: Board, queue: Record, load: float, numerator: float) -> tuple[float, float]:
    if queue.load + load > queue.limit + ROOM:
        return inf, inf
    after = inverse(queue.spare - queue.load - load)
    if after == FULL and b.terms.counts_latency and numerator + queue.numerator + queue.others > 0:
        return inf, inf
    rise = after - wait_per_unit(queue)
    own = numerator * after + queue.numerator * rise
    return b.terms.latency_weight * (own + queue.others * rise), own


@inlined
def _hold(queue: Record, load: float, numerator: float, times: int) -> None:
    queue.users += times
    queue.load += times * load
    queue.numerator += times * numerator
    if queue.users == 0:  # leave no rounding errors behind
        queue.load = queue.numerator = 0.0


@inlined
def _demand(b: Board, function: Record, node: int, times: int) -> tuple[float, float, float, float]:
    """The cores, memory, storage and licences that come with a function, or go with it."""
    if function.kind < 0:
        return function.cpu, function.memory, function.storage, function.license
    kind, mbps = b.kinds[function.kind], b.pools[function.kind, node]
    after = _instances(kind, mbps + times * function.mbps)
    count = times * (after - _instances(kind, mbps))
    return count * kind.cpu, count * kind.memory, count * kind.storage, count * kind.license


@inlined
def _instances(kind: Record, mbps: float) -> int:
    # No function carries as little as the threshold, so less is a rounding error.
    return max(ceil(float(mbps / kind.capacity) - TOLERANCE), 1) if mbps > 5e-7 else 0


@inlined
def may_host(b: Board, index: int, node: int) -> bool:
    """Whether its rules allow it, given the hosts that the rest of its chain has."""
    function = b.functions[index]
    leader_host = b.functions[function.leader].host
    if not b.allowed[index, node] or (leader_host >= 0 and leader_host != node):
        return False
    if function.apart:
        chain = b.chains[function.chain]
        for other in range(chain.first, chain.end):
            if (function.apart >> (other - chain.first)) & 1 and b.functions[other].host == node:
                return False
    return True


@inlined
def price_function(b: Board, index: int, node: int) -> tuple[float, float]:
    """Without the price of opening the server."""
    if not may_host(b, index, node):
        return inf, inf
    function, server, terms = b.functions[index], b.servers[node], b.terms
    cpu, memory, storage, money = _demand(b, function, node, 1)
    if (
        server.held_memory + memory > server.memory + ROOM
        or server.held_storage + storage > server.storage + ROOM
    ):
        return inf, inf
    cost, latency = price_queue(b, b.queues[node], cpu, function.work)
    money += cpu * server.cpu_price + memory * server.memory_price + storage * server.storage_price
    delay = server.delay + terms.switch_ms
    return cost + terms.cost_weight * money + terms.latency_weight * delay, latency + delay


@inlined
def site_price(b: Board, server: Record) -> float:
    return 0.0 if server.paid else float(b.terms.cost_weight * server.site + b.terms.server_weight)


@inlined
def price_arc(b: Board, segment: Record, index: int) -> tuple[float, float]:
    arc, terms = b.arcs[index], b.terms
    symmetric, back = b.chains[segment.chain].symmetric, b.arcs[arc.twin].queue
    both_ways = segment.mbps * (1 + symmetric)
    load = both_ways if back == arc.queue else segment.mbps
    cost, latency = price_queue(b, b.queues[arc.queue], load, terms.kbit)
    if symmetric and back != arc.queue:
        back_cost, back_latency = price_queue(b, b.queues[back], segment.mbps, 0.0)
        cost += back_cost
        latency += back_latency
    cost += both_ways * price_per_mbps(b, arc) + terms.propagation_weight * arc.propagation
    return cost + terms.latency_weight * arc.delay, latency + arc.delay


@inlined
def price_per_mbps(b: Board, arc: Record) -> float:
    return float(b.terms.cost_weight * arc.price + b.terms.utilisation_weight * arc.share)


@inlined
def _hold_function(b: Board, function: Record, node: int, times: int) -> None:
    server = b.servers[node]
    cpu, memory, storage, money = _demand(b, function, node, times)
    _hold(b.queues[node], cpu, function.work, times)
    server.hosted += times
    server.held_memory += times * memory
    server.held_storage += times * storage
    b.terms.licenses += times * money
    if function.kind >= 0:
        b.pools[function.kind, node] += times * function.mbps


@inlined
def host(b: Board, index: int, node: int) -> None:
    _hold_function(b, b.functions[index], node, 1)
    b.functions[index].host = node


@inlined
def unhost(b: Board, index: int) -> None:
    function = b.functions[index]
    if function.host >= 0:
        _hold_function(b, function, function.host, -1)
        function.host = -1


@inlined
def _hold_arc(b: Board, segment: Record, index: int, times: int) -> None:
    arc = b.arcs[index]
    _hold(b.queues[arc.queue], segment.mbps, b.terms.kbit, times)
    if b.chains[segment.chain].symmetric:
        _hold(b.queues[b.arcs[arc.twin].queue], segment.mbps, 0.0, times)


@inlined
def cross(b: Board, index: int, arc: int) -> None:
    segment = b.segments[index]
    b.crossed[index, segment.hops] = arc
    segment.hops += 1
    _hold_arc(b, segment, arc, 1)


@inlined
def uncross(b: Board, index: int, keep: int) -> None:
    """Shorten a segment to its first `keep` crossings."""
    segment = b.segments[index]
    while segment.hops > keep:
        segment.hops -= 1
        _hold_arc(b, segment, b.crossed[index, segment.hops], -1)


@kernel
def lift_chain(b: Board, number: int) -> None:
    chain = b.chains[number]
    chain.laid = 0
    for index in range(chain.first, chain.end):
        unhost(b, index)
    for index in range(chain.first + number, chain.end + number + 1):
        uncross(b, index, 0)


@kernel
def latency_ms(b: Board, number: int) -> float:
    chain, terms = b.chains[number], b.terms
    total = terms.switch_ms * (chain.end - chain.first + 1)
    for index in range(chain.first, chain.end):
        function = b.functions[index]
        if function.host >= 0:
            total += b.servers[function.host].delay
            total += function.work * wait_per_unit(b.queues[function.host])
    for index in range(chain.first + number, chain.end + number + 1):
        for hop in range(b.segments[index].hops):
            arc = b.arcs[b.crossed[index, hop]]
            total += arc.delay + terms.kbit * wait_per_unit(b.queues[arc.queue])
    return float(total)


@inlined
def is_late(b: Board, number: int) -> bool:
    bound = b.chains[number].max_latency
    return bool(bound < inf and latency_ms(b, number) > bound + ROOM)


@kernel
def count_late(b: Board) -> int:
    """How many chains break their bounds, of those on the board and those admitted."""
    late = first = 0
    for number in range(len(b.chains)):
        late += b.chains[number].laid and is_late(b, number)
    while first < len(b.waits):
        slack_ms, first = _slack_ms(b, first)
        late += slack_ms < -ROOM
    return late
