"""The annealer's kernels. A move exchanges some functions between two servers.

Segments are not routed: each is priced by its shortest path on the idle links. Servers are priced
exactly. Overloads and broken latency bounds are allowed, at a penalty.
"""

from math import inf, log
from typing import NamedTuple

from placement.compiled import Array, Record, entry_point, inlined, kernel, record_type
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import host, may_host, unhost
from placement.solvers.kernels.rng import below, uniform
from placement.solvers.kernels.routes import route
from placement.solvers.kernels.terms import FULL, ROOM

DISTANCE = record_type(floats="flat per_mbps latency")
# `mark` is the last move that had the function, and `grouped` whether it is `together` with any.
MEMBER = record_type("mark grouped")
# `lateness` is a chain's share of the violations, and `trial` the same after the move `mark`.
TARDINESS = record_type("mark", "lateness trial")
# `probed` and `roughness` count and add up the sizes of moves that break nothing.
RUN = record_type("serial moved probed", "usual_cpu roughness")
# A violation counts this much however small it is, and then by its size.
_ANY_VIOLATION = 0.3
# The same for cores that shared instances overload. An instance holds several functions.
_ANY_OVERFLOW, _PER_INSTANCE = 0.1, 3.0


class Annealing(NamedTuple):
    run: Record
    rng: Array
    distances: Array  # [to, from]
    near: Array  # [node, rank]: servers
    active: Array  # the functions that have hosts
    hosted: Array  # functions [node, position]
    members: Array
    tardiness: Array
    moving: Array  # scratch


@entry_point
def measure_distances(s: State, r: Routes, end: int, row: Array) -> None:
    for start in range(len(s.servers)):
        distance, node = row[start], start
        distance.flat = distance.latency = route(s, r, start, end).latency
        distance.per_mbps = 0.0
        if distance.flat < inf:
            distance.flat *= s.params.latency_weight
        while r.table[end, node].arc >= 0:
            arc = s.arcs[r.table[end, node].arc]
            flat = terms.link_price(s.params, arc, 0.0)
            distance.flat += flat
            distance.per_mbps += terms.link_price(s.params, arc, 1.0) - flat
            node = arc.head


@entry_point
def set_hosts(s: State, a: Annealing, hosts: Array) -> None:
    """Put the functions in `a.active` on `hosts`, and remove any others."""
    for index in range(len(s.functions)):
        unhost(s, index)
    for index in a.active:
        a.hosted[hosts[index], s.servers[hosts[index]].hosted] = index
        host(s, index, hosts[index])
    for index in a.active:
        number = s.functions[index].chain
        a.tardiness[number].lateness = _lateness(s, a, number)


@entry_point
def anneal(s: State, a: Annealing, moves: int, temperature: float, penalty: float) -> None:
    """Try so many moves. At a temperature below 0 none is kept, and their sizes are added up."""
    for _ in range(moves):
        index = a.active[below(a.rng, len(a.active))]
        here, there = s.functions[index].host, _destination(s, a, index)
        if here == there or not s.allowed[index, there]:
            continue
        leaving = _choose(s, a, index, there)
        before = _server_value(s, here) + _server_value(s, there)
        overload = _overload(s, a, here) + _overload(s, a, there)
        change = _exchange(s, a, here, there) + _server_value(s, here) + _server_value(s, there)
        change -= before
        overload = _overload(s, a, here) + _overload(s, a, there) - overload

        kept = False
        if temperature < 0:
            if overload == 0 and abs(change) < inf:
                a.run.probed += 1
                a.run.roughness += abs(change)
        else:
            allowance = -temperature * log(1 - uniform(a.rng)) - change - penalty * overload
            relief = 0.0
            for position in range(a.run.moved):
                relief += a.tardiness[s.functions[a.moving[position]].chain].lateness
            if allowance + penalty * relief >= 0:
                kept = _settle(s, a, here, there, leaving, allowance / penalty)
        if not kept:
            for position in range(a.run.moved):
                unhost(s, a.moving[position])
                host(s, a.moving[position], here if position < leaving else there)


@inlined
def _stop(s: State, index: int, side: int) -> int:
    """The node before (-1) or after (1) a function in its chain."""
    chain = s.chains[s.functions[index].chain]
    if chain.first <= index + side < chain.end:
        return int(s.functions[index + side].host)
    return int(chain.source if side < 0 else chain.target)


@inlined
def _destination(s: State, a: Annealing, index: int) -> int:
    draw = uniform(a.rng)
    if draw < 0.1:
        return int(s.functions[a.active[below(a.rng, len(a.active))]].host)
    node = s.functions[index].host if draw < 0.4 else _stop(s, index, -1 if draw < 0.7 else 1)
    return int(a.near[node, int(a.near.shape[1] * uniform(a.rng) ** 3)])


@inlined
def _choose(s: State, a: Annealing, index: int, there: int) -> int:
    """List the functions to move. Returns how many go `there`; the rest come from it."""
    a.run.serial += 1
    a.run.moved = 0
    here, draw = s.functions[index].host, uniform(a.rng)
    if draw < 0.02:
        for position in range(s.servers[here].hosted):
            _list(s, a, a.hosted[here, position])
        leaving = a.run.moved
        for position in range(s.servers[there].hosted if draw < 0.015 else 0):
            _list(s, a, a.hosted[there, position])
        return int(leaving)
    if draw < 0.12 and s.functions[index].kind >= 0:
        _list_pool(s, a, index)
        leaving = a.run.moved
        if draw < 0.1 and s.servers[there].hosted:
            _list_pool(s, a, a.hosted[there, below(a.rng, s.servers[there].hosted)])
        return int(leaving)
    _list_run(s, a, index)
    leaving = a.run.moved
    if draw < 0.7 and s.servers[there].hosted:
        _list_run(s, a, a.hosted[there, below(a.rng, s.servers[there].hosted)])
    return int(leaving)


@kernel
def _list_pool(s: State, a: Annealing, index: int) -> None:
    """A function, with those that share its instances. Only all together free the cores."""
    function = s.functions[index]
    _list(s, a, index)
    for position in range(s.servers[function.host].hosted if function.kind >= 0 else 0):
        if s.functions[a.hosted[function.host, position]].kind == function.kind:
            _list(s, a, a.hosted[function.host, position])


@inlined
def _list_run(s: State, a: Annealing, index: int) -> None:
    """A function, perhaps with those next to it in its chain that share its server."""
    function, draw = s.functions[index], uniform(a.rng)
    chain, first, last = s.chains[function.chain], index, index
    while draw < 0.35 and first > chain.first and s.functions[first - 1].host == function.host:
        first -= 1
    while (
        0.2 < draw < 0.55 and last + 1 < chain.end and s.functions[last + 1].host == function.host
    ):
        last += 1
    for member in range(first, last + 1):
        _list(s, a, member)


@inlined
def _list(s: State, a: Annealing, index: int) -> None:
    function, first, end = s.functions[index], index, index + 1
    if a.members[index].grouped:
        first, end = function.leader, s.chains[function.chain].end
    for member in range(first, end):
        if s.functions[member].leader == function.leader and a.members[member].mark != a.run.serial:
            a.members[member].mark = a.run.serial
            a.moving[a.run.moved] = member
            a.run.moved += 1


@inlined
def _exchange(s: State, a: Annealing, here: int, there: int) -> float:
    """Make the move. Returns the change in the segments."""
    change = 0.0
    for position in range(a.run.moved):
        index = a.moving[position]
        function = s.functions[index]
        old, new = function.host, here + there - function.host
        directions = 1 + s.chains[function.chain].symmetric
        before, after, segment = _stop(s, index, -1), _stop(s, index, 1), index + function.chain
        mbps = s.segments[segment].mbps * directions
        change += _weight(a.distances[new, before], mbps) - _weight(a.distances[old, before], mbps)
        mbps = s.segments[segment + 1].mbps * directions
        change += _weight(a.distances[after, new], mbps) - _weight(a.distances[after, old], mbps)
        unhost(s, index)
        host(s, index, new)
    return change


@inlined
def _weight(distance: Record, mbps: float) -> float:
    return float(distance.flat + mbps * distance.per_mbps)


@inlined
def _wait_per_unit(queue: Record) -> float:
    """A server that is full or overloaded waits as if nearly full; the penalty does the rest."""
    wait = terms.wait_per_unit(queue)
    return wait if wait < FULL else float(1 / (0.03 * queue.spare + ROOM))


@inlined
def _server_value(s: State, node: int) -> float:
    server, queue = s.servers[node], s.queues[node]
    waits = server.hosted * terms.hosting_ms(s.params, server)
    waits += (queue.numerator + queue.others) * _wait_per_unit(queue)
    site = float(server.opening) if server.hosted else 0.0
    return site + terms.weigh(s.params, terms.resource_cost(server, queue.load, server), waits)


@inlined
def _overload(s: State, a: Annealing, node: int) -> float:
    server, queue = s.servers[node], s.queues[node]
    cores = -terms.room(queue)
    if terms.must_not_fill(s.params, queue, 0.0):
        cores = max(cores, queue.load - queue.spare + 4 * ROOM)
    total = 0.0
    if cores > 0:
        # An instance that is nearly empty is nearly gone, which gives the search a slope to follow.
        unused = 0.0
        for number in range(len(s.kinds)):
            kind, mbps = s.kinds[number], s.pools[number, node]
            unused = max(unused, kind.cpu * (terms.instances(kind, mbps) - mbps / kind.capacity))
        size = max(cores - unused, 0.0) / a.run.usual_cpu
        total = _ANY_VIOLATION + size if unused == 0 else _ANY_OVERFLOW + _PER_INSTANCE * size
    for needed, free in terms.capacities(server, server):
        if needed > free + ROOM:
            total += _ANY_VIOLATION + server.hosted * (1 - free / needed)
    return total


@inlined
def _lateness(s: State, a: Annealing, number: int) -> float:
    chain = s.chains[number]
    if chain.max_latency == inf:
        return 0.0
    latency, node, full = s.params.switch_ms, chain.source, False
    for index in range(chain.first, chain.end):
        function = s.functions[index]
        server, queue = s.servers[function.host], s.queues[function.host]
        latency += a.distances[function.host, node].latency
        latency += terms.hosting_ms(s.params, server) + function.work * _wait_per_unit(queue)
        full |= function.work > 0 and abs(queue.spare - queue.load) <= 4 * ROOM
        node = function.host
    excess = (latency + a.distances[chain.target, node].latency) / chain.max_latency - 1
    if excess > 0 or (full and not s.params.counts_latency):
        return float(_ANY_VIOLATION + 10 * max(excess, 0.0))
    return 0.0


@kernel
def _settle(s: State, a: Annealing, here: int, there: int, leaving: int, allowance: float) -> bool:
    """Keep the move if it breaks no rule, and adds no more than `allowance` to the lateness."""
    for position in range(a.run.moved):
        index, node = a.moving[position], there if position < leaving else here
        if not may_host(s, s.chains[s.functions[index].chain], index, node):
            return False
    # `hosted` still lists the functions as before the move, so the counts are the old ones.
    net = 2 * leaving - a.run.moved
    counts = s.servers[here].hosted + net, s.servers[there].hosted - net
    for node, count in ((here, counts[0]), (there, counts[1])):
        for position in range(count):
            number = s.functions[a.hosted[node, position]].chain
            tardiness = a.tardiness[number]
            if tardiness.mark != a.run.serial:
                tardiness.mark, tardiness.trial = a.run.serial, _lateness(s, a, number)
                allowance -= tardiness.trial - tardiness.lateness
    if not allowance >= 0:
        return False

    for node, count in ((here, counts[0]), (there, counts[1])):
        stayed = 0
        for position in range(count):
            index = a.hosted[node, position]
            tardiness = a.tardiness[s.functions[index].chain]
            tardiness.lateness = tardiness.trial
            if s.functions[index].host == node:
                a.hosted[node, stayed] = index
                stayed += 1
        for position in range(a.run.moved):
            if s.functions[a.moving[position]].host == node:
                a.hosted[node, stayed] = a.moving[position]
                stayed += 1
    return True
