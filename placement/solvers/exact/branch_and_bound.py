"""Depth-first branch and bound on one subproblem. A step puts a run of functions on a server."""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, fixed_entry_point, inlined, kernel, record_type
from placement.solvers.exact.multipliers import Ascent, new_ascent, raise_bound, share_out_sites
from placement.solvers.exact.problem import Problem
from placement.solvers.exact.routing import Router, new_router, restart, route, trial_router
from placement.solvers.exact.runs import host_run, price_runs, remove_all
from placement.solvers.exact.tables import (
    COST,
    DUAL,
    GUESS,
    LATENCY,
    Tables,
    arc_weights,
    new_tables,
    price_all_runs,
    route_so_far,
    sweep,
)
from placement.solvers.kernels.paths import NOWHERE, PRICE, Paths, dijkstra, new_paths
from placement.solvers.kernels.terms import ROOM, room, site_price, weigh

# A partial placement. `cost`, `latency` and `dual` count its servers exactly and its segments by
# their separate shortest paths. `bound` and `quickest` are lower bounds on any completion.
# `guess` orders the steps. The latencies mean nothing unless the search `_needs_latency`.
# `paid_cpu` is the room left on servers that need no further site price.
STEP = record_type(
    "placed node", "cost latency dual server_cost server_latency paid_cpu bound quickest guess"
)
_LEVEL = record_type("first end")
_ROW_KEY = record_type("origin", "per_ms")
_SITES = record_type(floats="largest cheapest")
_MOST_CACHED_DISTANCES = 2**22
_MOST_SPARE, _MOST_SPARE_BYTES = 32, 2**18


class Stack(NamedTuple):
    trail: Array  # STEP [depth]
    levels: Array  # [depth]: where its untried steps lie in `steps`
    steps: Array
    runs: Array  # PRICE [length - 1]
    rows: Array  # [measure, slot, node]: cached distances from one node
    row_keys: Array
    sites: Record  # of the servers whose site is still to be paid for


class Workspace(NamedTuple):
    paths: Paths
    tables: Tables
    ascent: Ascent
    router: Router
    trial: Router  # for routes that are only asked to exist
    stack: Stack


# By `_shape`. Making a workspace takes longer than an easy chain's search.
_SPARE: dict[tuple[int, ...], Workspace] = {}


def take_workspace(p: Problem, cutoff: float) -> Workspace:
    w = _SPARE.pop(_shape(p), None) or _new_workspace(p)
    w.stack.row_keys["origin"] = 0
    restart(w.router, cutoff)
    return w


def give_back(p: Problem, w: Workspace) -> None:
    if w.stack.rows.nbytes + w.router.decisions.nbytes <= _MOST_SPARE_BYTES:
        if len(_SPARE) >= _MOST_SPARE:
            _SPARE.clear()
        _SPARE[_shape(p)] = w


def _shape(p: Problem) -> tuple[int, ...]:
    return len(p.functions), len(p.servers), *p.crossings.shape


def _new_workspace(p: Problem) -> Workspace:
    count, nodes = len(p.functions), len(p.servers)
    slots = min(len(p.crossings) * nodes, max(1, _MOST_CACHED_DISTANCES // nodes))
    stack = Stack(
        trail=np.empty(count + 1, STEP),
        levels=np.zeros(count + 1, _LEVEL),
        steps=np.empty(nodes * count * (count + 1) // 2 + 1, STEP),
        runs=np.empty(count, PRICE),
        rows=np.empty((3, slots, nodes)),
        row_keys=np.zeros((3, slots), _ROW_KEY),
        sites=np.zeros(1, _SITES)[0],
    )
    router = new_router(p)
    return Workspace(
        new_paths(nodes, len(p.arcs)),
        new_tables(p),
        new_ascent(p),
        router,
        trial_router(router),
        stack,
    )


@fixed_entry_point
def explore(
    p: Problem, w: Workspace, hosts: Array, fresh: bool, rounds: int, effort: int
) -> tuple[bool, float]:
    """Search the placements that begin with `hosts`, whose last run ends there.

    The multipliers start from `w.tables`, unless `fresh`, and get `rounds` of improvement. Returns
    whether the search ended within `effort`, and a lower bound. If it did not end, the first
    level of `w.stack` lists the steps that are still open.
    """
    t, s, best = w.tables, w.stack, w.router.best
    if not _fix_hosts(p, t, s, hosts):
        return True, inf
    price_all_runs(p, t)
    root = s.trail[0]
    root.placed, root.node = t.focus.placed, t.focus.node
    root.server_cost, root.server_latency = t.focus.server_cost, t.focus.server_latency
    root.paid_cpu = _survey_sites(p, s)
    root.cost = root.server_cost + route_so_far(p, w.paths, t, COST)[0]
    root.latency = root.server_latency + route_so_far(p, w.paths, t, LATENCY)[0]
    bound = root.cost + sweep(p, w.paths, t, COST) + _sites_needed(p, s, root)
    if bound >= best.cutoff:
        return True, bound
    quickest = root.latency + sweep(p, w.paths, t, LATENCY) if _needs_latency(p) else 0.0
    if quickest > p.chain.max_latency + ROOM:
        return True, inf
    if fresh:
        share_out_sites(p, t)
    root.dual, rest = raise_bound(p, w.paths, t, w.ascent, rounds, best.cutoff)
    root.bound = max(bound, root.dual + rest)
    if root.bound >= best.cutoff:
        return True, root.bound
    if 0 < s.sites.cheapest < inf:
        sweep(p, w.paths, t, GUESS)
    if rounds > 0 and _cannot_be_routed(p, w, p.params.effort + effort):
        return True, inf
    return _branch_and_bound(p, w, p.params.effort + effort), root.bound


@inlined
def _needs_latency(p: Problem) -> bool:
    """For the chain's bound, or to break ties where latency has no price."""
    return bool(p.chain.max_latency < inf or p.params.latency_weight == 0)


@kernel
def _cannot_be_routed(p: Problem, w: Workspace, effort: int) -> bool:
    """Whether the links are already too narrow for the fixed hosts, which no table can see.

    The rest of the chain stands in as one segment from the last host, as thin as its thinnest.
    """
    focus, count = w.tables.focus, len(p.functions)
    if not 0 < focus.placed < count:
        return False
    last = p.segments[count]
    kind, mbps = last.kind, last.mbps
    for index in range(focus.placed, count):
        p.functions[index].host = focus.node
        if p.segments[index].mbps < last.mbps:
            p.segments[count] = p.segments[index]
    trial = w.trial
    trial.best.found, trial.best.cutoff = 0, inf
    finished = route(p, w.paths, trial, 0.0, focus.server_latency, effort)
    last.kind, last.mbps = kind, mbps
    for index in range(focus.placed, count):
        p.functions[index].host = -1
    return finished and not trial.best.found


@kernel
def _fix_hosts(p: Problem, t: Tables, s: Stack, hosts: Array) -> bool:
    remove_all(p)
    focus = t.focus
    focus.placed, focus.node = 0, p.chain.source
    focus.server_cost = weigh(p.params, 0.0, p.params.switch_ms)
    focus.server_latency = p.params.switch_ms
    while focus.placed < len(hosts):
        start, end, node = focus.placed, focus.placed + 1, hosts[focus.placed]
        while end < len(hosts) and hosts[end] == node:
            end += 1
        if price_runs(p, start, node, s.runs) < end - start:
            return False
        focus.server_cost += s.runs[end - start - 1].cost + site_price(p.servers[node])
        focus.server_latency += s.runs[end - start - 1].latency
        focus.placed, focus.node = end, node
        if not host_run(p, start, end, node, 1.0):
            return False
    return True


@kernel
def _survey_sites(p: Problem, s: Stack) -> float:
    """Fill `s.sites`. Returns the room on the servers that are paid for."""
    paid_cpu, s.sites.largest, s.sites.cheapest = 0.0, 0.0, inf
    for node in range(len(p.servers)):
        usable = False
        for index in range(len(p.functions)):
            usable |= p.allowed[index, node]
        if not usable:
            continue
        cores, site = max(room(p.queues[node]), ROOM), site_price(p.servers[node])
        if site == 0:
            paid_cpu += cores
        else:
            s.sites.largest = max(s.sites.largest, cores)
            s.sites.cheapest = min(s.sites.cheapest, site)
    return paid_cpu


@inlined
def _sites_needed(p: Problem, s: Stack, step: Record) -> float:
    """The least that must still be paid for sites, counting cores alone."""
    if step.placed == len(p.functions):
        return 0.0
    short = p.cpu_from_here[step.placed] - step.paid_cpu
    if short <= ROOM:
        return 0.0
    sites = s.sites
    return inf if sites.largest == 0 else float(np.ceil(short / sites.largest) * sites.cheapest)


@kernel
def _branch_and_bound(p: Problem, w: Workspace, effort: int) -> bool:
    s = w.stack
    depth = 0
    while True:
        step = s.trail[depth]
        level = s.levels[depth]
        level.first = level.end = s.levels[depth - 1].end if depth > 0 else 0
        finished = True
        if step.placed == len(p.functions):
            finished = route(p, w.paths, w.router, step.server_cost, step.server_latency, effort)
        else:
            _list_steps(p, w, step, level)
        if not finished or (depth > 0 and p.params.effort >= effort):
            if depth > 0:
                s.steps[s.levels[0].end] = s.trail[1]
                s.levels[0].end += 1
            return False

        while True:
            start = s.trail[depth].placed
            if _take_step(p, s, depth, w.router.best.cutoff):
                depth += 1
                if host_run(p, start, s.trail[depth].placed, s.trail[depth].node, 1.0):
                    break
            elif depth == 0:
                return True
            host_run(p, s.trail[depth - 1].placed, s.trail[depth].placed, s.trail[depth].node, -1.0)
            depth -= 1


@kernel
def _take_step(p: Problem, s: Stack, depth: int, cutoff: float) -> bool:
    """Move the most promising untried step onto the trail, and drop those that cannot win."""
    level, chosen = s.levels[depth], -1
    position = level.first
    while position < level.end:
        step = s.steps[position]
        if step.bound >= cutoff:
            level.end -= 1
            s.steps[position] = s.steps[level.end]
            continue
        if chosen < 0 or _more_promising(p, step, s.steps[chosen]):
            chosen = position
        position += 1
    if chosen >= 0:
        level.end -= 1
        s.trail[depth + 1] = s.steps[chosen]
        s.steps[chosen] = s.steps[level.end]
    return chosen >= 0


@inlined
def _more_promising(p: Problem, step: Record, other: Record) -> bool:
    """Of equal steps take the quickest, then the best linked: later chains can share its site."""
    for mine, theirs in ((step.guess, other.guess), (step.quickest, other.quickest)):
        if abs(mine - theirs) > 1e-12 * min(abs(mine), abs(theirs)):
            return bool(mine < theirs)
    links = p.first_arc[step.node + 1] - p.first_arc[step.node]
    return bool(links > p.first_arc[other.node + 1] - p.first_arc[other.node])


@kernel
def _list_steps(p: Problem, w: Workspace, step: Record, level: Record) -> None:
    t, s, cutoff = w.tables, w.stack, w.router.best.cutoff
    start, max_latency = step.placed, p.chain.max_latency + ROOM
    costs = duals = latencies = s.rows[COST, _distance_slot(p, w.paths, t, s, step, COST)]
    timed = _needs_latency(p)
    if timed:
        latencies = s.rows[LATENCY, _distance_slot(p, w.paths, t, s, step, LATENCY)]
    if t.focus.per_ms > 0:
        duals = s.rows[DUAL, _distance_slot(p, w.paths, t, s, step, DUAL)]
    p.params.effort += 8 + len(p.servers) // 2
    for node in range(len(p.servers)):
        site = site_price(p.servers[node])
        cost = step.cost + costs[node] + site
        latency = step.latency + latencies[node]
        dual = step.dual + duals[node]
        if (
            (start > 0 and node == step.node)
            or cost + t.entering[COST, start, node] >= cutoff
            or dual + t.entering[DUAL, start, node] >= cutoff
            or latency + (t.entering[LATENCY, start, node] if timed else 0.0) > max_latency
        ):
            continue
        paid_cpu = step.paid_cpu + (room(p.queues[node]) if site else 0.0)
        longest = min(price_runs(p, start, node, s.runs), t.longest[start, node])
        p.params.effort += 2 + 2 * longest
        for end in range(start + 1, start + longest + 1):
            run, tabled = s.runs[end - start - 1], t.runs[start, node, end - start - 1]
            dual += t.multipliers[end - 1, node]
            paid_cpu -= p.functions[end - 1].cpu
            if run.cost == inf:
                continue
            new = s.steps[level.end]
            new.placed, new.node, new.paid_cpu = end, node, paid_cpu
            new.cost, new.latency = cost + run.cost, latency + run.latency
            new.dual = dual + tabled.cost + t.focus.per_ms * tabled.latency
            new.server_cost = step.server_cost + run.cost + site
            new.server_latency = step.server_latency + run.latency
            new.quickest = new.latency + t.leaving[LATENCY, end, node] if timed else 0.0
            new.bound = max(
                new.cost + t.leaving[COST, end, node] + _sites_needed(p, s, new),
                new.dual + t.leaving[DUAL, end, node],
            )
            if new.bound < cutoff and new.quickest <= max_latency:
                new.guess = _guess(p, t, s, new)
                level.end += 1


@inlined
def _guess(p: Problem, t: Tables, s: Stack, step: Record) -> float:
    if not 0 < s.sites.cheapest < inf:
        return float(step.bound)
    guess = step.cost + t.leaving[GUESS, step.placed, step.node]
    if t.focus.per_ms > 0:
        guess += t.focus.per_ms * (step.latency - p.chain.max_latency)
    return float(max(guess, step.bound))


@inlined
def _distance_slot(
    p: Problem, paths: Paths, t: Tables, s: Stack, step: Record, measure: int
) -> int:
    """Where `s.rows` holds the distances from the step's node, for its next segment."""
    kind = p.segments[step.placed].kind
    origin = kind * len(p.servers) + step.node + 1  # 0 marks an empty slot
    slot = origin % s.rows.shape[1]
    per_cost, per_ms = arc_weights(t, measure)
    key, row = s.row_keys[measure, slot], s.rows[measure, slot]
    if key.origin != origin or key.per_ms != per_ms:
        key.origin, key.per_ms = origin, per_ms
        dijkstra(p, paths, p.crossings[kind], per_cost, per_ms, step.node, NOWHERE)
        for node in range(len(row)):
            row[node] = paths.labels[node].weight
    return int(slot)
