"""Subgradient steps on `relaxation`, with momentum, for one part of `branching`'s search."""

from math import inf
from typing import NamedTuple

from placement.compiled import Array, Record, fixed_entry_point, inlined, kernel, record_type
from placement.solvers.auto.knapsacks import fill_server
from placement.solvers.auto.relaxation import Relaxation, route_chain
from placement.solvers.kernels.arrays import Routes, State

# `done` steps are taken, and `cursor` is the next chain, or else server, of the one after them.
# From `least` to `most` of the FREE servers may open. The pace falls each time that `patience`
# steps bring no value above `best`.
CLIMB = record_type(
    "done cursor ended stalled patience admitted least most", "pace momentum best target"
)
FREE, OPEN, CLOSED = 0, 1, -1
# In these units, a broken latency bound pulls about as hard as a misplaced function.
_PULL = 8.0


class Ascent(NamedTuple):
    """The flat arrays have the multipliers in a row: as in `Relaxation.flat`."""

    climb: Record
    fixed: Array  # [node]: FREE, OPEN or CLOSED
    instances: Array  # [kind]: the fewest
    best: Array  # flat: those that gave `climb.best`
    opened: Array  # [node]: how often it has lately been open
    hosted: Array  # [function, node]: how often it has lately been there
    chosen: Array  # bool [chain]: those that the last step admitted
    is_open: Array  # bool [node]: scratch, as is the rest
    gradient: Array  # flat
    direction: Array  # flat
    by_cost: Array  # chains
    by_profit: Array  # nodes


@fixed_entry_point
def ascend(s: State, r: Routes, x: Relaxation, a: Ascent, jobs: int) -> None:
    """Go on for so many chains and servers. After the last of a turn comes a step."""
    climb, chains = a.climb, len(s.chains)
    for _ in range(jobs):
        if climb.cursor < chains:
            route_chain(s, r, x, climb.cursor)
        elif a.fixed[climb.cursor - chains] != CLOSED:
            fill_server(s, x, climb.cursor - chains)
        climb.cursor += 1
        if climb.cursor == chains + len(s.servers):
            climb.cursor = 0
            _step(s, x, a)
            if climb.ended:
                return


@kernel
def _step(s: State, x: Relaxation, a: Ascent) -> None:
    climb, value = a.climb, _value(x, a)
    weight = max(1 / (climb.done + 1), 0.02)
    for node in range(len(s.servers)):
        is_open = a.is_open[node]
        a.opened[node] += (is_open - a.opened[node]) * weight
        for index in range(len(s.functions)):
            a.hosted[index, node] += (
                x.shares[node, index] * is_open - a.hosted[index, node]
            ) * weight
    climb.done += 1
    climb.stalled += 1
    if value > climb.best:
        climb.best, climb.stalled = value, 0
        for position in range(len(a.best)):
            a.best[position] = x.flat[position]
    elif climb.stalled % climb.patience == 0:
        climb.pace *= 0.6
    if value >= climb.target:
        climb.ended = 1
        return

    _find_gradient(s, x, a)
    norm, share = 0.0, 1 - climb.momentum if climb.done > 1 else 1.0
    for position in range(len(x.flat)):
        mean = a.direction[position] + (a.gradient[position] - a.direction[position]) * share
        a.direction[position] = mean
        a.gradient[position] = useful = mean if x.flat[position] > 0 or mean > 0 else 0.0
        norm += useful * useful
    if norm < 1e-12:
        climb.ended = 1
        return
    for number in range(len(s.chains)):
        a.gradient[2 * x.pairs.size + number] *= _PULL / s.chains[number].max_latency
    step = climb.pace * (climb.target * 1.002 - climb.best) / norm
    for position in range(len(x.flat)):
        x.flat[position] = max(x.flat[position] + step * a.gradient[position], 0.0)


@inlined
def _value(x: Relaxation, a: Ascent) -> float:
    """Admits the cheapest chains, and opens the most profitable servers that are allowed."""
    climb, value, opened = a.climb, 0.0, 0
    _sort(a.by_cost, x.cost, 1.0)
    for rank in range(len(a.by_cost)):
        a.chosen[a.by_cost[rank]] = rank < climb.admitted
        value += x.cost[a.by_cost[rank]] if rank < climb.admitted else 0.0
    _sort(a.by_profit, x.profit, -1.0)
    for node in a.by_profit:
        wanted = opened < (climb.most if x.profit[node] > 0 else climb.least)
        a.is_open[node] = a.fixed[node] == OPEN or (a.fixed[node] == FREE and wanted)
        if a.is_open[node]:
            opened += a.fixed[node] == FREE
            value -= x.profit[node]
    for kind in range(len(x.pools)):
        value += x.per_instance[kind] * a.instances[kind]
    return value if opened >= climb.least else inf


@kernel
def _sort(order: Array, keys: Array, sign: float) -> None:
    """By insertion, since one step's order is nearly the last one's."""
    for position in range(1, len(order)):
        each = order[position]
        while position and sign * keys[order[position - 1]] > sign * keys[each]:
            order[position] = order[position - 1]
            position -= 1
        order[position] = each


@inlined
def _find_gradient(s: State, x: Relaxation, a: Ascent) -> None:
    nodes, pairs, bounds = len(s.servers), x.pairs.size, 2 * x.pairs.size
    kinds = bounds + len(s.chains)
    for number in range(len(s.chains)):
        chain, latency = s.chains[number], x.latency[number] if a.chosen[number] else 0.0
        for index in range(chain.first, chain.end):
            paired = index > chain.first and x.pooled[index] < 0 and x.pooled[index - 1] < 0
            row, host = index * nodes, x.hosts[index]
            for node in range(nodes):
                taken = x.shares[node, index] if a.is_open[node] else 0.0
                a.gradient[row + node] = -taken
                a.gradient[pairs + row + node] = -taken * x.shares[node, index - 1] * paired
                latency += x.crowding[node, index] if taken else 0.0
            a.gradient[row + host] += a.chosen[number]
            if paired and x.hosts[index - 1] == host:
                a.gradient[pairs + row + host] += a.chosen[number]
        lateness = _PULL * (latency / chain.max_latency - a.chosen[number])
        a.gradient[bounds + number] = min(lateness, _PULL) if chain.max_latency < inf else 0.0
    for kind in range(len(x.pools)):
        a.gradient[kinds + kind] = a.instances[kind]
        for node in range(nodes):
            a.gradient[kinds + kind] -= x.started[node, kind] * a.is_open[node]
