"""Scores individuals: a node for each function, and a way for each segment (see `lay_segment`)."""

from math import inf

from placement.compiled import Array, Record, entry_point, kernel, record_type
from placement.solvers.kernels import terms
from placement.solvers.kernels.arrays import Board, Routes
from placement.solvers.kernels.delta_cost import (
    count_late,
    host,
    is_late,
    latency_ms,
    lift_chain,
    price_function,
)
from placement.solvers.kernels.routes import lay_segment, prepare

# What an individual adds, the delay that it causes admitted chains included.
SCORE = record_type("violations", "cost latency objective")


@entry_point
def set_up(b: Board, r: Routes) -> None:
    prepare(b, r)


@kernel
def lay_chain(b: Board, r: Routes, number: int, hosts: Array, ways: Array) -> int:
    """Returns how many of its functions and segments did not fit, and were left off.

    A `together` group goes where its first function does.
    """
    chain = b.chains[number]
    chain.laid, misfits, start = 1, 0, chain.source
    for index in range(chain.first, chain.end + 1):
        end = chain.target
        if index < chain.end:
            end = hosts[b.functions[index].leader]
            if price_function(b, index, end)[0] < inf:
                host(b, index, end)
            else:
                misfits += 1
        misfits += lay_segment(b, r, index + number, start, end, ways[index + number])[0] == inf
        start = end
    return misfits


@kernel
def try_chain(b: Board, r: Routes, number: int, hosts: Array, ways: Array) -> bool:
    """Lay it if it fits and leaves every bound kept."""
    if lay_chain(b, r, number, hosts, ways) or is_late(b, number) or count_late(b):
        lift_chain(b, number)
        return False
    return True


@kernel
def clear(b: Board) -> None:
    for number in range(len(b.chains)):
        if b.chains[number].laid:
            lift_chain(b, number)


@entry_point
def score_all(
    b: Board, r: Routes, members: Array, hosts: Array, ways: Array, scores: Array
) -> None:
    """Score each row of `hosts` and `ways`, with the chains in `members`. The last stays laid."""
    for row in range(len(scores)):
        clear(b)
        score = scores[row]
        score.violations = 0
        for number in members:
            score.violations += lay_chain(b, r, number, hosts[row], ways[row])
        score.violations += count_late(b)
        _add_up(b, score)


@kernel
def _add_up(b: Board, score: Record) -> None:
    cost = latency = sites = utilisation = propagation = 0.0
    for node in range(len(b.servers)):
        server = b.servers[node]
        if server.hosted:
            cost += terms.resource_cost(server, b.queues[node].load, server)
            cost += terms.site_cost(server)
            sites += terms.asgari_site_price(b.params, server)
    for index in range(len(b.segments)):
        segment = b.segments[index]
        mbps = segment.mbps * (1 + b.chains[segment.chain].symmetric)
        for hop in range(segment.hops):
            arc = b.arcs[b.crossed[index, hop]]
            cost += terms.bandwidth_cost(arc, mbps)
            utilisation += mbps * arc.share
            propagation += arc.propagation
    for number in range(len(b.chains)):
        if b.chains[number].laid:
            latency += latency_ms(b, number)
    for queue in b.queues:
        if queue.users and queue.others:
            latency += queue.others * (terms.wait_per_unit(queue) - terms.wait_at(queue.spare))
    score.cost, score.latency = cost, latency
    links = terms.asgari_link_price(b.params, utilisation, propagation)
    score.objective = terms.weigh(b.params, cost, latency) + sites + links


@entry_point
def lay_what_fits(b: Board, r: Routes, members: Array, hosts: Array, ways: Array) -> None:
    """Start from an empty board. Latency bounds are not checked."""
    clear(b)
    for number in members:
        if lay_chain(b, r, number, hosts, ways):
            lift_chain(b, number)
