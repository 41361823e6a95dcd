"""A dispatch rule: the machine that is free first takes the most urgent function that it can run.

Urgency is Smith's rule for chains (Sidney 1975): the least time for each unit of weight, over all
the ways to go on with a request.
"""

from math import inf

import numpy as np

from placement.compiled import Array, entry_point, inlined
from placement.scheduling.solvers.auto.appending import Growing, append, price
from placement.scheduling.solvers.shop import Shop


def end_weights(shop: Shop, weights: Array) -> Array:
    """What a millisecond's delay in each function's end adds to the fitness, at least."""
    return weights[2] + weights[0] * (1 - shop.steps["last"])


def sidney_ratios(shop: Shop, weights: Array) -> Array:
    """In units of the mean time of a function."""
    times, worth = shop.times.min(axis=1), end_weights(shop, weights) + 1e-3 * weights.sum() + 1e-12
    ratios, total_ms, total_worth = np.full(len(times), np.inf), 0.0, 0.0
    steps = np.arange(len(times))
    ahead, open_ = steps, np.ones(len(times), np.bool_)
    while open_.any():
        total_ms, total_worth = total_ms + times[ahead], total_worth + worth[ahead]
        ratios = np.where(open_, np.minimum(ratios, total_ms / total_worth), ratios)
        open_ = open_ & (shop.steps["last"][ahead] == 0)
        ahead = ahead + open_
    return ratios * worth.mean() / times.mean()


@entry_point
def dispatch(s: Shop, g: Growing, ratios: Array, tuning: Array, waiting: Array) -> float:
    """Fill `g`, and return its fitness. `waiting` starts as each request's first function.

    `tuning` price a millisecond of idling and one of sending against the ratios, and a millisecond
    of a machine's time against the fitness.
    """
    g.free[:] = 0.0
    fitness, count = 0.0, len(waiting)
    for turn in range(len(s.steps)):
        chosen, passed, passed_ms = -1, -1, -inf
        while chosen < 0:
            passed = _next_free(g, passed, passed_ms)
            passed_ms = g.free[passed]
            chosen = _most_urgent(s, g, ratios, tuning, waiting[:count], passed)
        step, best, least = waiting[chosen], -1, inf
        for machine in s.able[step, : s.ables[step]]:
            added, start = price(s, g, step, machine)
            added += tuning[2] * (start + s.times[step, machine])
            if added < least or best < 0:
                best, least = machine, added
        g.order[turn] = step
        fitness += append(s, g, step, best)
        waiting[chosen] += 1
        if s.steps[step].last:
            count -= 1
            waiting[chosen] = waiting[count]
    return fitness


@inlined
def _next_free(g: Growing, passed: int, passed_ms: float) -> int:
    """The machine that is free first, of those after the one `passed`."""
    best = -1
    for machine in range(len(g.free)):
        later = g.free[machine] > passed_ms or (g.free[machine] == passed_ms and machine > passed)
        if later and (best < 0 or g.free[machine] < g.free[best]):
            best = machine
    return best


@inlined
def _most_urgent(
    s: Shop, g: Growing, ratios: Array, tuning: Array, waiting: Array, machine: int
) -> int:
    chosen, least = -1, inf
    for position in range(len(waiting)):
        step = waiting[position]
        if s.times[step, machine] < inf and ratios[step] < least:
            ready, sending = s.steps[step].arrival, 0.0
            if not s.steps[step].first:
                sending = s.steps[step - 1].demand * s.ms_per_kbit[g.machines[step - 1], machine]
                ready = g.ends[step - 1] + sending
            idle = max(ready - g.free[machine], 0)
            urgency = ratios[step] + tuning[0] * idle + tuning[1] * sending
            if urgency < least:
                chosen, least = position, urgency
    return chosen
