"""The best paths for a chain whose functions all have servers.

Each segment first takes its own shortest path, which is a lower bound and nearly always the
answer. Where segments meet on a link, or a latency bound is broken, the search branches on one
crossing: either the segment is forced to make it, so that the others see its load, or the segment
is barred from it.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, inlined, kernel, record_type
from placement.solvers.exact.problem import Problem
from placement.solvers.exact.runs import cross
from placement.solvers.kernels.delta_cost import price_crossing
from placement.solvers.kernels.paths import PRICE, Paths, dijkstra
from placement.solvers.kernels.terms import ROOM

# A placement must beat the best one by this share to count as better.
PRECISION = 1e-9

_FREE, _FORCED, _BARRED = 0, 1, 2
_LATENCY_PRICE_ROUNDS = 8
# `cost` and `latency` are those of what was forced before the decision.
_DECISION = record_type("segment arc", "cost latency")
_BEST = record_type("found any_will_do", "cost cutoff")


class Router(NamedTuple):
    marks: Array  # [segment, arc]
    prices: Array  # PRICE [segment, arc]
    decisions: Array
    arcs: Array  # [segment, hop], from the segment's end backwards
    hops: Array  # [segment]
    best: Record  # the best placement so far, with the next three arrays
    best_hosts: Array
    best_arcs: Array
    best_hops: Array


def new_router(p: Problem) -> Router:
    segments, arcs, nodes = len(p.segments), len(p.arcs), len(p.servers)
    return Router(
        marks=np.zeros((segments, arcs), np.int8),
        prices=np.empty((segments, arcs), PRICE),
        decisions=np.empty(segments * arcs + 1, _DECISION),
        arcs=np.empty((segments, nodes), np.int64),
        hops=np.zeros(segments, np.int64),
        best=np.zeros(1, _BEST)[0],
        best_hosts=np.zeros(len(p.functions), np.int64),
        best_arcs=np.empty((segments, nodes), np.int64),
        best_hops=np.zeros(segments, np.int64),
    )


def restart(router: Router, cutoff: float) -> None:
    best = router.best
    best["found"], best["cost"], best["cutoff"] = 0, inf, cutoff


def trial_router(router: Router) -> Router:
    """One that shares `router`'s scratch space, stops at its first success, and keeps no paths."""
    return router._replace(best=np.array([(0, True, inf, inf)], _BEST)[0])


@kernel
def route(p: Problem, paths: Paths, r: Router, cost: float, latency: float, effort: int) -> bool:
    """Improve `r.best` if these hosts can. `cost` and `latency` are the servers' part.

    Returns False if `p.params.effort` reached `effort` first.
    """
    depth = 0
    while True:
        segment, arc = _examine(p, paths, r, cost, latency)
        if segment >= 0:
            decision = r.decisions[depth]
            decision.segment, decision.arc, decision.cost = segment, arc, cost
            decision.latency = latency
            depth += 1
            cost += r.prices[segment, arc].cost
            latency += r.prices[segment, arc].latency
            r.marks[segment, arc] = _FORCED
            if cross(p, arc, p.segments[segment].mbps, 1.0) and p.params.effort < effort:
                continue
        give_up = p.params.effort >= effort and depth > 0
        while depth > 0:
            decision = r.decisions[depth - 1]
            if r.marks[decision.segment, decision.arc] == _FORCED:
                cross(p, decision.arc, p.segments[decision.segment].mbps, -1.0)
                if not give_up:
                    r.marks[decision.segment, decision.arc] = _BARRED
                    cost, latency = decision.cost, decision.latency
                    break
            r.marks[decision.segment, decision.arc] = _FREE
            depth -= 1
        if depth == 0:
            return not give_up


@kernel
def _examine(p: Problem, paths: Paths, r: Router, cost: float, latency: float) -> tuple[int, int]:
    """The crossing to branch on, or (-1, -1) if nothing better can follow from the decisions."""
    _price_arcs(p, r)
    allowance = p.chain.max_latency + ROOM - latency
    cheap_cost, cheap_latency = _shortest(p, paths, r, 1.0, 0.0)
    if cost + cheap_cost >= r.best.cutoff:
        return -1, -1
    choice = _try_paths(p, r, cost, latency, cheap_latency > allowance)
    if cost + cheap_cost >= r.best.cutoff:
        return -1, -1
    if cheap_latency <= allowance:
        return choice

    # Too slow. Find the price of latency at which slow and quick paths tie: it gives a bound.
    quick_cost, quick_latency = _shortest(p, paths, r, 0.0, 1.0)
    if quick_latency > allowance:
        return -1, -1
    _try_paths(p, r, cost, latency, False)
    for _ in range(_LATENCY_PRICE_ROUNDS):
        per_ms = max(quick_cost - cheap_cost, 0.0) / (cheap_latency - quick_latency)
        new_cost, new_latency = _shortest(p, paths, r, 1.0, per_ms)
        new_choice = _try_paths(p, r, cost, latency, new_latency > allowance)
        if cost + new_cost + per_ms * (new_latency - allowance) >= r.best.cutoff:
            return -1, -1
        if new_cost + per_ms * new_latency >= (cheap_cost + per_ms * cheap_latency) * (1 - 1e-12):
            break
        if new_latency > allowance:
            cheap_cost, cheap_latency, choice = new_cost, new_latency, new_choice
        else:
            quick_cost, quick_latency = new_cost, new_latency
    return choice


@inlined
def _ends(p: Problem, segment: int) -> tuple[int, int]:
    start = p.functions[segment - 1].host if segment > 0 else p.chain.source
    return start, p.functions[segment].host if segment < len(p.functions) else p.chain.target


@kernel
def _price_arcs(p: Problem, r: Router) -> None:
    for index in range(len(p.segments)):
        start, end = _ends(p, index)
        segment = p.segments[index]
        for arc in range(len(p.arcs) if start != end else 0):
            price = r.prices[index, arc]
            if r.marks[index, arc] != _FREE:
                price.cost = price.latency = 0.0 if r.marks[index, arc] == _FORCED else inf
            elif p.queues[p.arcs[arc].queue].load or p.queues[p.arcs[p.arcs[arc].twin].queue].load:
                price.cost, price.latency = price_crossing(p, arc, segment.mbps, p.chain.symmetric)
            else:
                r.prices[index, arc] = p.crossings[segment.kind, arc]


@kernel
def _shortest(
    p: Problem, paths: Paths, r: Router, per_cost: float, per_ms: float
) -> tuple[float, float]:
    """Give each segment its own best path. Returns their cost and latency, each taken alone."""
    cost = latency = 0.0
    for segment in range(len(p.segments)):
        start, node = _ends(p, segment)
        r.hops[segment] = 0
        if start != node:
            dijkstra(p, paths, r.prices[segment], per_cost, per_ms, start, node)
        while node != start:
            arc = paths.labels[node].via
            if arc < 0:
                return inf, inf
            r.arcs[segment, r.hops[segment]] = arc
            r.hops[segment] += 1
            cost += r.prices[segment, arc].cost
            latency += r.prices[segment, arc].latency
            node = p.arcs[arc].tail
    return cost, latency


@kernel
def _try_paths(
    p: Problem, r: Router, cost: float, latency: float, too_slow: bool
) -> tuple[int, int]:
    """Price the segments' paths together, and keep them if they are the best so far.

    Returns the free crossing most to blame for the difference from their separate prices: one that
    does not fit, else the slowest if `too_slow`, else the one whose price rose most.
    """
    choice, most_blame, added = (-1, -1), -inf, 0
    for segment in range(len(p.segments)):
        mbps = p.segments[segment].mbps
        for arc in r.arcs[segment, : r.hops[segment]]:
            if r.marks[segment, arc] == _FORCED or cost == inf:
                continue
            alone = r.prices[segment, arc]
            arc_cost, arc_latency = price_crossing(p, arc, mbps, p.chain.symmetric)
            blame = arc_cost - alone.cost + arc_latency - alone.latency
            if arc_cost < inf:
                added += 1
                if too_slow:
                    blame = arc_latency
                if not cross(p, arc, mbps, 1.0):
                    arc_cost = blame = inf
            cost += arc_cost
            latency += arc_latency
            if blame > most_blame:
                choice, most_blame = (segment, arc), blame
    for segment in range(len(p.segments)):
        for arc in r.arcs[segment, : r.hops[segment]]:
            if r.marks[segment, arc] != _FORCED and added > 0:
                added -= 1
                cross(p, arc, p.segments[segment].mbps, -1.0)
    if cost < r.best.cutoff and latency <= p.chain.max_latency + ROOM:
        _keep(p, r, cost)
    return choice


@kernel
def _keep(p: Problem, r: Router, cost: float) -> None:
    r.best.found = 1
    if r.best.any_will_do:
        r.best.cutoff = -inf
        return
    r.best.cost = cost
    r.best.cutoff = cost - PRECISION * abs(cost)
    for index in range(len(p.functions)):
        r.best_hosts[index] = p.functions[index].host
    for segment in range(len(p.segments)):
        r.best_hops[segment] = r.hops[segment]
        for hop in range(r.hops[segment]):
            r.best_arcs[segment, hop] = r.arcs[segment, hop]
