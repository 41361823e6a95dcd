"""What a partial placement holds of each queue and server, and the exact price of one more step.

A step's price never falls as the chain holds more, because a queue's delay is convex in its load.
Every lower bound in this package rests on that. Site prices are the exception, and are kept apart.
"""

from math import inf

from placement.compiled import Array, entry_point, inlined, kernel
from placement.solvers.exact.problem import Problem
from placement.solvers.kernels.layout import FULL, ROOM, inverse, most_load


@inlined
def queue_price(
    p: Problem, index: int, held: float, held_numerator: float, load: float, numerator: float
) -> tuple[float, float]:
    """The cost and own latency of adding to what the chain holds of a queue; inf if it cannot."""
    queue = p.queues[index]
    if held + load > queue.limit + ROOM:
        return inf, inf
    before = inverse(queue.spare - held)
    after = inverse(queue.spare - held - load)
    if after == FULL and (
        (p.terms.own_finite and (numerator > 0 or held_numerator > 1e-13))
        or (p.terms.others_finite and queue.others > 0)
    ):
        return inf, inf
    own = numerator * after + held_numerator * (after - before)
    return p.terms.own_weight * own + p.terms.others_weight * queue.others * (after - before), own


@inlined
def _hold(p: Problem, index: int, load: float, numerator: float) -> bool:
    """Add to a queue, or take away. Returns whether the bounded chains there still fit."""
    queue = p.queues[index]
    change = inverse(queue.spare - queue.load - load) - inverse(queue.spare - queue.load)
    queue.load += load
    queue.numerator += numerator
    fits = True
    for position in range(queue.first_watch, queue.end_watch):
        watch = p.watches[position]
        bound = p.bounds[watch.slot]
        bound.rise += watch.numerator * change
        fits &= bound.rise <= bound.slack + ROOM
    return fits


@inlined
def crossing_price(p: Problem, arc_index: int, mbps: float) -> tuple[float, float]:
    arc, terms = p.arcs[arc_index], p.terms
    back = p.arcs[arc.twin].queue
    load = 2 * mbps if terms.symmetric and back == arc.queue else mbps
    queue = p.queues[arc.queue]
    cost, latency = queue_price(p, arc.queue, queue.load, queue.numerator, load, terms.kbit)
    if terms.symmetric and back != arc.queue:
        queue = p.queues[back]
        back_cost, back_latency = queue_price(p, back, queue.load, queue.numerator, mbps, 0.0)
        cost += back_cost
        latency += back_latency
    per_mbps = terms.cost_weight * arc.price + terms.utilisation_weight * arc.share
    cost += per_mbps * mbps * (1 + terms.symmetric) + terms.propagation_weight * arc.propagation
    return cost + terms.own_weight * arc.delay, latency + arc.delay


@kernel
def cross(p: Problem, arc_index: int, mbps: float, times: float) -> bool:
    """Hold a crossing whose price is finite (`times` 1), or release it (-1).

    Returns whether the admitted chains keep their bounds. It is held either way.
    """
    arc = p.arcs[arc_index]
    fits = _hold(p, arc.queue, times * mbps, times * p.terms.kbit)
    if p.terms.symmetric:
        fits &= _hold(p, p.arcs[arc.twin].queue, times * mbps, 0.0)
    return fits


@inlined
def _may_join(p: Problem, index: int, node: int, run_start: int) -> bool:
    function = p.functions[index]
    if not p.allowed[index, node] or (function.pin >= 0 and function.pin != node):
        return False
    leader_host = p.functions[function.leader].host
    if leader_host >= 0 and leader_host != node:
        return False
    for other in range(index):
        if p.apart[index, other] and (other >= run_start or p.functions[other].host == node):
            return False
    return True


@kernel
def price_runs(p: Problem, start: int, node: int, prices: Array) -> int:
    """Price each run of functions from `start` that fits on `node`, without the site price.

    `prices[length - 1]` is infinite where the run fits but cannot end. Returns the longest length.
    """
    server, queue, terms = p.servers[node], p.queues[node], p.terms
    count = len(p.functions)
    cpu = memory = storage = work = licenses = 0.0
    for index in range(start, count):
        function = p.functions[index]
        cpu += function.cpu
        memory += function.memory
        storage += function.storage
        work += function.work
        licenses += function.license
        if not (_may_join(p, index, node, start) and stores_fit(p, node, memory, storage)):
            return index - start
        cost, latency = queue_price(p, node, queue.load, queue.numerator, cpu, work)
        if cost == inf:
            return index - start
        money = cpu * server.cpu_price + memory * server.memory_price
        money += storage * server.storage_price + licenses
        delay = (index - start + 1) * server.delay
        price = prices[index - start]
        price.cost = cost + terms.cost_weight * money + terms.own_weight * delay
        price.latency = latency + delay
        if index + 1 < count and p.functions[index + 1].leader == function.leader:
            price.cost = price.latency = inf
    return count - start


@inlined
def stores_fit(p: Problem, node: int, memory: float, storage: float) -> bool:
    server = p.servers[node]
    return bool(
        server.held_memory + memory <= server.memory + ROOM
        and server.held_storage + storage <= server.storage + ROOM
    )


@inlined
def site_price(p: Problem, node: int) -> float:
    return 0.0 if p.servers[node].hosted else float(p.servers[node].site)


@kernel
def host_run(p: Problem, start: int, end: int, node: int, times: float) -> bool:
    """Hold or release functions `start` to `end - 1` on `node`, as `cross` does a crossing."""
    server = p.servers[node]
    cpu = work = 0.0
    for index in range(start, end):
        function = p.functions[index]
        function.host = node if times > 0 else -1
        server.hosted += int(times)
        server.held_memory += times * function.memory
        server.held_storage += times * function.storage
        cpu += function.cpu
        work += function.work
    return _hold(p, node, times * cpu, times * work)


@kernel
def release_all(p: Problem) -> None:
    for queue in p.queues:
        queue.load = queue.numerator = 0.0
    for server in p.servers:
        server.hosted = 0
        server.held_memory = server.held_storage = 0.0
    for function in p.functions:
        function.host = -1
    for bound in p.bounds:
        bound.rise = 0.0


@entry_point
def prepare(p: Problem, waits: Array) -> None:
    """Finish a new problem. `waits` is `Occupancy.waits`."""
    _index_watches(p, waits)
    kind = 0
    for segment in p.segments:
        if segment.kind == kind:  # kinds are numbered as they first appear
            for arc in range(len(p.arcs)):
                crossing = p.crossings[kind, arc]
                crossing.cost, crossing.latency = crossing_price(p, arc, segment.mbps)
            kind += 1
    for leader in range(len(p.functions)):
        if p.functions[leader].leader == leader:
            _narrow_group(p, leader)


@kernel
def _index_watches(p: Problem, waits: Array) -> None:
    """Sort the waits by queue, and derive each queue's limit from them."""
    for wait in waits:
        p.queues[wait.queue].end_watch += 1
    position = 0
    for queue in p.queues:
        watchers = queue.end_watch
        queue.first_watch = queue.end_watch = position
        queue.limit = queue.spare
        position += watchers
    for wait in waits:
        queue, slack = p.queues[wait.queue], p.bounds[wait.slot].slack
        watch = p.watches[queue.end_watch]
        watch.slot, watch.numerator = wait.slot, wait.numerator
        queue.end_watch += 1
        queue.limit = min(queue.limit, most_load(queue.spare, slack, wait.numerator))


@kernel
def _narrow_group(p: Problem, leader: int) -> None:
    """Allow a `together` group only where all of it is allowed and all of it fits."""
    count = len(p.functions)
    for node in range(len(p.servers)):
        cpu = memory = storage = work = 0.0
        fits = True
        for index in range(leader, count):
            function = p.functions[index]
            if function.leader == leader:
                cpu += function.cpu
                memory += function.memory
                storage += function.storage
                work += function.work
                fits &= p.allowed[index, node]
                for other in range(leader, index):
                    fits &= not (p.apart[index, other] and p.functions[other].leader == leader)
        fits &= stores_fit(p, node, memory, storage)
        fits &= queue_price(p, node, 0.0, 0.0, cpu, work)[0] < inf
        for index in range(leader, count):
            if p.functions[index].leader == leader:
                p.allowed[index, node] = fits
