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
from placement.solvers.kernels.arrays import Routes, State, new_routes, new_state, placements_of
from placement.solvers.kernels.delta_cost import host, price_function, remove_chain, unhost
from placement.solvers.kernels.layout import layout_of
from placement.solvers.kernels.routes import prepare
from placement.solvers.kernels.scoring import try_chain

_ONLY = constant(0)  # the state's one chain


def solve(task: Task) -> Answer:
    empty = layout_of(task.occupancy).servers
    cores = task.occupancy.capacity[: len(empty)]
    sizes = empty["free_storage"], empty["free_memory"], empty["free_functions"], cores
    order = np.lexsort(-np.array(sizes))[: np.count_nonzero(cores)]
    state = new_state(task)
    hosts, ways = np.zeros(len(state.functions), int), np.zeros(len(state.segments), int)
    _first_fit(state, new_routes(state), order, hosts, ways)
    return Answer(placements_of(task, state))


@entry_point
def _first_fit(s: State, r: Routes, order: Array, hosts: Array, ways: Array) -> None:
    prepare(s, r)
    for top in range(max(len(order), 1)):
        hosted = True
        for index in range(len(hosts)):
            position = 0
            while hosted and s.functions[index].host < 0:
                hosted = position < len(order)
                if hosted:
                    _host_group(s, index, order[(top + position) % len(order)])
                position += 1
            hosts[index] = s.functions[index].host
        remove_chain(s, _ONLY)
        if hosted and try_chain(s, r, _ONLY, hosts, ways):
            return


@kernel
def _host_group(s: State, leader: int, node: int) -> None:
    """Host a function and all that must be together with it, or none of them."""
    for index in range(leader, len(s.functions)):
        if s.functions[index].leader != leader:
            continue
        if price_function(s, index, node)[0] == inf:
            for member in range(leader, index):
                if s.functions[member].leader == leader:
                    unhost(s, member)
            return
        host(s, index, node)


SOLVER = Solver(
    solve,
    "First fit on the largest servers; a baseline",
    "Khoshkholghi et al. 2020, section 5.2",
    warm_up=solve,
)
