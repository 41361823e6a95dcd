"""Draws feasible individuals at random, and repairs infeasible ones.

The papers draw a whole individual again until it is feasible, which on a tight instance never
ends. Here only the chain that does not fit is drawn again, among the servers that have room. If
that keeps failing, each function takes the least detour among more and more random servers. Prices
play no part, so a repair does not do the solver's work for it.
"""

from math import inf
from typing import NamedTuple

from placement.compiled import Array, entry_point, kernel
from placement.solvers.kernels.arrays import Routes, State
from placement.solvers.kernels.delta_cost import host, price_function, remove_chain
from placement.solvers.kernels.rng import below
from placement.solvers.kernels.routes import route
from placement.solvers.kernels.scoring import clear, try_chain

_PLAIN_DRAWS = 12


class Sampler(NamedTuple):
    rng: Array
    ways: int  # how many a segment may choose from
    candidates: Array  # [node]: scratch


@entry_point
def fit_chains(
    s: State, r: Routes, d: Sampler, chains: Array, hosts: Array, ways: Array, afresh: bool
) -> None:
    """Place `chains` in turn, from an empty state if `afresh`. One that cannot fit is left out.

    A chain keeps its genes if they fit. A first way of -1 asks for new ones.
    """
    if afresh:
        clear(s)
    for number in chains:
        given = ways[s.chains[number].first + number] >= 0
        if given and try_chain(s, r, number, hosts, ways):
            continue
        draws, sample = 0, 1
        while sample <= 4 * len(s.servers):
            draws += 1
            drawn = _draw(s, r, d, number, hosts, ways, sample)
            if drawn and try_chain(s, r, number, hosts, ways):
                break
            if draws >= _PLAIN_DRAWS and draws % 2 == 0:
                sample *= 2


@kernel
def _draw(
    s: State, r: Routes, d: Sampler, number: int, hosts: Array, ways: Array, sample: int
) -> bool:
    chain = s.chains[number]
    for index in range(chain.first + number, chain.end + number + 1):
        ways[index] = below(d.rng, d.ways) if sample == 1 else 0
    previous, drawn = chain.source, True
    for index in range(chain.first, chain.end):
        count = 0
        for node in range(len(s.servers)):
            if price_function(s, index, node)[0] < inf:
                d.candidates[count] = node
                count += 1
        if count == 0:
            drawn = False
            break
        chosen, least = d.candidates[below(d.rng, count)], inf
        for _ in range(sample if sample > 1 else 0):
            node = d.candidates[below(d.rng, count)]
            detour = route(s, r, node, previous).latency
            detour += route(s, r, node, chain.target).latency
            if detour < least:
                chosen, least = node, detour
        host(s, index, chosen)
        hosts[index] = previous = chosen
    remove_chain(s, number)
    return drawn
