"""One chain's placement problem as arrays, given the chains that are already admitted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, record_type
from placement.model.chain import Chain
from placement.model.evaluator import Constraint, Violation
from placement.model.occupancy import Occupancy
from placement.solvers.kernels.arrays import chain_arrays
from placement.solvers.kernels.layout import allowed_nodes, free_queues, free_servers, layout_of
from placement.solvers.kernels.paths import PRICE
from placement.solvers.kernels.terms import Weights, new_params

# An admitted chain with a latency bound, and one of its waits. `rise` is what the new chain adds.
BOUND = record_type(floats="slack rise")
WAITER = record_type("slot", "numerator")
UNLIMITED = 1e14


class Problem(NamedTuple):
    """A function of a shared type reserves nothing here, so the problem is then a relaxation."""

    params: Record
    chain: Record
    first_arc: Array  # [node + 1]: the arcs out of a node are contiguous
    arcs: Array
    crossings: Array  # PRICE [kind, arc], with none of the chain's other crossings counted
    queues: Array  # a server's queue has its node's number
    servers: Array
    functions: Array
    segments: Array
    allowed: Array  # bool [function, node]
    pins: Array  # [function]: the only node that this subproblem allows it, or -1
    cpu_from_here: Array  # [function]: its cores and those of all later ones
    first_waiter: Array  # [queue + 1]: the waiters of a queue are contiguous
    waiters: Array
    bounds: Array


@dataclass(frozen=True)
class Easing:
    """Constraints to loosen, in order to find which one keeps a chain out.

    `extra` is added to each capacity of its kind, or for `latency` to each admitted chain's bound.
    """

    own_bound: bool = False
    affinity: bool = False
    extra: Mapping[Constraint, float] = field(default_factory=dict)

    def allows(self, violation: Violation, chain: Chain) -> bool:
        if violation.constraint in ("together", "apart"):
            return self.affinity
        if violation.constraint == "latency" and violation.subject == chain.name:
            return self.own_bound
        extra = self.extra.get(violation.constraint, 0)
        return extra >= UNLIMITED or (violation.excess or 0) < extra


def build_problem(occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing) -> Problem:
    """The kernel `runs.prepare` must then finish it."""
    network, layout = occupancy.network, layout_of(occupancy)
    queues, servers = free_queues(occupancy), free_servers(occupancy)
    bounds = np.zeros(len(occupancy.bounded), BOUND)
    if len(bounds):
        bounds["slack"] = occupancy.slack_ms()
    chains, functions, segments = chain_arrays(network, chain)
    kinds = list(dict.fromkeys(chain.segment_mbps))
    if len(kinds) > 1:
        segments["kind"] = [kinds.index(mbps) for mbps in chain.segment_mbps]

    if easing.own_bound:
        chains["max_latency"] = np.inf
    if easing.affinity:
        functions["leader"], functions["apart"] = range(len(functions)), 0
    for constraint, amount in easing.extra.items():
        cores, links = np.split(queues["spare"], [len(servers)])
        limits = {"latency": bounds["slack"], "cpu": cores, "bandwidth": links}
        limits["appliance"] = servers["free_functions"]
        eased = limits[constraint] if constraint in limits else servers[f"free_{constraint}"]
        eased += amount
    return Problem(
        params=new_params(network, weights, bounded=bool(chain.max_latency_ms), virtual=False),
        chain=chains[0],
        first_arc=layout.first_arc,
        arcs=layout.arcs,
        crossings=np.empty((len(kinds), len(layout.arcs)), PRICE),
        queues=queues,
        servers=servers,
        functions=functions,
        segments=segments,
        allowed=allowed_nodes(occupancy, chain),
        pins=np.empty(len(functions), np.int64),
        cpu_from_here=np.empty(len(functions)),
        first_waiter=np.zeros(len(queues) + 1, np.int64),
        waiters=np.empty(len(occupancy.waits), WAITER),
        bounds=bounds,
    )
