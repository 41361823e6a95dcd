"""The queue terms of the model, as linear constraints that never overstate a delay.

A queue with `S` spare and load `L` delays a user by `numerator / S` times its *inflation*
`v = S / (S - L)`. That is `v = 1 + sum(load * x * v) / S` over its users' binaries `x`, and each
product `x * v` is linear given a ceiling on `v` (McCormick). The ceiling comes from the least room
that the loads can leave. Past it, a binary marks the queue as saturated, and `v` stays at the
ceiling. So the program is exact unless a queue is within a ten-thousandth of full, and there its
bound is still valid.
"""

import math

import numpy as np

from placement.compiled import Array
from placement.model.occupancy import TOLERANCE
from placement.solvers.kernels.layout import common_unit
from placement.solvers.program.formulation import MOST_INFLATION, Formulation


def add_queueing(formulation: Formulation) -> None:
    state, program, uses = formulation.state, formulation.program, formulation.uses
    objective, waits = formulation.task.objective, state.waits
    weight = objective.latency_weight
    slack_rows = program.rows(upper=formulation.task.occupancy.slack_ms() + TOLERANCE / 2)
    uses = uses[np.argsort(uses["queue"], kind="stable")]
    numbers, firsts = np.unique(uses["queue"], return_index=True)
    for number, users in zip(numbers, np.split(uses, firsts[1:]), strict=False):
        spare, others = state.queues["spare"][number], state.queues["others"][number]
        watching, careful = waits[waits["queue"] == number], formulation.needs_room(users)
        others_care = len(watching) or (others > 0 and objective.counts_latency)
        if spare <= TOLERANCE or not users["load"].any() or not (others_care or careful.any()):
            continue
        ceiling, can_saturate, only_when_full = _ceiling(spare, users["load"])
        alone = np.minimum(users["inflation"], ceiling)
        shares = users["load"] / spare

        # `rise` is v - 1, and `excess` is x * v less the inflation that the user pays for anyway.
        rise = program.columns(weight * others / spare, ceiling - 1, integer=False)
        weights = weight * users["share"] * users["numerator"]
        excess = program.columns(weights / spare, ceiling, integer=False)
        product = program.rows(lower=np.full(len(users), 1 - ceiling))
        program.put(product, excess)
        program.put(product, rise, -1)
        program.put(product, users["column"], alone - ceiling)
        balance = program.rows(lower=0)
        program.put(balance, rise)
        program.put(balance, users["column"], -shares * alone)
        program.put(balance, excess, -shares)

        own = formulation.bounded(users)
        latency_rows = formulation.latency_rows[users["chain"][own]]
        program.put(latency_rows, excess[own], users["numerator"][own] / spare)
        program.put(slack_rows[watching["slot"]], rise, watching["numerator"] / spare)

        if can_saturate and not (only_when_full and (others_care or careful.all())):
            saturated = program.columns(0)
            program.put(balance, saturated)
            program.put(program.rows(lower=0), [rise, saturated], [1, 1 - ceiling])
            if only_when_full:
                barred = program.rows(upper=np.ones(careful.sum()))
                program.put(barred, users["column"][careful])
                program.put(barred, saturated)


def _ceiling(spare: float, loads: Array) -> tuple[float, bool, bool]:
    """The ceiling on inflation, whether the loads can pass it, and whether only by filling up."""
    room = spare - loads.sum()
    if room > spare / MOST_INFLATION:
        return spare / room * (1 + 1e-6), False, False
    if unit := common_unit(loads):
        room = spare - unit * math.floor((spare - TOLERANCE) / unit)
        if room > spare / MOST_INFLATION:
            return spare / room * (1 + 1e-6), True, True
    return MOST_INFLATION, True, False
