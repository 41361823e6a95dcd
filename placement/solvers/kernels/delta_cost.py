"""Puts one function or one crossing on the board, takes it off, and says what it would add.

A price is what a step adds to the objective, and to its own chain's latency if nothing else is on
the board. It is infinite if the step does not fit.
"""

from math import inf
from typing import Any

from placement.compiled import Record, inlined, kernel
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import Board
from placement.solvers.kernels.terms import FULL, NOTHING, ROOM, Need

# A `Board`, or `exact`'s `Problem`. Both have the fields that these kernels read.
Model = Any


@inlined
def price_queue(m: Model, index: int, load: float, numerator: float) -> tuple[float, float]:
    queue, params = m.queues[index], m.params
    if load > terms.room(queue):
        return inf, inf
    after = terms.wait_at(queue.spare - queue.load - load)
    if after == FULL and terms.must_not_fill(params, queue, numerator):
        return inf, inf
    rise = after - terms.wait_per_unit(queue)
    own = numerator * after + queue.numerator * rise
    return params.latency_weight * own + params.others_weight * queue.others * rise, own


@inlined
def price_hosting(m: Model, node: int, cpu: float, work: float, need: Need) -> tuple[float, float]:
    """Of some functions on a server, without the price of opening it."""
    server = m.servers[node]
    if not terms.fits(server, need):
        return inf, inf
    cost, latency = price_queue(m, node, cpu, work)
    money = terms.resource_cost(server, cpu, need)
    delay = need.hosted * terms.hosting_ms(m.params, server)
    return cost + terms.weigh(m.params, money, delay), latency + delay


@inlined
def price_crossing(m: Model, index: int, mbps: float, symmetric: int) -> tuple[float, float]:
    arc, params = m.arcs[index], m.params
    back, both_ways = m.arcs[arc.twin].queue, mbps * (1 + symmetric)
    load = both_ways if back == arc.queue else mbps
    cost, latency = price_queue(m, arc.queue, load, params.kbit)
    if symmetric and back != arc.queue:
        back_cost, back_latency = price_queue(m, back, mbps, 0.0)
        cost += back_cost
        latency += back_latency
    cost += terms.link_price(params, arc, both_ways)
    return cost + params.latency_weight * arc.delay, latency + arc.delay


@inlined
def may_host(m: Model, chain: Record, index: int, node: int) -> bool:
    """Whether a function's rules allow it, given the hosts that the rest of its chain has."""
    function = m.functions[index]
    leader_host = m.functions[function.leader].host
    if not m.allowed[index, node] or (leader_host >= 0 and leader_host != node):
        return False
    if function.apart:
        for other in range(chain.first, chain.end):
            if (function.apart >> (other - chain.first)) & 1 and m.functions[other].host == node:
                return False
    return True


@inlined
def load_queue(queue: Record, load: float, numerator: float, times: int) -> None:
    """Add a user (`times` 1), or remove one (-1)."""
    queue.users += times
    queue.load += times * load
    queue.numerator += times * numerator
    if queue.users == 0:  # leave no rounding errors behind
        queue.load = queue.numerator = 0.0


@kernel
def set_limits(b: Board) -> None:
    for queue in b.queues:
        queue.limit = queue.spare
    first = 0
    while first < len(b.waits):
        slack_ms, end = _slack_ms(b, first)
        for wait in b.waits[first:end]:
            terms.limit_load(b.queues[wait.queue], slack_ms, wait.numerator)
        first = end


@inlined
def _slack_ms(b: Board, first: int) -> tuple[float, int]:
    """Of the admitted chain whose waits start at `first`; and where they end."""
    slot, end = b.waits[first].slot, first
    slack_ms = b.allowances[slot]
    while end < len(b.waits) and b.waits[end].slot == slot:
        slack_ms -= b.waits[end].numerator * terms.wait_per_unit(b.queues[b.waits[end].queue])
        end += 1
    return slack_ms, end


@inlined
def _demand(b: Board, function: Record, node: int, times: int) -> tuple[float, Need]:
    """The cores and the rest that come with a function, or go with it."""
    if function.kind < 0:
        return function.cpu, terms.plus(NOTHING, function, 1)
    kind, mbps = b.kinds[function.kind], b.pools[function.kind, node]
    after = terms.instances(kind, mbps + times * function.mbps)
    count = times * (after - terms.instances(kind, mbps))
    return count * kind.cpu, terms.plus(function, kind, count)


@inlined
def price_function(b: Board, index: int, node: int) -> tuple[float, float]:
    """Without the price of opening the server."""
    function = b.functions[index]
    if not may_host(b, b.chains[function.chain], index, node):
        return inf, inf
    cpu, need = _demand(b, function, node, 1)
    return price_hosting(b, node, cpu, function.work, need)


@inlined
def price_arc(b: Board, segment: Record, index: int) -> tuple[float, float]:
    return price_crossing(b, index, segment.mbps, b.chains[segment.chain].symmetric)


@inlined
def _load_server(b: Board, function: Record, node: int, times: int) -> None:
    cpu, need = _demand(b, function, node, times)
    load_queue(b.queues[node], cpu, function.work, times)
    terms.assign(b.servers[node], terms.plus(b.servers[node], need, times))
    if function.kind >= 0:
        b.pools[function.kind, node] += times * function.mbps


@inlined
def host(b: Board, index: int, node: int) -> None:
    _load_server(b, b.functions[index], node, 1)
    b.functions[index].host = node


@inlined
def unhost(b: Board, index: int) -> None:
    function = b.functions[index]
    if function.host >= 0:
        _load_server(b, function, function.host, -1)
        function.host = -1


@inlined
def _load_arc(b: Board, segment: Record, index: int, times: int) -> None:
    arc = b.arcs[index]
    load_queue(b.queues[arc.queue], segment.mbps, b.params.kbit, times)
    if b.chains[segment.chain].symmetric:
        load_queue(b.queues[b.arcs[arc.twin].queue], segment.mbps, 0.0, times)


@inlined
def cross(b: Board, index: int, arc: int) -> None:
    segment = b.segments[index]
    b.crossed[index, segment.hops] = arc
    segment.hops += 1
    _load_arc(b, segment, arc, 1)


@inlined
def uncross(b: Board, index: int, keep: int) -> None:
    """Shorten a segment to its first `keep` crossings."""
    segment = b.segments[index]
    while segment.hops > keep:
        segment.hops -= 1
        _load_arc(b, segment, b.crossed[index, segment.hops], -1)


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
    chain, params = b.chains[number], b.params
    total = params.switch_ms
    for index in range(chain.first, chain.end):
        function = b.functions[index]
        if function.host >= 0:
            total += terms.hosting_ms(params, b.servers[function.host])
            total += function.work * terms.wait_per_unit(b.queues[function.host])
    for index in range(chain.first + number, chain.end + number + 1):
        for hop in range(b.segments[index].hops):
            arc = b.arcs[b.crossed[index, hop]]
            total += arc.delay + params.kbit * terms.wait_per_unit(b.queues[arc.queue])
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
