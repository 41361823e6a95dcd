"""Scores individuals: a node for each function, and for each segment a `route_segment` way."""

from math import inf

from placement.compiled import Array, Record, entry_point, kernel, record_type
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
SCORE = record_type("violations", "cost latency objective")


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


@entry_point
def score_all(
    s: State, r: Routes, members: Array, hosts: Array, ways: Array, scores: Array
) -> None:
    """Score each row of `hosts` and `ways`, with the chains in `members`. The last is kept."""
    for row in range(len(scores)):
        clear(s)
        score = scores[row]
        score.violations = 0
        for number in members:
            score.violations += place_chain(s, r, number, hosts[row], ways[row])
        score.violations += count_late(s)
        _add_up(s, score)


@kernel
def _add_up(s: State, score: Record) -> None:
    cost = latency = sites = utilisation = propagation = 0.0
    for node in range(len(s.servers)):
        server = s.servers[node]
        if server.hosted:
            cost += terms.resource_cost(server, s.queues[node].load, server)
            cost += terms.site_cost(server)
            sites += terms.asgari_site_price(s.params, server)
    for index in range(len(s.segments)):
        segment = s.segments[index]
        mbps = segment.mbps * (1 + s.chains[segment.chain].symmetric)
        for hop in range(segment.hops):
            arc = s.arcs[s.crossed[index, hop]]
            cost += terms.bandwidth_cost(arc, mbps)
            utilisation += mbps * arc.share
            propagation += arc.propagation
    for number in range(len(s.chains)):
        if s.chains[number].placed:
            latency += latency_ms(s, number)
    for queue in s.queues:
        if queue.users and queue.others:
            latency += queue.others * (terms.wait_per_unit(queue) - terms.wait_at(queue.spare))
    score.cost, score.latency = cost, latency
    links = terms.asgari_link_price(s.params, utilisation, propagation)
    score.objective = terms.weigh(s.params, cost, latency) + sites + links


@entry_point
def place_what_fits(s: State, r: Routes, members: Array, hosts: Array, ways: Array) -> None:
    """Start from an empty state. Latency bounds are not checked."""
    clear(s)
    for number in members:
        if place_chain(s, r, number, hosts, ways):
            remove_chain(s, number)
