"""The annealer's kernels. A move exchanges some functions between two servers.

Segments are not laid: each is priced by its shortest path on the idle links. Servers are priced
exactly. Overloads and broken latency bounds are allowed, at a penalty.
"""

from math import inf, log
from typing import NamedTuple

from placement.compiled import Array, Record, entry_point, inlined, kernel, record_type
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import Board, Routes
from placement.solvers.kernels.delta_cost import host, may_host, unhost
from placement.solvers.kernels.rng import below, uniform
from placement.solvers.kernels.routes import route
from placement.solvers.kernels.terms import FULL, ROOM

DISTANCE = record_type(floats="flat per_mbps latency")
# `mark` is the last move that had the function, and `grouped` whether it is `together` with any.
SEAT = record_type("mark grouped")
# `lateness` is a chain's share of the violations, and `trial` the same after the move `mark`.
TARDINESS = record_type("mark", "lateness trial")
# `probed` and `roughness` count and add up the sizes of moves that break nothing.
RUN = record_type("serial moved probed", "usual_cpu roughness")
# A violation counts this much however small it is, and then by its size.
_ANY_VIOLATION = 0.3


class Annealing(NamedTuple):
    run: Record
    dice: Array
    distances: Array  # [to, from]
    near: Array  # [node, rank]: servers
    active: Array  # the functions that have hosts
    tenants: Array  # functions [node, position]
    seats: Array
    tardiness: Array
    moving: Array  # scratch


@entry_point
def measure_distances(b: Board, r: Routes, end: int, row: Array) -> None:
    for start in range(len(b.servers)):
        distance, node = row[start], start
        distance.flat = distance.latency = route(b, r, start, end).latency
        distance.per_mbps = 0.0
        if distance.flat < inf:
            distance.flat *= b.params.latency_weight
        while r.table[end, node].arc >= 0:
            arc = b.arcs[r.table[end, node].arc]
            flat = terms.link_price(b.params, arc, 0.0)
            distance.flat += flat
            distance.per_mbps += terms.link_price(b.params, arc, 1.0) - flat
            node = arc.head


@entry_point
def seat(b: Board, a: Annealing, hosts: Array) -> None:
    """Put the functions in `a.active` on `hosts`, and take off any others."""
    for index in range(len(b.functions)):
        unhost(b, index)
    for index in a.active:
        a.tenants[hosts[index], b.servers[hosts[index]].hosted] = index
        host(b, index, hosts[index])
    for index in a.active:
        number = b.functions[index].chain
        a.tardiness[number].lateness = _lateness(b, a, number)


@entry_point
def anneal(b: Board, a: Annealing, moves: int, temperature: float, penalty: float) -> None:
    """Try so many moves. At a temperature below 0 none is kept, and their sizes are added up."""
    for _ in range(moves):
        index = a.active[below(a.dice, len(a.active))]
        here, there = b.functions[index].host, _destination(b, a, index)
        if here == there or not b.allowed[index, there]:
            continue
        leaving = _choose(b, a, index, there)
        before = _server_value(b, here) + _server_value(b, there)
        overload = _overload(b, a, here) + _overload(b, a, there)
        change = _exchange(b, a, here, there) + _server_value(b, here) + _server_value(b, there)
        change -= before
        overload = _overload(b, a, here) + _overload(b, a, there) - overload

        kept = False
        if temperature < 0:
            if overload == 0 and abs(change) < inf:
                a.run.probed += 1
                a.run.roughness += abs(change)
        else:
            allowance = -temperature * log(1 - uniform(a.dice)) - change - penalty * overload
            relief = 0.0
            for position in range(a.run.moved):
                relief += a.tardiness[b.functions[a.moving[position]].chain].lateness
            if allowance + penalty * relief >= 0:
                kept = _settle(b, a, here, there, leaving, allowance / penalty)
        if not kept:
            for position in range(a.run.moved):
                unhost(b, a.moving[position])
                host(b, a.moving[position], here if position < leaving else there)


@inlined
def _stop(b: Board, index: int, side: int) -> int:
    """The node before (-1) or after (1) a function in its chain."""
    chain = b.chains[b.functions[index].chain]
    if chain.first <= index + side < chain.end:
        return int(b.functions[index + side].host)
    return int(chain.source if side < 0 else chain.target)


@inlined
def _destination(b: Board, a: Annealing, index: int) -> int:
    luck = uniform(a.dice)
    if luck < 0.1:
        return int(b.functions[a.active[below(a.dice, len(a.active))]].host)
    node = b.functions[index].host if luck < 0.4 else _stop(b, index, -1 if luck < 0.7 else 1)
    return int(a.near[node, int(a.near.shape[1] * uniform(a.dice) ** 3)])


@inlined
def _choose(b: Board, a: Annealing, index: int, there: int) -> int:
    """List the functions to move. Returns how many go `there`; the rest come from it."""
    a.run.serial += 1
    a.run.moved = 0
    here, luck = b.functions[index].host, uniform(a.dice)
    if luck < 0.02:
        for position in range(b.servers[here].hosted):
            _list(b, a, a.tenants[here, position])
        leaving = a.run.moved
        for position in range(b.servers[there].hosted if luck < 0.015 else 0):
            _list(b, a, a.tenants[there, position])
        return int(leaving)
    _list_run(b, a, index)
    leaving = a.run.moved
    if luck < 0.7 and b.servers[there].hosted:
        _list_run(b, a, a.tenants[there, below(a.dice, b.servers[there].hosted)])
    return int(leaving)


@inlined
def _list_run(b: Board, a: Annealing, index: int) -> None:
    """A function, perhaps with those next to it in its chain that share its server."""
    function, luck = b.functions[index], uniform(a.dice)
    chain, first, last = b.chains[function.chain], index, index
    while luck < 0.35 and first > chain.first and b.functions[first - 1].host == function.host:
        first -= 1
    while (
        0.2 < luck < 0.55 and last + 1 < chain.end and b.functions[last + 1].host == function.host
    ):
        last += 1
    for member in range(first, last + 1):
        _list(b, a, member)


@inlined
def _list(b: Board, a: Annealing, index: int) -> None:
    function, first, end = b.functions[index], index, index + 1
    if a.seats[index].grouped:
        first, end = function.leader, b.chains[function.chain].end
    for member in range(first, end):
        if b.functions[member].leader == function.leader and a.seats[member].mark != a.run.serial:
            a.seats[member].mark = a.run.serial
            a.moving[a.run.moved] = member
            a.run.moved += 1


@inlined
def _exchange(b: Board, a: Annealing, here: int, there: int) -> float:
    """Make the move. Returns the change in the segments."""
    change = 0.0
    for position in range(a.run.moved):
        index = a.moving[position]
        function = b.functions[index]
        old, new = function.host, here + there - function.host
        directions = 1 + b.chains[function.chain].symmetric
        before, after, segment = _stop(b, index, -1), _stop(b, index, 1), index + function.chain
        mbps = b.segments[segment].mbps * directions
        change += _weight(a.distances[new, before], mbps) - _weight(a.distances[old, before], mbps)
        mbps = b.segments[segment + 1].mbps * directions
        change += _weight(a.distances[after, new], mbps) - _weight(a.distances[after, old], mbps)
        unhost(b, index)
        host(b, index, new)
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
def _server_value(b: Board, node: int) -> float:
    server, queue = b.servers[node], b.queues[node]
    waits = server.hosted * terms.hosting_ms(b.params, server)
    waits += (queue.numerator + queue.others) * _wait_per_unit(queue)
    site = float(server.opening) if server.hosted else 0.0
    return site + terms.weigh(b.params, terms.resource_cost(server, queue.load, server), waits)


@inlined
def _overload(b: Board, a: Annealing, node: int) -> float:
    server, queue = b.servers[node], b.queues[node]
    cores = -terms.room(queue)
    if terms.must_not_fill(b.params, queue, 0.0):
        cores = max(cores, queue.load - queue.spare + 4 * ROOM)
    total = _ANY_VIOLATION + cores / a.run.usual_cpu if cores > 0 else 0.0
    for needed, free in terms.capacities(server, server):
        if needed > free + ROOM:
            total += _ANY_VIOLATION + server.hosted * (1 - free / needed)
    return total


@inlined
def _lateness(b: Board, a: Annealing, number: int) -> float:
    chain = b.chains[number]
    if chain.max_latency == inf:
        return 0.0
    latency, node, full = b.params.switch_ms, chain.source, False
    for index in range(chain.first, chain.end):
        function = b.functions[index]
        server, queue = b.servers[function.host], b.queues[function.host]
        latency += a.distances[function.host, node].latency
        latency += terms.hosting_ms(b.params, server) + function.work * _wait_per_unit(queue)
        full |= function.work > 0 and abs(queue.spare - queue.load) <= 4 * ROOM
        node = function.host
    excess = (latency + a.distances[chain.target, node].latency) / chain.max_latency - 1
    if excess > 0 or (full and not b.params.counts_latency):
        return float(_ANY_VIOLATION + 10 * max(excess, 0.0))
    return 0.0


@kernel
def _settle(b: Board, a: Annealing, here: int, there: int, leaving: int, allowance: float) -> bool:
    """Keep the move if it breaks no rule, and adds no more than `allowance` to the lateness."""
    for position in range(a.run.moved):
        index, node = a.moving[position], there if position < leaving else here
        if not may_host(b, b.chains[b.functions[index].chain], index, node):
            return False
    # The tenants are still listed as before the move, so their numbers are the old ones.
    net = 2 * leaving - a.run.moved
    counts = b.servers[here].hosted + net, b.servers[there].hosted - net
    for node, count in ((here, counts[0]), (there, counts[1])):
        for position in range(count):
            number = b.functions[a.tenants[node, position]].chain
            tardiness = a.tardiness[number]
            if tardiness.mark != a.run.serial:
                tardiness.mark, tardiness.trial = a.run.serial, _lateness(b, a, number)
                allowance -= tardiness.trial - tardiness.lateness
    if not allowance >= 0:
        return False

    for node, count in ((here, counts[0]), (there, counts[1])):
        stayed = 0
        for position in range(count):
            index = a.tenants[node, position]
            tardiness = a.tardiness[b.functions[index].chain]
            tardiness.lateness = tardiness.trial
            if b.functions[index].host == node:
                a.tenants[node, stayed] = index
                stayed += 1
        for position in range(a.run.moved):
            if b.functions[a.moving[position]].host == node:
                a.tenants[node, stayed] = a.moving[position]
                stayed += 1
    return True
