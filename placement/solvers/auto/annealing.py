"""Simulated annealing over all functions' servers. It repacks what single chains cannot."""

import time
from collections.abc import Callable, Mapping

import numpy as np

from placement.compiled import Array
from placement.model.chain import Placement
from placement.solvers.auto.moves import (
    DISTANCE,
    MEMBER,
    RUN,
    TARDINESS,
    Annealing,
    anneal,
    measure_distances,
    set_hosts,
)
from placement.solvers.interface import Task
from placement.solvers.kernels.arrays import Routes, new_routes, new_state, placements_of
from placement.solvers.kernels.rng import new_rng
from placement.solvers.kernels.scoring import place_what_fits, set_up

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
    def __init__(
        self, task: Task, rng: np.random.Generator, like: "Annealer | None" = None
    ) -> None:
        """It shares the tables of `like`, which has the same task and may run beside it."""
        self._task, self._state = task, new_state(task)
        state, nodes = self._state, len(task.network.nodes)
        self._routes: Routes = new_routes(state)
        set_up(state, self._routes)
        if like is None:
            distances, near = self._measure()
        else:
            distances, near = like._annealing.distances, like._annealing.near
            self._routes = self._routes._replace(table=like._routes.table, known=like._routes.known)

        leaders = state.functions["leader"]
        marks = np.zeros(len(leaders), MEMBER)
        marks["grouped"] = np.bincount(leaders)[leaders] > 1
        cpus = np.concatenate([state.functions["cpu"], state.kinds["cpu"]])
        self._annealing: Annealing = Annealing(
            run=np.array([(0, 0, 0, cpus[cpus > 0].mean() if cpus.any() else 1, 0)], RUN)[0],
            rng=new_rng(rng),
            distances=distances,
            near=near,
            active=np.empty(0, int),
            hosted=np.empty((nodes, len(leaders)), np.int32),
            members=marks,
            tardiness=np.zeros(len(state.chains), TARDINESS),
            moving=np.empty(len(leaders), int),
        )

    def _measure(self) -> tuple[Array, Array]:
        state, nodes = self._state, len(self._state.servers)
        distances = np.zeros((nodes, nodes), DISTANCE)
        servers = np.flatnonzero(state.allowed.any(axis=0))
        near = np.zeros((nodes, min(_NEAR, len(servers))), int)
        for end in range(nodes):
            if self._task.seconds_left:
                measure_distances(state, self._routes, end, distances[end])
                row = self._routes.table[end, servers]
                near[end] = servers[np.lexsort((row["latency"], row["weight"]))[:_NEAR]]
        return distances, near

    def run(
        self,
        start: Mapping[str, Placement],
        moves: int,
        heat: float,
        strictness: float = 1.0,
        stop: Callable[[], bool] = lambda: False,
    ) -> dict[str, Placement]:
        """Cool from `heat` times the size of a move. Returns the chains that then fit.

        `start` must keep each chain's own rules, and may overload servers. With less `strictness`,
        overloads cost less at first.
        """
        task, state = self._task, self._state
        hosts, index = np.full(len(state.functions), -1), task.network.node_index
        members = [number for number, chain in enumerate(task.chains) if chain.name in start]
        for number in members:
            first, nodes = state.chains["first"][number], start[task.chains[number].name].nodes
            hosts[first : first + len(nodes)] = [index[node] for node in nodes]
        annealing = self._annealing._replace(active=np.flatnonzero(hosts >= 0))
        if not len(annealing.active) or not task.seconds_left:
            return {}
        set_hosts(state, annealing, hosts)
        anneal(state, annealing, _PROBES, -1.0, 0.0)
        size = float(annealing.run["roughness"] / max(annealing.run["probed"], 1)) or 1.0

        stages = max(_LEAST_STAGES, moves // _MOST_MOVES_PER_STAGE)
        temperatures = np.geomspace(heat, _COLDEST, stages) * size
        penalties = (
            np.geomspace(_FIRST_PENALTY * strictness, _LAST_PENALTY * strictness**0.5, stages)
            * size
        )
        stage, started, allowed_s = 0, time.monotonic(), _TIME_SHARE * task.seconds_left + 1e-9
        while stage < stages:
            if not task.seconds_left or stop():
                return {}
            anneal(state, annealing, moves // stages, temperatures[stage], penalties[stage])
            # When time is short it cools faster, since a run that ends warm is worth nothing.
            due = int(stages * (time.monotonic() - started) / allowed_s)
            stage = max(stage + 1, min(due, stages - 1))

        hosts = state.functions["host"].copy()
        set_hosts(state, self._annealing, hosts)
        ways = np.zeros(len(state.segments), int)
        place_what_fits(state, self._routes, np.array(members), hosts, ways)
        placements = placements_of(task, state)
        place_what_fits(state, self._routes, np.empty(0, int), hosts, ways)
        return placements
