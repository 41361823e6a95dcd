"""Proven bounds on each criterion. `costs` is infinite for a pair that cannot be used."""

import math

import numpy as np

from placement.assignment.problem import TOLERANCE, AssignmentProblem
from placement.compiled import Array
from placement.solvers.interface import Run
from placement.solvers.kernels.layout import common_unit

_ROUNDS = 400


def _room(problem: AssignmentProblem, costs: Array) -> Array:
    """What each server can really hold: whole units of demand, of functions that reach it."""
    room = problem.capacity * (1 + TOLERANCE)
    if unit := common_unit(problem.demand):
        room = np.floor(room / unit) * unit * (1 + 1e-12)
    return np.minimum(room, problem.demand @ np.isfinite(costs) * (1 + 1e-12))


def _smallest_demands(problem: AssignmentProblem, costs: Array) -> Array:
    """The running total, from 0, of the functions that have somewhere to go."""
    return np.cumsum([0, *np.sort(problem.demand[np.isfinite(costs).any(axis=1)])])


def most_assigned(problem: AssignmentProblem, costs: Array) -> int:
    """The smallest functions that the servers' capacities hold in sum."""
    totals = _smallest_demands(problem, costs)
    return int(np.searchsorted(totals, _room(problem, costs).sum(), side="right")) - 1


def most_assigned_by_prices(run: Run, problem: AssignmentProblem, costs: Array, found: int) -> int:
    """Stronger where functions crowd a few servers."""
    rewards = np.where(np.isfinite(costs), -1.0, np.inf)
    return math.floor(1e-6 - _priced(run, problem, rewards, 0, -found, 1))


def least_latency_alone(costs: Array, count: int) -> float:
    return math.fsum(np.sort(costs.min(axis=1, initial=np.inf))[:count].tolist())


def least_latency(
    run: Run, problem: AssignmentProblem, costs: Array, count: int, found: float
) -> float:
    unit = common_unit(np.unique(costs[np.isfinite(costs)]))
    bound = _priced(run, problem, costs, count, found, unit)
    return math.ceil(bound / unit - 1e-6) * unit if unit else bound


def fewest_servers(problem: AssignmentProblem, costs: Array, count: int) -> int:
    """The largest that hold the demand, after any that some function cannot do without."""
    if not count:
        return 0
    usable, totals = np.isfinite(costs), _smallest_demands(problem, costs)
    room, needed = _room(problem, costs), np.zeros(costs.shape[1], np.bool_)
    if count == len(totals) - 1:
        # Functions with no server in common need one each. Take those of least choice first.
        needed, claimed, apart = usable[usable.sum(axis=1) == 1].any(axis=0), needed, 0
        for function in np.argsort(usable.sum(axis=1), kind="stable"):
            if usable[function].any() and not (usable[function] & claimed).any():
                claimed, apart = claimed | usable[function], apart + 1
    else:
        apart = 1
    held = room[needed].sum() + np.cumsum([0, *np.sort(room[~needed])[::-1]])
    return max(int(needed.sum() + np.searchsorted(held, totals[count] * (1 - 1e-12))), apart)


def _priced(
    run: Run, problem: AssignmentProblem, costs: Array, count: int, found: float, unit: float
) -> float:
    """A lower bound on the cost of at least `count` functions, with a price on each capacity.

    Subgradient steps raise it, until it is within `unit` of what was `found`.
    """
    room, rows = _room(problem, costs), np.arange(len(costs))
    prices, towards = np.zeros(len(room)), np.zeros(len(room))
    best, pace, stalled = -math.inf, 1.0, 0
    # Ties would all fall to the first server, and the steps would then go nowhere.
    noise = run.generator().random(costs.shape, np.float32) * (1e-7 * abs(found) / len(costs))
    priced = np.empty_like(costs)
    for _ in range(_ROUNDS):
        np.multiply(problem.demand[:, np.newaxis], prices, out=priced)
        priced += costs
        paid = priced.min(axis=1)
        priced += noise
        hosts = priced.argmin(axis=1)
        chosen = rows[np.argsort(paid)][: max(count, int((paid < 0).sum()))]
        value, stalled = float(paid[chosen].sum() - prices @ room), stalled + 1
        if value > best:
            best, stalled = value, 0
        elif stalled % 10 == 0:
            pace /= 2
        excess = np.bincount(hosts[chosen], problem.demand[chosen], len(room)) - room
        towards = 0.5 * towards + excess * ((prices > 0) | (excess > 0))
        if best > found - unit * (1 - 1e-5) or not towards.any() or not run.seconds_left:
            break
        prices = np.maximum(prices + pace * (found - value) / (towards @ towards) * towards, 0)
    return best
