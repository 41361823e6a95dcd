"""The kernels of `auto`: a greedy start, and annealing that lets servers overflow at a penalty.

The server after the last stands for "unassigned". No move changes how many functions are there.
"""

from math import inf, log
from typing import NamedTuple

from placement.compiled import Array, Record, entry_point, inlined, record_type
from placement.solvers.kernels.rng import below, uniform

FUNCTION = record_type("host position choices", "demand")
# `crowded` is a server's place in the list of those that overflow, or -1. Its `weight` multiplies
# the penalty.
SERVER = record_type("open hosted crowded", "room load weight")
TOTALS = record_type("crowded", "latency")


class Packing(NamedTuple):
    totals: Record
    costs: Array  # [function, server], which guide the search; infinite for a barred pair
    nearest: Array  # servers [function, rank], by cost
    functions: Array
    servers: Array
    choices: Array  # open servers [function, rank]
    hosted: Array  # functions [server, position]
    crowded: Array
    rng: Array


@entry_point
def fill_greedily(costs: Array, demand: Array, room: Array, order: Array, hosts: Array) -> None:
    """Each takes its quickest server with room: one in use, the fullest; else the largest."""
    used = room[1]
    for function in order:
        best, least, liking = -1, inf, -inf
        for server in range(room.shape[1]):
            free, cost = room[0, server], costs[function, server]
            if demand[function] <= free and cost <= least and cost < inf:
                like = 1 / (free + 1e-30) if used[server] else -1 / (free + 1e-30)
                if cost < least or like > liking:
                    best, least, liking = server, cost, like
        hosts[function] = best
        if best >= 0:
            room[0, best] -= demand[function]
            used[best] = 1.0


@entry_point
def settle(p: Packing, hosts: Array) -> bool:
    """Start from `hosts`, moving each function off a closed server. Fails if it has no other."""
    nobody = len(p.servers) - 1
    p.totals.crowded, p.totals.latency = 0, 0.0
    for server in p.servers:
        server.hosted, server.crowded, server.load = 0, -1, 0.0
        server.weight = 1.0
    for index in range(len(hosts)):
        function = p.functions[index]
        function.choices = 0
        for rank in range(nobody):
            server = p.nearest[index, rank]
            if function.choices == p.choices.shape[1] or p.costs[index, server] == inf:
                break
            if p.servers[server].open:
                p.choices[index, function.choices] = server
                function.choices += 1
        host = hosts[index] if hosts[index] >= 0 else nobody
        if host < nobody and not p.servers[host].open:
            if not function.choices:
                return False
            host = p.choices[index, 0]
        _join(p, index, host)
    return True


@inlined
def _cost(p: Packing, index: int, server: int) -> float:
    return float(p.costs[index, server]) if server < p.costs.shape[1] else 0.0


@inlined
def _note_crowding(p: Packing, number: int) -> None:
    server = p.servers[number]
    if server.load > server.room and server.crowded < 0:
        server.crowded, p.crowded[p.totals.crowded] = p.totals.crowded, number
        p.totals.crowded += 1
    elif server.load <= server.room and server.crowded >= 0:
        p.totals.crowded -= 1
        last = p.crowded[p.totals.crowded]
        p.crowded[server.crowded], p.servers[last].crowded = last, server.crowded
        server.crowded = -1


@inlined
def _join(p: Packing, index: int, number: int) -> None:
    function, server = p.functions[index], p.servers[number]
    function.host, function.position = number, server.hosted
    p.hosted[number, server.hosted] = index
    server.hosted += 1
    server.load += function.demand
    p.totals.latency += _cost(p, index, number)
    _note_crowding(p, number)


@inlined
def _move(p: Packing, index: int, number: int) -> None:
    function = p.functions[index]
    server = p.servers[function.host]
    server.hosted -= 1
    last = p.hosted[function.host, server.hosted]
    p.hosted[function.host, function.position] = last
    p.functions[last].position = function.position
    server.load = server.load - function.demand if server.hosted else 0.0
    p.totals.latency -= _cost(p, index, function.host)
    _note_crowding(p, function.host)
    _join(p, index, number)


@inlined
def _overflow(p: Packing, number: int, change: float) -> float:
    """How much more a server would overflow, by its weight."""
    server = p.servers[number]
    over = server.load - server.room
    return float(server.weight * (max(over + change, 0.0) - max(over, 0.0)))


@inlined
def _choice(p: Packing, index: int) -> int:
    return int(p.choices[index, int(p.functions[index].choices * uniform(p.rng) ** 2)])


@inlined
def _any_hosted(p: Packing, number: int) -> int:
    return int(p.hosted[number, below(p.rng, p.servers[number].hosted)])


@entry_point
def anneal(p: Packing, moves: int, temperature: float, penalty: float, goal: float) -> bool:
    """A move sends a function to another server, and may push one there on to a third.

    Stops and returns True as soon as nothing overflows and the latency is at most `goal`.
    """
    nobody = len(p.servers) - 1
    for _ in range(moves):
        if not p.totals.crowded and p.totals.latency <= goal:
            return True
        draw = uniform(p.rng)
        index = below(p.rng, len(p.functions))
        if p.totals.crowded and uniform(p.rng) < 0.5:
            index = _any_hosted(p, p.crowded[below(p.rng, p.totals.crowded)])
        function = p.functions[index]
        if not function.choices:
            continue
        here, there, demand = function.host, _choice(p, index), function.demand
        if draw > 0.9:
            there = below(p.rng, nobody)
        if there == here or not p.servers[there].open:
            continue
        change = p.costs[index, there] - _cost(p, index, here)

        other = onward = -1
        if here == nobody:
            # Another function leaves in its place, from that server or from any.
            crowded = p.totals.crowded and draw < 0.2
            source = p.crowded[below(p.rng, p.totals.crowded)] if crowded else there
            if not p.servers[source].hosted:
                source = p.functions[below(p.rng, len(p.functions))].host
            if source == nobody:
                continue
            other, onward = _any_hosted(p, source), nobody
        elif draw > 0.25 and p.servers[there].hosted:
            other, onward = _any_hosted(p, there), here
            if draw < 0.5 or p.costs[other, here] == inf:
                onward = _choice(p, other)

        if other < 0:
            overflow = _overflow(p, here, -demand) + _overflow(p, there, demand)
        else:
            source, size = p.functions[other].host, p.functions[other].demand
            if onward == source:
                continue
            change += _cost(p, other, onward) - p.costs[other, source]
            overflow = _overflow(p, there, demand - size * (source == there))
            overflow += _overflow(p, here, size * (onward == here) - demand)
            overflow += _overflow(p, onward, size) if onward != here else 0.0
            overflow += _overflow(p, source, -size) if source != there else 0.0
        change += penalty * overflow
        if change <= 0 or (
            change < 20 * temperature and change < -temperature * log(1 - uniform(p.rng))
        ):
            _move(p, index, there)
            if other >= 0:
                _move(p, other, onward)
    return bool(not p.totals.crowded and p.totals.latency <= goal)
