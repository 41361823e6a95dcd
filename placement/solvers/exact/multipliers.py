"""A Lagrangian bound that restores what the layered graph relaxes.

There is a Lagrange multiplier for each function on each server, and one for the latency bound. The
path through the layers adds those that it uses to its cost. From that, each server subtracts its
best profit: the multipliers of functions that really fit on it together, less its site price and
the queueing that their runs cause each other. Any multipliers give a valid bound; subgradient steps
look for high ones.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, inlined, kernel, record_type
from placement.solvers.exact.problem import Problem
from placement.solvers.exact.tables import COST, DUAL, Tables, route_so_far, sweep
from placement.solvers.kernels import terms
from placement.solvers.kernels.delta_cost import price_queue
from placement.solvers.kernels.paths import Paths, next_stop
from placement.solvers.kernels.terms import AMOUNTS, NOTHING, ROOM

_MOST_SUBSETS = 4000
_MOMENTUM = 0.5
# A subset of functions on one server, of which `last` is the latest and `next` the one to try next.
# `mask` has a bit for each, `value` sums their multipliers, and the subset is also their `Need`.
# `alone` is the queue cost of its runs priced separately, without the run that is still open.
_SUBSET = record_type("last next mask hosted", f"{AMOUNTS} cpu work value run_cpu run_work alone")


class Ascent(NamedTuple):
    gradient: Array  # [function, node]
    direction: Array
    best_multipliers: Array
    subsets: Array  # the stack of the search on one server
    value_from: Array  # [function]: the sum of multipliers from there on


def new_ascent(p: Problem) -> Ascent:
    shape = len(p.functions), len(p.servers)
    return Ascent(
        np.empty(shape),
        np.empty(shape),
        np.empty(shape),
        np.empty(shape[0] + 1, _SUBSET),
        np.empty(shape[0] + 1),
    )


@kernel
def share_out_sites(p: Problem, t: Tables) -> None:
    """The first multipliers: each is its function's share of a new site that it could fill."""
    for index in range(len(p.functions)):
        for node in range(len(p.servers)):
            cores = min(p.queues[node].limit, p.cpu_from_here[0])
            share = p.functions[index].cpu / cores if cores > ROOM else 0.0
            t.multipliers[index, node] = terms.site_price(p.servers[node]) * share


@kernel
def raise_bound(
    p: Problem, paths: Paths, t: Tables, a: Ascent, rounds: int, cutoff: float
) -> tuple[float, float]:
    """Improve the multipliers for `rounds`, and leave the DUAL tables filled for the best.

    The COST tables must be filled. Returns the bound's two parts: that of what is fixed, and that
    of the path from there.
    """
    focus = t.focus
    if rounds == 0 and focus.placed == 0 and focus.per_ms == 0 and not _any(t.multipliers):
        _copy(t.entering[COST], t.entering[DUAL])
        _copy(t.leaving[COST], t.leaving[DUAL])
        return focus.server_cost, t.leaving[DUAL, 0, focus.node]
    best, best_per_ms, per_ms_direction, pace, stalled = -inf, focus.per_ms, 0.0, 1.5, 0
    # Measured in this unit, a broken latency bound pulls about as hard as a misplaced function.
    unit_ms = p.chain.max_latency / 8
    a.direction[:] = 0.0
    for _ in range(rounds):
        fixed, rest, latency = _evaluate(p, paths, t, a)
        if fixed + rest >= cutoff:
            return fixed, rest
        stalled += 1
        if fixed + rest > best:
            best, best_per_ms, stalled = fixed + rest, focus.per_ms, 0
            _copy(t.multipliers, a.best_multipliers)
        elif stalled % 3 == 0:
            pace /= 2
        if unit_ms < inf:
            per_ms_direction *= _MOMENTUM
            per_ms_direction += (latency - p.chain.max_latency) / unit_ms
            if focus.per_ms == 0:
                per_ms_direction = max(per_ms_direction, 0.0)
        norm = per_ms_direction**2 + _turn(t, a)
        if norm < 1e-12:
            break
        aim = cutoff if cutoff < inf else best + 0.2 * abs(best)
        step = pace * (aim + 0.05 * (aim - best) - fixed - rest) / norm
        focus.per_ms = max(focus.per_ms + step * per_ms_direction / unit_ms, 0.0)
        for index in range(focus.placed, len(p.functions)):
            for node in range(len(p.servers)):
                value = t.multipliers[index, node] + step * a.direction[index, node]
                t.multipliers[index, node] = max(value, 0.0)
    if best > -inf:
        focus.per_ms = best_per_ms
        _copy(a.best_multipliers, t.multipliers)
    fixed, rest, _ = _evaluate(p, paths, t, a)
    return fixed, rest


@inlined
def _any(table: Array) -> bool:
    found = False
    for index in range(table.shape[0]):
        for node in range(table.shape[1]):
            found |= table[index, node] != 0
    return found


@inlined
def _copy(source: Array, target: Array) -> None:
    for index in range(source.shape[0]):
        for node in range(source.shape[1]):
            target[index, node] = source[index, node]


@inlined
def _turn(t: Tables, a: Ascent) -> float:
    """Blend the gradient into the direction. Returns the direction's squared length."""
    norm = 0.0
    for index in range(t.focus.placed, t.multipliers.shape[0]):
        for node in range(t.multipliers.shape[1]):
            direction = _MOMENTUM * a.direction[index, node] + a.gradient[index, node]
            if t.multipliers[index, node] == 0:
                direction = max(direction, 0.0)
            a.direction[index, node] = direction
            norm += direction * direction
    return norm


@kernel
def _evaluate(p: Problem, paths: Paths, t: Tables, a: Ascent) -> tuple[float, float, float]:
    """The bound's two parts and the relaxed path's latency. Fills `a.gradient`."""
    focus = t.focus
    rest = sweep(p, paths, t, DUAL)
    fixed, latency = route_so_far(p, paths, t, DUAL)
    fixed += focus.server_cost
    latency += focus.server_latency
    if focus.per_ms > 0:
        fixed += focus.per_ms * (focus.server_latency - p.chain.max_latency - ROOM)
    if rest == inf:
        return fixed, rest, latency

    a.gradient[:] = 0.0
    for node in range(len(p.servers)):
        fixed -= _best_subset(p, t, a, node)
    layer, node = focus.placed, focus.node
    while True:
        stop = next_stop(t.nearest, layer, len(p.functions), node)
        latency += stop.latency
        if layer == len(p.functions):
            return fixed, rest, latency
        node = stop.via
        length = t.length[layer, node]
        latency += t.runs[layer, node, length - 1].latency
        for index in range(layer, layer + length):
            a.gradient[index, node] += 1.0
        layer += length


@inlined
def _queue_cost(p: Problem, t: Tables, node: int, cpu: float, work: float) -> float:
    cost, latency = price_queue(p, node, cpu, work)
    return cost + t.focus.per_ms * latency if cost < inf else inf


@kernel
def _best_subset(p: Problem, t: Tables, a: Ascent, node: int) -> float:
    """A server's best profit, by depth-first search. Marks the subset in the gradient."""
    placed, count = t.focus.placed, len(p.functions)
    site, cores = terms.site_price(p.servers[node]), terms.room(p.queues[node])
    a.value_from[count] = value_per_core = 0.0
    for index in range(count - 1, placed - 1, -1):
        value = t.multipliers[index, node] if t.longest[index, node] else 0.0
        a.value_from[index] = a.value_from[index + 1] + value
        if value > 0:
            value_per_core = max(value_per_core, value / max(p.functions[index].cpu, 1e-30))
    ceiling = min(a.value_from[placed], value_per_core * cores) - site
    if ceiling <= 1e-8 * site:
        return max(ceiling, 0.0)

    best, depth, tried = 0.0, 0, 0
    empty = a.subsets[0]
    empty.last, empty.next, empty.mask = -2, placed, 0
    terms.assign(empty, NOTHING)
    empty.cpu = empty.work = empty.value = empty.run_cpu = empty.run_work = empty.alone = 0.0
    while depth >= 0 and tried < _MOST_SUBSETS:
        subset = a.subsets[depth]
        index = subset.next
        hope = subset.value + min(a.value_from[index], value_per_core * (cores - subset.cpu))
        if a.value_from[index] == 0 or hope - site <= best:
            depth -= 1
            continue
        subset.next += 1
        tried += 1
        profit = _extend(p, t, a, node, depth, index) - site
        if profit > -inf:
            depth += 1
            if profit > best:
                best = profit
                a.gradient[:, node] = 0.0
                for member in range(1, depth + 1):
                    a.gradient[a.subsets[member].last, node] = -1.0
    p.params.effort += 2 * tried
    return best if depth < 0 else ceiling


@inlined
def _extend(p: Problem, t: Tables, a: Ascent, node: int, depth: int, index: int) -> float:
    """Push the subset at `depth` plus one function. Returns its profit, or -inf if unfit."""
    subset, function = a.subsets[depth], p.functions[index]
    need, clash = terms.plus(subset, function, 1), function.apart & subset.mask
    if t.longest[index, node] == 0 or clash or not terms.fits(p.servers[node], need):
        return -inf
    together = _queue_cost(p, t, node, subset.cpu + function.cpu, subset.work + function.work)
    if together == inf:
        return -inf
    a.subsets[depth + 1] = subset
    grown = a.subsets[depth + 1]
    if subset.last != index - 1:
        grown.alone += _queue_cost(p, t, node, subset.run_cpu, subset.run_work)
        grown.run_cpu = grown.run_work = 0.0
    grown.last, grown.mask = index, subset.mask | 1 << index
    terms.assign(grown, need)
    grown.cpu += function.cpu
    grown.work += function.work
    grown.run_cpu += function.cpu
    grown.run_work += function.work
    grown.value += t.multipliers[index, node]
    alone = grown.alone + _queue_cost(p, t, node, grown.run_cpu, grown.run_work)
    return float(grown.value - max(together - alone, 0.0))
