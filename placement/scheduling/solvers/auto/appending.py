"""A schedule that grows by putting one function after all that its machine already has.

What a function adds to the fitness is then known at once, and is never below 0.
"""

from typing import NamedTuple

import numpy as np

from placement.compiled import Array, inlined
from placement.scheduling.solvers.shop import Shop, ready_ms


class Growing(NamedTuple):
    weights: Array  # of transmission, idle capacity and processing
    order: Array  # steps [turn]
    machines: Array  # [step]
    starts: Array  # [step]
    ends: Array  # [step]
    free: Array  # [machine]: when it ends its last function


def new_growing(shop: Shop, weights: Array) -> Growing:
    count = len(shop.steps)
    return Growing(
        weights,
        np.arange(count),
        np.zeros(count, int),
        np.zeros(count),
        np.zeros(count),
        np.zeros_like(shop.capacity),
    )


@inlined
def price(s: Shop, g: Growing, step: int, machine: int) -> tuple[float, float]:
    """What a function would add there, and when it would start."""
    ready = ready_ms(s, step, machine, g.machines[step - 1], g.ends[step - 1])
    length = s.times[step, machine]
    start = max(ready, g.free[machine])
    end = start + length
    idle = s.capacity[machine] * (end - g.free[machine]) - s.steps[step].demand * length
    sent = 0.0 if s.steps[step].first else ready
    return g.weights[0] * sent + g.weights[1] * idle + g.weights[2] * end, start


@inlined
def append(s: Shop, g: Growing, step: int, machine: int) -> float:
    added, start = price(s, g, step, machine)
    g.machines[step], g.starts[step] = machine, start
    g.ends[step] = g.free[machine] = start + s.times[step, machine]
    return added
