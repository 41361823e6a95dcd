"""Scores individuals: a node for each function, and for each segment a `route_segment` way."""

from math import inf
from typing import NamedTuple

from placement.compiled import (
    Array,
    Record,
    entry_point,
    fixed_entry_point,
    inlined,
    kernel,
    record_type,
)
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import (
    count_late,
    host,
    is_late,
    latency_ms,
    price_function,
    remove_chain,
)
from placement.solvers.kernels.routes import prepare, route_segment

# What an individual adds, the delay that it causes admitted chains included.
# One with violations has no figures.
SCORE = record_type("violations", "cost latency objective")


class Scorer(NamedTuple):
    """A row of genes has a position in `nodes` for each function, and perhaps then the ways."""

    nodes: Array
    counting: bool  # otherwise `violations` only tells whether there are any
    hosts: Array  # [function]: scratch, as is the rest
    ways: Array  # [segment]
    cores: Array  # [node]


@entry_point
def set_up(s: State, r: Routes) -> None:
    prepare(s, r)


@kernel
def place_chain(s: State, r: Routes, number: int, hosts: Array, ways: Array) -> int:
    """Returns how many of its functions and segments did not fit, and were left out.

    A `together` group goes where its first function does.
    """
    chain = s.chains[number]
    chain.placed, misfits, start = 1, 0, chain.source
    for index in range(chain.first, chain.end + 1):
        end = chain.target
        if index < chain.end:
            end = hosts[s.functions[index].leader]
            if price_function(s, index, end)[0] < inf:
                host(s, index, end)
            else:
                misfits += 1
        misfits += route_segment(s, r, index + number, start, end, ways[index + number])[0] == inf
        start = end
    return misfits


@kernel
def try_chain(s: State, r: Routes, number: int, hosts: Array, ways: Array) -> bool:
    """Place it if it fits and leaves every bound kept."""
    if place_chain(s, r, number, hosts, ways) or is_late(s, number) or count_late(s):
        remove_chain(s, number)
        return False
    return True


@kernel
def clear(s: State) -> None:
    for number in range(len(s.chains)):
        if s.chains[number].placed:
            remove_chain(s, number)
    for server in s.servers:  # or what rounding left would decide between equal individuals
        terms.assign(server, terms.NOTHING)


@fixed_entry_point
def score_all(s: State, r: Routes, c: Scorer, members: Array, genes: Array, scores: Array) -> int:
    """Score each row of `genes`, with the chains in `members`. A feasible last one is kept.

    Returns the best feasible row, or -1.
    """
    best, functions = -1, len(s.functions)
    for row in range(len(scores)):
        for gene in range(functions):
            c.hosts[gene] = c.nodes[genes[row, gene]]
        for gene in range(functions, genes.shape[1]):
            c.ways[gene - functions] = genes[row, gene]
        score = scores[row]
        score.violations = not c.counting and _lacks_cores(s, c, members)
        if score.violations:
            continue
        clear(s)
        for number in members:
            score.violations += place_chain(s, r, number, c.hosts, c.ways)
        score.violations += count_late(s)
        if not score.violations:
            _add_up(s, score)
            if best < 0 or score.objective < scores[best].objective:
                best = row
    return best


@kernel
def _lacks_cores(s: State, c: Scorer, members: Array) -> bool:
    """Most infeasible individuals do, and it is quicker to see than to route them."""
    c.cores[:] = 0.0
    for number in members:
        for function in s.functions[s.chains[number].first : s.chains[number].end]:
            node = c.hosts[function.leader]
            c.cores[node] += function.cpu
            if c.cores[node] * (1 - 1e-9) > s.queues[node].limit + 1e-6:
                return True
    return False


@kernel
def _add_up(s: State, score: Record) -> None:
    cost = latency = sites = utilisation = propagation = 0.0
    for node in range(len(s.servers)):
        server = s.servers[node]
        if server.hosted:
            cost += terms.resource_cost(server, s.queues[node].load, server)
            cost += terms.site_cost(server)
            sites += terms.asgari_site_price(s.params, server)
            latency += _delay_to_others(s.queues[node])
    for index in range(len(s.segments)):
        segment = s.segments[index]
        symmetric = s.chains[segment.chain].symmetric
        mbps = segment.mbps * (1 + symmetric)
        for hop in range(segment.hops):
            arc = s.arcs[s.crossed[index, hop]]
            cost += terms.bandwidth_cost(arc, mbps)
            utilisation += mbps * arc.share
            propagation += arc.propagation
            for queue in (arc.queue, s.arcs[arc.twin].queue if symmetric else -1):
                if queue >= 0 and s.queues[queue].others:  # each user counts its share
                    latency += _delay_to_others(s.queues[queue]) / s.queues[queue].users
    for number in range(len(s.chains)):
        if s.chains[number].placed:
            latency += latency_ms(s, number)
    score.cost, score.latency = cost, latency
    links = terms.asgari_link_price(s.params, utilisation, propagation)
    score.objective = terms.weigh(s.params, cost, latency) + sites + links


@inlined
def _delay_to_others(queue: Record) -> float:
    return float(queue.others * (terms.wait_per_unit(queue) - terms.wait_at(queue.spare)))


@entry_point
def place_what_fits(s: State, r: Routes, members: Array, hosts: Array, ways: Array) -> None:
    """Start from an empty state. Latency bounds are not checked."""
    clear(s)
    for number in members:
        if place_chain(s, r, number, hosts, ways):
            remove_chain(s, number)
