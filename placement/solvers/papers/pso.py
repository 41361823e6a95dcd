"""`pso`: the particle swarm over servers and paths (Asgari et al., section 4.2).

A particle has a real coordinate for each function, which rounds to its server, and one for each
segment, which rounds to one of its few best paths (`routes.route_segment`).

Departures: the paper gives no inertia, and says neither how a path is encoded nor what becomes of
an infeasible particle. Here it is repaired (`sampling`), or else not scored. Positions stay in
their range, and a speed is at most half of it. Fitness is the scenario's objective, which is the
paper's if the scenario says `asgari`.
"""

import numpy as np
from pydantic import Field

from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.papers.population import Population

_ITERATIONS = 100


class PsoSettings(Settings):
    particles: int = Field(default=20, ge=1, le=10_000, description="The size of the swarm")
    inertia: float = Field(default=0.4, ge=0, le=2, description="The weight of the last velocity")
    c1: float = Field(default=2.05, ge=0, le=10, description="Pull to a particle's own best")
    c2: float = Field(default=2.05, ge=0, le=10, description="Pull to the swarm's best")
    paths: int = Field(default=3, ge=1, le=100, description="Paths that a segment chooses from")


def solve(task: Task) -> Answer:
    settings = task.settings
    population = Population(task, ways=settings.paths)
    rng, top, fastest = population.rng, population.ranges - 1, population.ranges / 2
    genes = population.populate(settings.particles)
    positions, velocities = genes.astype(float), rng.uniform(-fastest, fastest, genes.shape)
    scores = population.score(genes)
    own_best = positions.copy()
    own_least = np.where(scores["violations"] == 0, scores["objective"], np.inf)

    for _ in task.rounds(_ITERATIONS) if len(genes) else ():
        r1, r2 = rng.random((2, *positions.shape))
        velocities *= settings.inertia
        velocities += settings.c1 * r1 * (own_best - positions)
        velocities += settings.c2 * r2 * (own_best[own_least.argmin()] - positions)
        velocities = np.clip(velocities, -fastest, fastest)
        positions = np.clip(positions + velocities, 0, top)

        genes = np.rint(positions).astype(int)
        scores = population.score(genes)
        for row in np.flatnonzero(scores["violations"]):
            if task.seconds_left and (repaired := population.repair(genes[row])) is not None:
                positions[row] = np.where(repaired == genes[row], positions[row], repaired)
                scores[row] = population.score(repaired[np.newaxis])[0]
        better = (scores["violations"] == 0) & (scores["objective"] < own_least)
        own_best[better], own_least[better] = positions[better], scores["objective"][better]
    return population.answer()


SOLVER = Solver(
    solve,
    "Particle swarm over all chains' servers and paths",
    "Asgari et al., section 4.2",
    joint=True,
    settings=PsoSettings,
    iteration=f"iterations ({_ITERATIONS})",
    warm_up=solve,
)
