"""`osvnfp`: the particle swarm of Said et al. (2024), Algorithm 1.

A particle's coordinate for a function is its server, counted from 1, or 0 for none. The swarm flies
its iterations once for each criterion, and judges by the criteria up to that one.

Departures: the paper gives no first velocities, so they are random. It does not say what load a
moving function sees; here it is that of the particle's other functions, wherever they then are.
Equation 11 adds the new velocity, as the listing's order has it.
"""

from math import floor, inf
from typing import NamedTuple

import numpy as np
from pydantic import Field

from placement.assignment.problem import CRITERIA, AssignmentProblem
from placement.assignment.solvers.interface import AssignmentAnswer, AssignmentTask, Hosts
from placement.compiled import Array, entry_point, inlined
from placement.solvers.interface import Settings, Solver
from placement.solvers.kernels.rng import new_rng, uniform
from topologies.reading.errors import InputError

_ITERATIONS = 300
_MOST_COORDINATES = 20_000_000


class OsvnfpSettings(Settings):
    particles: int = Field(default=50, ge=1, description="The size of the swarm")
    inertia: float = Field(default=1, ge=0, le=2, description="The weight of the last velocity")
    c1: float = Field(default=2, ge=0, le=10, description="Pull to a particle's own best")
    c2: float = Field(default=2, ge=0, le=10, description="Pull to the swarm's best")


class _Context(NamedTuple):
    costs: Array
    demand: Array
    nearest: Array  # servers [function, rank], by latency
    free: Array  # [server]: scratch
    pulls: Array  # inertia, c1 and c2
    rng: Array


def solve(task: AssignmentTask) -> AssignmentAnswer:
    problem, settings, rng = task.problem, task.settings, task.generator()
    functions, servers = problem.costs.shape
    if settings.particles * max(functions, 1) > _MOST_COORDINATES:
        raise InputError("option.particles", "is too large for so many functions")
    swarm, turn = [fill_largest_first(problem)], task.share(0.3)
    while len(swarm) < settings.particles and turn.seconds_left:
        swarm.append(_fill(problem, rng.permutation(servers)))
    positions = np.array(swarm)
    velocities = rng.uniform(-servers, servers, positions.shape)
    context = _Context(
        *(problem.costs, problem.demand, np.argsort(problem.costs, kind="stable").astype(np.int32)),
        *(np.empty(servers), np.array([settings.inertia, settings.c1, settings.c2]), new_rng(rng)),
    )
    room = problem.room()

    def rank(values: tuple[float, ...]) -> tuple[float, ...]:
        named = dict(
            zip(CRITERIA, (-values[0], float(f"{values[1]:.12g}"), values[2]), strict=True)
        )
        return tuple(named[name] for name in task.order)

    own_best, own_ranks = positions.copy(), [rank(tuple(task.values(p).values())) for p in swarm]
    leader_rank = min(own_ranks)
    leader = own_best[own_ranks.index(leader_rank)].copy()
    for depth in (1, 2, 3):
        for _ in task.share(1 / (4 - depth)).rounds(_ITERATIONS):
            for particle, position in enumerate(positions):
                if not task.seconds_left:
                    break
                new = rank(
                    _fly(context, room, position, velocities[particle], own_best[particle], leader)
                )
                if new[:depth] <= own_ranks[particle][:depth]:
                    own_best[particle], own_ranks[particle] = position, new
            if min(own_ranks) < leader_rank:
                leader_rank = min(own_ranks)
                leader = own_best[own_ranks.index(leader_rank)].copy()
    return AssignmentAnswer(leader)


def fill_largest_first(problem: AssignmentProblem) -> Hosts:
    return _fill(problem, np.argsort(-problem.capacity, kind="stable"))


def _fill(problem: AssignmentProblem, servers: Array) -> Hosts:
    hosts, room = np.full(len(problem.demand), -1), problem.room()
    waiting = np.argsort(-problem.demand, kind="stable")
    _fill_servers(problem.costs, problem.demand, room, servers, waiting, hosts)
    return hosts


@entry_point
def _fill_servers(
    costs: Array, demand: Array, room: Array, servers: Array, waiting: Array, hosts: Array
) -> None:
    """The first positions: each server in turn takes the largest functions that still fit."""
    count = len(waiting)
    for server in servers:
        left = 0
        for position in range(count):
            function = waiting[position]
            if demand[function] <= room[server] and costs[function, server] < inf:
                hosts[function] = server
                room[server] -= demand[function]
            else:
                waiting[left] = function
                left += 1
        count = left


@entry_point
def _fly(
    w: _Context, room: Array, hosts: Array, velocity: Array, own_best: Array, leader: Array
) -> tuple[int, float, int]:
    """Lines 8 to 22 for one particle. Returns its count, latency and servers."""
    servers = len(room)
    for server in range(servers):
        w.free[server] = room[server]
    for function in range(len(hosts)):
        if hosts[function] >= 0:
            w.free[hosts[function]] -= w.demand[function]
    for function in range(len(hosts)):
        here = hosts[function]
        speed = w.pulls[0] * velocity[function]
        speed += w.pulls[1] * uniform(w.rng) * (own_best[function] - here)
        speed += w.pulls[2] * uniform(w.rng) * (leader[function] - here)
        if abs(speed) > servers:
            speed = (2 * uniform(w.rng) - 1) * servers
        velocity[function] = speed
        if here >= 0:
            w.free[here] += w.demand[function]
        hosts[function] = there = _land(w, function, here + 1 + speed)
        if there >= 0:
            w.free[there] -= w.demand[function]

    count, latency, used = 0, 0.0, 0
    w.free[:] = 0.0
    for function in range(len(hosts)):
        if hosts[function] >= 0:
            count += 1
            latency += w.costs[function, hosts[function]]
            used += w.free[hosts[function]] == 0
            w.free[hosts[function]] = 1.0
    return count, latency, used


@inlined
def _land(w: _Context, function: int, coordinate: float) -> int:
    """The quicker of the two servers beside the coordinate, or else the repair of line 17."""
    if -0.5 < coordinate < 0.5:
        return -1
    chosen, least, lower = -1, inf, floor(coordinate) - 1
    if 0 <= coordinate <= len(w.free):
        for server in range(max(lower, 0), lower + 1 + (coordinate > lower + 1)):
            if w.demand[function] <= w.free[server] and w.costs[function, server] < least:
                chosen, least = server, w.costs[function, server]
    if chosen >= 0:
        return chosen
    for rank in range(len(w.free)):
        server = w.nearest[function, rank]
        if w.demand[function] <= w.free[server]:
            return int(server) if w.costs[function, server] < inf else -1
    return -1


SOLVER = Solver(
    solve,
    "Particle swarm with a packing start and a repair to the nearest server",
    "Said et al. 2024, Algorithm 1",
    settings=OsvnfpSettings,
    iteration=f"iterations for each criterion ({_ITERATIONS})",
    warm_up=solve,
)
