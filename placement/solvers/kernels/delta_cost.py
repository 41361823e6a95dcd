"""The delta cost of one more function or link crossing, and placing and removing it.

Each `price_` kernel returns what the step adds to the objective, and what it adds to its own
chain's latency if no other chain is being placed. Both are infinite if the step does not fit.
"""

from math import inf
from typing import Any

from placement.compiled import Record, inlined, kernel
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import State
from placement.solvers.kernels.terms import FULL, NOTHING, ROOM, Need

# A `State`, or `exact`'s `Problem`. Both have the fields that these kernels read.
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
def set_limits(s: State) -> None:
    for queue in s.queues:
        queue.limit = queue.spare
    first = 0
    while first < len(s.waits):
        slack_ms, end = _slack_ms(s, first)
        for wait in s.waits[first:end]:
            terms.limit_load(s.queues[wait.queue], slack_ms, wait.numerator)
        first = end


@inlined
def _slack_ms(s: State, first: int) -> tuple[float, int]:
    """Of the admitted chain whose waits start at `first`; and where they end."""
    slot, end = s.waits[first].slot, first
    slack_ms = s.allowances[slot]
    while end < len(s.waits) and s.waits[end].slot == slot:
        slack_ms -= s.waits[end].numerator * terms.wait_per_unit(s.queues[s.waits[end].queue])
        end += 1
    return slack_ms, end


@inlined
def _demand(s: State, function: Record, node: int, times: int) -> tuple[float, Need]:
    """The cores and the rest that come with a function, or go with it."""
    if function.kind < 0:
        return function.cpu, terms.plus(NOTHING, function, 1)
    kind, mbps = s.kinds[function.kind], s.pools[function.kind, node]
    after = terms.instances(kind, mbps + times * function.mbps)
    count = times * (after - terms.instances(kind, mbps))
    return count * kind.cpu, terms.plus(function, kind, count)


@inlined
def price_function(s: State, index: int, node: int) -> tuple[float, float]:
    """Without the price of opening the server."""
    function = s.functions[index]
    if not may_host(s, s.chains[function.chain], index, node):
        return inf, inf
    cpu, need = _demand(s, function, node, 1)
    return price_hosting(s, node, cpu, function.work, need)


@inlined
def price_arc(s: State, segment: Record, index: int) -> tuple[float, float]:
    return price_crossing(s, index, segment.mbps, s.chains[segment.chain].symmetric)


@inlined
def _load_server(s: State, function: Record, node: int, times: int) -> None:
    cpu, need = _demand(s, function, node, times)
    load_queue(s.queues[node], cpu, function.work, times)
    terms.assign(s.servers[node], terms.plus(s.servers[node], need, times))
    if function.kind >= 0:
        s.pools[function.kind, node] += times * function.mbps


@inlined
def host(s: State, index: int, node: int) -> None:
    _load_server(s, s.functions[index], node, 1)
    s.functions[index].host = node


@inlined
def unhost(s: State, index: int) -> None:
    function = s.functions[index]
    if function.host >= 0:
        _load_server(s, function, function.host, -1)
        function.host = -1


@inlined
def _load_arc(s: State, segment: Record, index: int, times: int) -> None:
    arc = s.arcs[index]
    load_queue(s.queues[arc.queue], segment.mbps, s.params.kbit, times)
    if s.chains[segment.chain].symmetric:
        load_queue(s.queues[s.arcs[arc.twin].queue], segment.mbps, 0.0, times)


@inlined
def cross(s: State, index: int, arc: int) -> None:
    segment = s.segments[index]
    s.crossed[index, segment.hops] = arc
    segment.hops += 1
    _load_arc(s, segment, arc, 1)


@inlined
def uncross(s: State, index: int, keep: int) -> None:
    """Shorten a segment to its first `keep` crossings."""
    segment = s.segments[index]
    while segment.hops > keep:
        segment.hops -= 1
        _load_arc(s, segment, s.crossed[index, segment.hops], -1)


@kernel
def remove_chain(s: State, number: int) -> None:
    chain = s.chains[number]
    chain.placed = 0
    for index in range(chain.first, chain.end):
        unhost(s, index)
    for index in range(chain.first + number, chain.end + number + 1):
        uncross(s, index, 0)


@kernel
def latency_ms(s: State, number: int) -> float:
    chain, params = s.chains[number], s.params
    total = params.switch_ms
    for index in range(chain.first, chain.end):
        function = s.functions[index]
        if function.host >= 0:
            total += terms.hosting_ms(params, s.servers[function.host])
            total += function.work * terms.wait_per_unit(s.queues[function.host])
    for index in range(chain.first + number, chain.end + number + 1):
        for hop in range(s.segments[index].hops):
            arc = s.arcs[s.crossed[index, hop]]
            total += arc.delay + params.kbit * terms.wait_per_unit(s.queues[arc.queue])
    return float(total)


@kernel
def _waits_for_ever(s: State, number: int) -> bool:
    """`latency_ms` is finite even at a full queue, and little work there could pass a bound."""
    chain, full = s.chains[number], False
    for index in range(chain.first, chain.end):
        function = s.functions[index]
        if function.host >= 0 and function.work > 0:
            full |= terms.wait_per_unit(s.queues[function.host]) == FULL
    for index in range(chain.first + number, chain.end + number + 1):
        for hop in range(s.segments[index].hops):
            full |= terms.wait_per_unit(s.queues[s.arcs[s.crossed[index, hop]].queue]) == FULL
    return full


@inlined
def is_late(s: State, number: int) -> bool:
    bound = s.chains[number].max_latency
    if bound == inf:
        return False
    return bool(latency_ms(s, number) > bound + ROOM or _waits_for_ever(s, number))


@kernel
def count_late(s: State) -> int:
    """How many chains break their bounds, of those placed and those admitted."""
    late = first = 0
    for number in range(len(s.chains)):
        late += s.chains[number].placed and is_late(s, number)
    while first < len(s.waits):
        slack_ms, first = _slack_ms(s, first)
        late += slack_ms < -ROOM
    return late
