"""`ffd`: first fit, on servers in decreasing order of capacity (Khoshkholghi et al. 2020, 5.2).

Each function takes the first server that has room and keeps its affinity rules. Segments take
shortest paths.

Departures: servers are sorted by cores, then memory, then storage, and shared appliances come
before exclusive ones. The paper's baseline ignores latency bounds and links; here a chain that
breaks one starts again from the next server down.
"""

from math import inf

import numpy as np

from placement.compiled import Array, constant, entry_point, kernel
from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.kernels.arrays import Board, Routes, laid_placements, new_board, new_routes
from placement.solvers.kernels.delta_cost import host, lift_chain, price_function, unhost
from placement.solvers.kernels.layout import layout_of
from placement.solvers.kernels.routes import prepare
from placement.solvers.kernels.scoring import try_chain

_ONLY = constant(0)  # the board's one chain


def solve(task: Task) -> Answer:
    empty = layout_of(task.occupancy).servers
    cores = task.occupancy.capacity[: len(empty)]
    sizes = empty["free_storage"], empty["free_memory"], empty["free_functions"], cores
    order = np.lexsort(-np.array(sizes))[: np.count_nonzero(cores)]
    board = new_board(task)
    hosts, ways = np.zeros(len(board.functions), int), np.zeros(len(board.segments), int)
    _first_fit(board, new_routes(board), order, hosts, ways)
    return Answer(laid_placements(task, board))


@entry_point
def _first_fit(b: Board, r: Routes, order: Array, hosts: Array, ways: Array) -> None:
    prepare(b, r)
    for top in range(max(len(order), 1)):
        housed = True
        for index in range(len(hosts)):
            position = 0
            while housed and b.functions[index].host < 0:
                housed = position < len(order)
                if housed:
                    _host_group(b, index, order[(top + position) % len(order)])
                position += 1
            hosts[index] = b.functions[index].host
        lift_chain(b, _ONLY)
        if housed and try_chain(b, r, _ONLY, hosts, ways):
            return


@kernel
def _host_group(b: Board, leader: int, node: int) -> None:
    """Host a function and all that must be together with it, or none of them."""
    for index in range(leader, len(b.functions)):
        if b.functions[index].leader != leader:
            continue
        if price_function(b, index, node)[0] == inf:
            for member in range(leader, index):
                if b.functions[member].leader == leader:
                    unhost(b, member)
            return
        host(b, index, node)


SOLVER = Solver(
    solve,
    "First fit on the largest servers; a baseline",
    "Khoshkholghi et al. 2020, section 5.2",
    warm_up=solve,
)
