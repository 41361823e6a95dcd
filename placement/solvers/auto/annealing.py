"""Simulated annealing over all functions' servers. It repacks what single chains cannot."""

import time
from collections.abc import Mapping

import numpy as np

from placement.model.chain import Placement
from placement.solvers.auto.moves import (
    DISTANCE,
    RUN,
    SEAT,
    TARDINESS,
    Annealing,
    anneal,
    measure_distances,
    seat,
)
from placement.solvers.interface import Task
from placement.solvers.kernels.arrays import laid_placements, new_board, new_routes
from placement.solvers.kernels.rng import new_dice
from placement.solvers.kernels.scoring import lay_what_fits, set_up

# Its tables grow with the square of this.
MOST_NODES = 2500
_NEAR = 24
_PROBES = 5000
_LEAST_STAGES = 50
_TIME_SHARE = 0.7
_MOST_MOVES_PER_STAGE = 200_000
# In units of the mean size of a move.
_COLDEST = 0.002
_FIRST_PENALTY = 2
_LAST_PENALTY = 30


class Annealer:
    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self._task, self._board = task, new_board(task)
        board, nodes = self._board, len(task.network.nodes)
        self._routes = new_routes(board)
        set_up(board, self._routes)
        distances = np.zeros((nodes, nodes), DISTANCE)
        servers = np.flatnonzero(board.allowed.any(axis=0))
        near = np.zeros((nodes, min(_NEAR, len(servers))), int)
        for end in range(nodes):
            if task.seconds_left:
                measure_distances(board, self._routes, end, distances[end])
                row = self._routes.table[end, servers]
                near[end] = servers[np.lexsort((row["latency"], row["weight"]))[:_NEAR]]

        leaders = board.functions["leader"]
        seats = np.zeros(len(leaders), SEAT)
        seats["grouped"] = np.bincount(leaders)[leaders] > 1
        cpus = np.concatenate([board.functions["cpu"], board.kinds["cpu"]])
        self._state = Annealing(
            run=np.array([(0, 0, 0, cpus[cpus > 0].mean() if cpus.any() else 1, 0)], RUN)[0],
            dice=new_dice(rng),
            distances=distances,
            near=near,
            active=np.empty(0, int),
            tenants=np.empty((nodes, len(leaders)), np.int32),
            seats=seats,
            tardiness=np.zeros(len(board.chains), TARDINESS),
            moving=np.empty(len(leaders), int),
        )

    def run(self, start: Mapping[str, Placement], moves: int, heat: float) -> dict[str, Placement]:
        """Cool from `heat` times the size of a move. Returns the chains that then fit.

        `start` must keep each chain's own rules, and may overload servers.
        """
        task, board = self._task, self._board
        hosts, index = np.full(len(board.functions), -1), task.network.node_index
        members = [number for number, chain in enumerate(task.chains) if chain.name in start]
        for number in members:
            first, nodes = board.chains["first"][number], start[task.chains[number].name].nodes
            hosts[first : first + len(nodes)] = [index[node] for node in nodes]
        state = self._state._replace(active=np.flatnonzero(hosts >= 0))
        if not len(state.active) or not task.seconds_left:
            return {}
        seat(board, state, hosts)
        anneal(board, state, _PROBES, -1.0, 0.0)
        size = float(state.run["roughness"] / max(state.run["probed"], 1)) or 1.0

        stages = max(_LEAST_STAGES, moves // _MOST_MOVES_PER_STAGE)
        temperatures = np.geomspace(heat, _COLDEST, stages) * size
        penalties = np.geomspace(_FIRST_PENALTY, _LAST_PENALTY, stages) * size
        stage, started, allowed_s = 0, time.monotonic(), _TIME_SHARE * task.seconds_left + 1e-9
        while stage < stages:
            if not task.seconds_left:
                return {}
            anneal(board, state, moves // stages, temperatures[stage], penalties[stage])
            # When time is short it cools faster, since a run that ends warm is worth nothing.
            due = int(stages * (time.monotonic() - started) / allowed_s)
            stage = max(stage + 1, min(due, stages - 1))

        hosts = board.functions["host"].copy()
        seat(board, self._state, hosts)
        ways = np.zeros(len(board.segments), int)
        lay_what_fits(board, self._routes, np.array(members), hosts, ways)
        placements = laid_placements(task, board)
        lay_what_fits(board, self._routes, np.empty(0, int), hosts, ways)
        return placements
