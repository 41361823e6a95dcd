"""Draws feasible individuals at random, and repairs infeasible ones.

The papers draw a whole individual again until it is feasible, which on a tight instance never
ends. Here only the chain that does not fit is drawn again, among the servers that have room. If
that keeps failing, each function takes the least detour among more and more random servers. Prices
play no part, so a repair does not do the solver's work for it.
"""

from math import inf
from typing import NamedTuple

from placement.compiled import Array, entry_point, kernel
from placement.solvers.kernels.arrays import Board, Routes
from placement.solvers.kernels.delta_cost import host, lift_chain, price_function
from placement.solvers.kernels.rng import below
from placement.solvers.kernels.routes import route
from placement.solvers.kernels.scoring import clear, try_chain

_PLAIN_DRAWS = 12


class Drawing(NamedTuple):
    dice: Array
    ways: int  # how many a segment may choose from
    homes: Array  # [node]: scratch


@entry_point
def fit_chains(
    b: Board, r: Routes, d: Drawing, chains: Array, hosts: Array, ways: Array, afresh: bool
) -> None:
    """Lay `chains` in turn, on an empty board if `afresh`. One that cannot be laid is left off.

    A chain keeps its genes if they fit. A first way of -1 asks for new ones.
    """
    if afresh:
        clear(b)
    for number in chains:
        given = ways[b.chains[number].first + number] >= 0
        if given and try_chain(b, r, number, hosts, ways):
            continue
        draws, sample = 0, 1
        while sample <= 4 * len(b.servers):
            draws += 1
            drawn = _draw(b, r, d, number, hosts, ways, sample)
            if drawn and try_chain(b, r, number, hosts, ways):
                break
            if draws >= _PLAIN_DRAWS and draws % 2 == 0:
                sample *= 2


@kernel
def _draw(
    b: Board, r: Routes, d: Drawing, number: int, hosts: Array, ways: Array, sample: int
) -> bool:
    chain = b.chains[number]
    for index in range(chain.first + number, chain.end + number + 1):
        ways[index] = below(d.dice, d.ways) if sample == 1 else 0
    previous, drawn = chain.source, True
    for index in range(chain.first, chain.end):
        count = 0
        for node in range(len(b.servers)):
            if price_function(b, index, node)[0] < inf:
                d.homes[count] = node
                count += 1
        if count == 0:
            drawn = False
            break
        chosen, least = d.homes[below(d.dice, count)], inf
        for _ in range(sample if sample > 1 else 0):
            node = d.homes[below(d.dice, count)]
            detour = route(b, r, node, previous).latency
            detour += route(b, r, node, chain.target).latency
            if detour < least:
                chosen, least = node, detour
        host(b, index, chosen)
        hosts[index] = previous = chosen
    lift_chain(b, number)
    return drawn
