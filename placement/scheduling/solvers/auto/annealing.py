"""Simulated annealing over a schedule's order and machines."""

from math import inf, log

from placement.compiled import Array, entry_point, inlined
from placement.scheduling.solvers.auto.appending import Growing, append
from placement.scheduling.solvers.shop import Shop
from placement.solvers.kernels.rng import below, uniform


@entry_point
def anneal(s: Shop, g: Growing, rng: Array, saved: Array, moves: int, temperature: float) -> float:
    """Returns the fitness, with `g.starts` up to date. `g.order` should go by start times.

    A move swaps two functions, shifts one, or empties a machine into another. `saved` is scratch.
    """
    fitness, count = _fitness(s, g, inf), len(g.order)
    reach = 3 * len(g.free)
    for _ in range(moves):
        here, draw = below(rng, count), uniform(rng)
        there = min(max(here + int(reach * (2 * uniform(rng) - 1) ** 3 * 1.5), 0), count - 1)
        step, other = g.order[here], g.order[there]
        machine, others = g.machines[step], g.machines[other]
        swapping, emptying = draw < 0.5, draw > 0.98
        if emptying:
            target, there = s.able[step, below(rng, s.ables[step])], here
            for each in range(count):
                saved[each] = g.machines[each]
                if g.machines[each] == machine and s.times[each, target] < inf:
                    g.machines[each] = target
        elif swapping:
            if s.times[step, others] == inf or s.times[other, machine] == inf:
                continue
            if _reach(s, g, here, there) != there or _reach(s, g, there, here) != here:
                continue
            g.order[here], g.order[there] = other, step
            g.machines[step], g.machines[other] = others, machine
        else:
            there = _reach(s, g, here, there)
            _shift(g, here, there)
            if draw < 0.85:
                g.machines[step] = s.able[step, below(rng, s.ables[step])]

        ceiling = fitness - temperature * log(1 - uniform(rng))
        changed = _fitness(s, g, ceiling)
        if changed <= ceiling:
            fitness = changed
            continue
        g.machines[other], g.machines[step] = others, machine
        if emptying:
            for each in range(count):
                g.machines[each] = saved[each]
        elif swapping:
            g.order[here], g.order[there] = step, other
        else:
            _shift(g, there, here)
    return _fitness(s, g, inf)


@inlined
def _fitness(s: Shop, g: Growing, ceiling: float) -> float:
    g.free[:] = 0.0
    total = 0.0
    for step in g.order:
        total += append(s, g, step, g.machines[step])
        if total > ceiling:
            break
    return total


@inlined
def _reach(s: Shop, g: Growing, here: int, there: int) -> int:
    """How far towards `there` the function at `here` can go without passing one of its request."""
    request, way = s.steps[g.order[here]].request, 1 if there > here else -1
    while here != there and s.steps[g.order[here + way]].request != request:
        here += way
    return here


@inlined
def _shift(g: Growing, here: int, there: int) -> None:
    step, way = g.order[here], 1 if there > here else -1
    for turn in range(here, there, way):
        g.order[turn] = g.order[turn + way]
    g.order[there] = step
