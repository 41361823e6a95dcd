"""A lower bound on the fitness of any problem, and branch and bound for a tiny one."""

from math import inf

import numpy as np

from placement.compiled import Array, Record, entry_point, inlined, record_type
from placement.scheduling.solvers.auto.appending import Growing, append, new_growing, price
from placement.scheduling.solvers.auto.dispatching import end_weights
from placement.scheduling.solvers.interface import Plan, SchedulingTask
from placement.scheduling.solvers.shop import Shop

# `was_free` is when the machine of the function that this frame put on was free before.
_FRAME = record_type("choice step", "cost start was_free")
_RUN = record_type("depth", "cutoff")
_STEPS_PER_ROUND = 1_000_000


def lower_bound(shop: Shop, weights: Array) -> float:
    """The better of two: each request alone, or all functions unordered on equal machines.

    The second is the bound of Eastman, Even and Isaacs (1964) on a weighted sum of end times.
    """
    times, worth, steps = shop.times.min(axis=1), end_weights(shop, weights), shop.steps
    total_ms, firsts = np.cumsum(times), np.flatnonzero(steps["first"])
    alone = worth @ (steps["arrival"] + total_ms - (total_ms - times)[firsts][steps["request"]])
    order, machines = np.argsort(-worth / times), len(shop.capacity)
    together = worth[order] @ np.cumsum(times[order]) + (machines - 1) / 2 * (worth @ times)
    able = np.isfinite(shop.times)
    spare = (shop.capacity - steps["demand"][:, np.newaxis]) * np.where(able, shop.times, 0)
    idle = spare.min(axis=1, initial=np.inf, where=able).sum()
    return float(max(alone, together / machines) + weights[1] * idle)


def search(
    task: SchedulingTask, shop: Shop, weights: Array, fitness: float
) -> tuple[Plan | None, bool]:
    """A plan that beats `fitness`, if one was found, and whether none can beat that."""
    growing, count = new_growing(shop, weights), len(shop.steps)
    stack, run = np.zeros(count + 1, _FRAME), np.array([(0, fitness * (1 - 1e-9))], _RUN)[0]
    waiting, rounds, best = np.flatnonzero(shop.steps["first"]), task.rounds(), None
    least = np.stack([shop.times.min(axis=1), end_weights(shop, weights)])
    while run["depth"] >= 0:
        if _explore(shop, growing, least, waiting, stack, run):
            best = Plan(growing.machines.copy(), growing.starts.copy())
        elif run["depth"] >= 0 and next(rounds, None) is None:
            return best, False
    return best, True


@entry_point
def _explore(s: Shop, g: Growing, least: Array, waiting: Array, stack: Array, run: Record) -> bool:
    """Go on for a round, or until `g` is a better schedule. Functions come in order of start."""
    machines = len(g.free)
    for _ in range(_STEPS_PER_ROUND):
        at = stack[run.depth]
        if run.depth == len(s.steps) or at.choice == len(waiting) * machines:
            run.depth -= 1
            if run.depth < 0:
                break
            g.free[g.machines[at.step]], waiting[s.steps[at.step].request] = at.was_free, at.step
            continue
        request, machine = divmod(at.choice, machines)
        at.choice += 1
        step = waiting[request]
        if step < 0 or s.times[step, machine] == inf:
            continue
        added, start = price(s, g, step, machine)
        if start < at.start or at.cost + added >= run.cutoff:
            continue
        run.depth += 1
        to = stack[run.depth]
        to.choice, to.step, to.start, to.was_free = 0, step, start, g.free[machine]
        to.cost = at.cost + append(s, g, step, machine)
        waiting[request] = -1 if s.steps[step].last else step + 1
        if run.depth == len(s.steps):
            run.cutoff = to.cost * (1 - 1e-9)
            return True
        if to.cost + _rest(s, g, least, waiting, start) >= run.cutoff:
            to.choice = len(waiting) * machines
    return False


@inlined
def _rest(s: Shop, g: Growing, least: Array, waiting: Array, now: float) -> float:
    """The least that the functions still to come add, if each request had the machines alone."""
    total = 0.0
    for step in waiting:
        if step < 0:
            continue
        end = s.steps[step].arrival
        if not s.steps[step].first:
            end = g.ends[step - 1]
            total += g.weights[0] * end
        soonest = inf
        for machine in s.able[step, : s.ables[step]]:
            soonest = min(soonest, g.free[machine])
        end = max(end, now, soonest)
        for later in range(step, len(s.steps)):
            end += least[0, later]
            total += least[1, later] * end
            if s.steps[later].last:
                break
    return total
