"""A scheduling problem as arrays, and the decoding of a mapping and an order into start times."""

from typing import NamedTuple

import numpy as np

from placement.compiled import Array, entry_point, inlined, record_type
from placement.scheduling.problem import SchedulingProblem

STEP = record_type("request first last", "arrival demand")


class Shop(NamedTuple):
    steps: Array
    times: Array  # ms [step, machine]; infinite where the machine cannot run it
    able: Array  # machines [step, rank], up to
    ables: Array  # [step]
    capacity: Array  # [machine]
    ms_per_kbit: Array  # [machine, machine]


def new_shop(problem: SchedulingProblem) -> Shop:
    machines = problem.machines
    listed = [
        (number, position, request, step)
        for number, request in enumerate(problem.requests)
        for position, step in enumerate(request.functions)
    ]
    steps = np.array(
        [
            (number, i == 0, i + 1 == len(request.functions), request.arrival_ms, step.demand_kbit)
            for number, i, request, step in listed
        ],
        STEP,
    )
    capacity = np.array([problem.capacity_kbit(machine) for machine in machines], float)
    runs = {
        kind: np.array([machine.types is None or kind in machine.types for machine in machines])
        for kind in {step.type for *_, step in listed}
    }
    can = np.array([runs[step.type] for *_, step in listed])
    can &= steps["demand"][:, np.newaxis] <= capacity
    times = np.array([[step.time_ms] for *_, step in listed]) / [each.speed for each in machines]
    return Shop(
        steps,
        np.where(can, times, np.inf),
        np.argsort(~can, kind="stable"),
        can.sum(axis=1),
        capacity,
        np.array([[problem.ms_per_kbit(a.name, b.name) for b in machines] for a in machines]),
    )


def weights_of(problem: SchedulingProblem) -> Array:
    weights = problem.weights
    return np.array([weights.transmission, weights.idle_capacity, weights.processing], float)


def decode(shop: Shop, orders: Array, machines: Array) -> Array:
    """For each row, the start times when each function in turn takes the first gap that fits.

    An order must keep each request's own. Every schedule in which no function could start earlier
    comes from some order, and an optimal one is among those.
    """
    starts = np.empty(machines.shape)
    busy = np.empty((len(shop.capacity), len(shop.steps), 2))
    counts = np.empty_like(shop.capacity, int)
    orders, machines = np.ascontiguousarray(orders), np.ascontiguousarray(machines)
    _decode(shop, orders, machines, starts, busy, counts)
    return starts


def objectives(shop: Shop, machines: Array, starts: Array) -> Array:
    """For each row: transmission, idle capacity and processing."""
    scores = np.zeros((len(machines), 3))
    _score(shop, np.ascontiguousarray(machines), starts, scores, np.empty_like(shop.capacity))
    return scores


@inlined
def ready_ms(s: Shop, step: int, machine: int, previous: int, previous_end: float) -> float:
    """When a function can start on `machine`, if the one before it ends then on `previous`."""
    if s.steps[step].first:
        return float(s.steps[step].arrival)
    return float(previous_end + s.steps[step - 1].demand * s.ms_per_kbit[previous, machine])


@inlined
def _ready_ms(s: Shop, machines: Array, starts: Array, step: int) -> float:
    previous = machines[step - 1]
    previous_end = starts[step - 1] + s.times[step - 1, previous]
    return ready_ms(s, step, machines[step], previous, previous_end)


@entry_point
def _decode(
    s: Shop, orders: Array, machines: Array, starts: Array, busy: Array, counts: Array
) -> None:
    for row in range(len(orders)):
        counts[:] = 0
        for step in orders[row]:
            machine = machines[row, step]
            start, length = _ready_ms(s, machines[row], starts[row], step), s.times[step, machine]
            place, count = 0, counts[machine]
            while place < count and start + length > busy[machine, place, 0]:
                start = max(start, busy[machine, place, 1])
                place += 1
            for later in range(count, place, -1):
                busy[machine, later, 0] = busy[machine, later - 1, 0]
                busy[machine, later, 1] = busy[machine, later - 1, 1]
            busy[machine, place, 0], busy[machine, place, 1] = start, start + length
            starts[row, step], counts[machine] = start, count + 1


@entry_point
def _score(s: Shop, machines: Array, starts: Array, scores: Array, ends: Array) -> None:
    for row in range(len(machines)):
        ends[:] = 0.0
        for step in range(len(s.steps)):
            machine = machines[row, step]
            end = starts[row, step] + s.times[step, machine]
            if not s.steps[step].first:
                scores[row, 0] += _ready_ms(s, machines[row], starts[row], step)
            scores[row, 1] -= s.steps[step].demand * s.times[step, machine]
            scores[row, 2] += end
            ends[machine] = max(ends[machine], end)
        for machine in range(len(ends)):
            scores[row, 1] += s.capacity[machine] * ends[machine]
