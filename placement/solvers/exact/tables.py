"""Lower bounds on finishing a chain: shortest paths backwards through the layered graph.

Layer `j` is the network as segment `j` crosses it. An arc between layers is a *run*: consecutive
functions on one server, priced exactly. The tables relax one thing: two runs, or two crossings, do
not see each other's load.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, constant, inlined, kernel, record_type
from placement.solvers.exact.problem import Problem
from placement.solvers.exact.runs import price_runs
from placement.solvers.kernels.paths import LABEL, PRICE, Paths, dijkstra, next_stop, two_nearest
from placement.solvers.kernels.terms import site_price

# The three measures that are bounded. DUAL is the cost with the Lagrange multipliers added.
COST, LATENCY, DUAL = constant(0), constant(1), constant(2)
# No bound, but a better guide: each run on an unused server pays its whole site price.
GUESS = constant(3)

# The subproblem: `placed` functions have hosts, the last on `node`, and the next goes elsewhere.
_FOCUS = record_type("placed node", "server_cost server_latency per_ms")


class Tables(NamedTuple):
    focus: Record
    runs: Array  # PRICE [first function, node, length - 1]
    longest: Array  # [first function, node]
    entering: Array  # [measure, function, node]: to the end, with a run starting here
    leaving: Array  # [measure, function, node]: to the end, with a run having ended here
    nearest: Array  # LABEL [layer, node, 2] and
    length: Array  # [function, node]: the choices of the last `sweep`
    multipliers: Array  # [function, node]: that of the latency bound is `focus.per_ms`


def new_tables(p: Problem) -> Tables:
    count, nodes = len(p.functions), len(p.servers)
    return Tables(
        focus=np.zeros(1, _FOCUS)[0],
        runs=np.empty((count, nodes, count), PRICE),
        longest=np.empty((count, nodes), np.int64),
        entering=np.empty((4, count + 1, nodes)),
        leaving=np.empty((4, count + 1, nodes)),
        nearest=np.empty((count + 1, nodes, 2), LABEL),
        length=np.empty((count, nodes), np.int64),
        multipliers=np.zeros((count, nodes)),
    )


@inlined
def arc_weights(t: Tables, measure: int) -> tuple[float, float]:
    """What a unit of cost and a millisecond weigh in a measure."""
    if measure == LATENCY:
        return 0.0, 1.0
    return 1.0, t.focus.per_ms if measure != COST else 0.0


@kernel
def price_all_runs(p: Problem, t: Tables) -> None:
    for start in range(t.focus.placed, len(p.functions)):
        for node in range(len(p.servers)):
            t.longest[start, node] = price_runs(p, start, node, t.runs[start, node])


@kernel
def sweep(p: Problem, paths: Paths, t: Tables, measure: int) -> float:
    """Fill one measure's tables. Returns the bound on what is left of the subproblem."""
    count, nodes = len(p.functions), len(p.servers)
    per_cost, per_ms = arc_weights(t, measure)
    for layer in range(count, t.focus.placed - 1, -1):
        for node in range(nodes):
            best = 0.0 if layer == count and node == p.chain.target else inf
            extra = site_price(p.servers[node]) if measure == GUESS else 0.0
            for length in range(1, t.longest[layer, node] + 1 if layer < count else 0):
                run = t.runs[layer, node, length - 1]
                if measure == DUAL:
                    extra += t.multipliers[layer + length - 1, node]
                if run.cost < inf:
                    weight = per_cost * run.cost + per_ms * run.latency + extra
                    weight += t.leaving[measure, layer + length, node]
                    if weight < best:
                        best, t.length[layer, node] = weight, length
            t.entering[measure, layer, node] = t.nearest[layer, node, 0].weight = best
        prices = p.crossings[p.segments[layer].kind]
        two_nearest(p, paths, prices, per_cost, per_ms, t.nearest[layer])
        for node in range(nodes):
            t.leaving[measure, layer, node] = next_stop(t.nearest, layer, count, node).weight
    return float(t.leaving[measure, t.focus.placed, t.focus.node])


@kernel
def route_so_far(p: Problem, paths: Paths, t: Tables, measure: int) -> tuple[float, float]:
    """The weight and latency of the shortest paths between the hosts that are fixed."""
    per_cost, per_ms = arc_weights(t, measure)
    weight = latency = 0.0
    node = p.chain.source
    for index in range(t.focus.placed):
        host = p.functions[index].host
        if host != node:
            dijkstra(p, paths, p.crossings[p.segments[index].kind], per_cost, per_ms, node, host)
            weight += paths.labels[host].weight
            latency += paths.labels[host].latency
            node = host
    return weight, latency
