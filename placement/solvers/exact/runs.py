"""Prices, places and removes runs of functions, and crossings, within the admitted chains' bounds.

A run is consecutive functions on one server. A step's delta cost never falls as more of the chain
is placed, because a queue's delay is convex in its load. Every lower bound in this package rests on
that. Site prices are the exception, and are kept apart.
"""

from math import inf

from placement.compiled import Array, fixed_entry_point, inlined, kernel
from placement.solvers.exact.problem import Problem
from placement.solvers.kernels import terms
from placement.solvers.kernels.delta_cost import load_queue, may_host, price_crossing, price_hosting
from placement.solvers.kernels.terms import NOTHING, ROOM


@inlined
def _load(p: Problem, index: int, load: float, numerator: float, times: int) -> bool:
    """Add to a queue, or take away. Returns whether the bounded chains there still fit."""
    queue, on_time = p.queues[index], True
    before = terms.wait_per_unit(queue)
    load_queue(queue, load, numerator, times)
    for position in range(p.first_waiter[index], p.first_waiter[index + 1]):
        waiter = p.waiters[position]
        bound = p.bounds[waiter.slot]
        bound.rise += waiter.numerator * (terms.wait_per_unit(queue) - before)
        on_time &= bound.rise <= bound.slack + ROOM
    return on_time


@kernel
def cross(p: Problem, arc_index: int, mbps: float, times: float) -> bool:
    """Add a crossing whose price is finite (`times` 1), or remove it (-1).

    Returns whether the admitted chains keep their bounds. It is added either way.
    """
    arc = p.arcs[arc_index]
    on_time = _load(p, arc.queue, mbps, p.params.kbit, int(times))
    if p.chain.symmetric:
        on_time &= _load(p, p.arcs[arc.twin].queue, mbps, 0.0, int(times))
    return on_time


@kernel
def price_runs(p: Problem, start: int, node: int, prices: Array) -> int:
    """Price each run of functions from `start` that fits on `node`, without the site price.

    `prices[length - 1]` is infinite where the run fits but cannot end. Returns the longest length.
    """
    count, cpu, work, need, members = len(p.functions), 0.0, 0.0, NOTHING, 0
    for index in range(start, count):
        function, price = p.functions[index], prices[index - start]
        pinned_away = p.pins[index] >= 0 and p.pins[index] != node
        if pinned_away or function.apart & members or not may_host(p, p.chain, index, node):
            return index - start
        members |= 1 << index
        cpu, work, need = cpu + function.cpu, work + function.work, terms.plus(need, function, 1)
        price.cost, price.latency = price_hosting(p, node, cpu, work, need)
        if price.cost == inf:
            return index - start
        if index + 1 < count and p.functions[index + 1].leader == function.leader:
            price.cost = price.latency = inf
    return count - start


@kernel
def host_run(p: Problem, start: int, end: int, node: int, times: float) -> bool:
    """Add or remove functions `start` to `end - 1` on `node`, as `cross` does a crossing."""
    server, cpu, work = p.servers[node], 0.0, 0.0
    for function in p.functions[start:end]:
        function.host = node if times > 0 else -1
        terms.assign(server, terms.plus(server, function, int(times)))
        cpu, work = cpu + function.cpu, work + function.work
    return _load(p, node, cpu, work, int(times))


@kernel
def remove_all(p: Problem) -> None:
    for queue in p.queues:
        queue.users, queue.load, queue.numerator = 0, 0.0, 0.0
    for server in p.servers:
        terms.assign(server, NOTHING)
    for function in p.functions:
        function.host = -1
    for bound in p.bounds:
        bound.rise = 0.0


@fixed_entry_point
def prepare(p: Problem, waits: Array) -> None:
    """Finish a new problem. `waits` is `Occupancy.waits`."""
    _index_waiters(p, waits)
    terms.price_sites(p.params, p.servers)
    cpu = 0.0
    for index in range(len(p.functions) - 1, -1, -1):
        cpu += p.functions[index].cpu
        p.cpu_from_here[index] = cpu
    kind = 0
    for segment in p.segments:
        if segment.kind == kind:  # kinds are numbered as they first appear
            for arc in range(len(p.arcs)):
                price = p.crossings[kind, arc]
                price.cost, price.latency = price_crossing(p, arc, segment.mbps, p.chain.symmetric)
            kind += 1
    for leader in range(len(p.functions)):
        if p.functions[leader].leader == leader:
            _narrow_group(p, leader)


@kernel
def _index_waiters(p: Problem, waits: Array) -> None:
    """Sort the waits by queue, by counting, and derive each queue's limit from them."""
    for wait in waits:
        p.first_waiter[wait.queue] += 1
    for index in range(len(p.queues)):
        p.first_waiter[index + 1] += p.first_waiter[index]
        p.queues[index].limit = p.queues[index].spare
    for wait in waits:
        p.first_waiter[wait.queue] -= 1
        waiter = p.waiters[p.first_waiter[wait.queue]]
        waiter.slot, waiter.numerator = wait.slot, wait.numerator
        terms.limit_load(p.queues[wait.queue], p.bounds[wait.slot].slack, wait.numerator)


@kernel
def _narrow_group(p: Problem, leader: int) -> None:
    """Allow a `together` group only where all of it is allowed and all of it fits."""
    for node in range(len(p.servers)):
        cpu, work, need, members, allowed = 0.0, 0.0, NOTHING, 0, True
        for index in range(leader, len(p.functions)):
            function = p.functions[index]
            if function.leader == leader:
                allowed &= p.allowed[index, node] and not function.apart & members
                members |= 1 << index
                cpu, work = cpu + function.cpu, work + function.work
                need = terms.plus(need, function, 1)
        allowed &= price_hosting(p, node, cpu, work, need)[0] < inf
        for index in range(leader, len(p.functions)):
            if p.functions[index].leader == leader:
                p.allowed[index, node] = allowed
