"""`bcha`: the bee colony (Khoshkholghi et al. 2020, Algorithm 1).

A food source has a real coordinate for each function, which rounds to its server. Segments take
shortest paths.

Departures: the paper gives no colony size, limit or convergence test. A bee changes one coordinate,
as in the bee colony that the paper builds on, and a coordinate that leaves its range wraps round.
The bees of one phase fly at once. One that finds no feasible source in ten tries gives up. Starts
are whole numbers, and are repaired (`sampling`). The answer is the source with the least objective
ever seen, since the paper's fitness is only relative to the population.

The text abandons a source that is "trapped in a local optimum", so a gain resets its count of
failures. The listing never does, and so abandons improving sources too; `reset=false` follows it.
"""

import numpy as np
from pydantic import Field

from placement.compiled import Array
from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.papers.fitness import fitness, roulette_wheel
from placement.solvers.papers.population import Population

_TRIES = 10


class BchaSettings(Settings):
    colony: int = Field(default=50, ge=6, le=10_000, description="Bees; half as many food sources")
    limit: int = Field(default=500, ge=1, description="Failures before a source is abandoned")
    patience: int = Field(default=1000, ge=1, description="Iterations without gain before it stops")
    reset: bool = Field(default=True, description="A gain resets a source's count of failures")


class _Colony:
    def __init__(self, population: Population, sources: Array) -> None:
        self.population = population
        self.sources = sources.astype(float)
        self.scores = population.score(sources)
        self.failures = np.zeros(len(sources), int)

    def fitness(self) -> Array:
        return fitness(self.population.task.objective, self.scores, self.scores)

    def elite(self) -> Array:
        """Equation 29: the source whose neighbours in fitness lie furthest apart."""
        values = self.fitness()
        order = np.argsort(values, kind="stable")
        distances = values[order[2:]] - values[order[:-2]]
        return self.sources[order[1 + distances.argmax()]].copy()

    def send(self, bees: Array, elite: Array) -> None:
        """Equation 28, for a bee at each source in `bees`. The better source stays."""
        population, rng, count = self.population, self.population.rng, len(self.sources)
        for _ in range(_TRIES):
            rows, axes = np.arange(len(bees)), rng.integers(len(elite), size=len(bees))
            others = (bees + rng.integers(1, count, len(bees))) % count
            new, (r1, r2) = self.sources[bees], rng.random((2, len(bees)))
            x = new[rows, axes]
            moved = x + r1 * (x - self.sources[others, axes]) + r2 * (x - elite[axes])
            new[rows, axes] = (moved + 0.5) % population.ranges[axes] - 0.5
            scores = population.score(np.rint(new).astype(int) % population.ranges)
            infeasible = scores["violations"] > 0
            if feasible := [row for row, each in enumerate(infeasible.tolist()) if not each]:
                self._keep_the_better(bees.tolist(), new, scores, feasible)
                bees = bees[infeasible]
            if not len(bees) or not population.task.seconds_left:
                return
        np.add.at(self.failures, bees, 1)

    def _keep_the_better(self, bees: list[int], new: Array, scores: Array, rows: list[int]) -> None:
        task, old = self.population.task, self.fitness().tolist()
        values = fitness(task.objective, scores, self.scores).tolist()
        for row in rows:
            bee = bees[row]
            if values[row] >= old[bee]:
                self.failures[bee] += 1
            elif task.settings.reset:
                self.failures[bee] = 0
            if values[row] <= old[bee]:
                self.sources[bee], self.scores[bee] = new[row], scores[row]
                old[bee] = values[row]

    def scout(self, limit: int) -> None:
        tired = self.failures.argmax()
        if self.failures[tired] > limit and (genes := self.population.draw()) is not None:
            self.sources[tired], self.failures[tired] = genes, 0
            self.scores[tired] = self.population.score(genes[np.newaxis])[0]


def solve(task: Task) -> Answer:
    population, settings = Population(task), task.settings
    colony = _Colony(population, population.populate(settings.colony // 2))
    count = len(colony.sources)
    for _ in population.rounds(settings.patience) if count > 2 and len(population.ranges) else ():
        elite = colony.elite()
        colony.send(np.arange(count), elite)
        colony.send(population.rng.choice(count, count, p=roulette_wheel(colony.fitness())), elite)
        colony.scout(settings.limit)
    return population.answer()


SOLVER = Solver(
    solve,
    "Artificial bee colony over all chains' servers",
    "Khoshkholghi et al. 2020, section 4.1",
    joint=True,
    settings=BchaSettings,
    iteration="iterations",
    warm_up=solve,
)
