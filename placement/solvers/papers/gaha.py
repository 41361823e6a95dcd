"""`gaha`: the genetic algorithm (Khoshkholghi et al. 2020, Algorithm 2).

An individual has a server for each function. Segments take shortest paths.

Departures: smaller fitness is better, so a gene comes more often from the parent with the smaller
one, and that parent stands in for a child that cannot be made feasible; the listing has both the
other way round. The paper gives no population size, elite rate, beta or convergence test. Starts
are repaired (`sampling`). The answer is the individual with the least objective ever seen,
since the paper's fitness is only relative to the population.
"""

from collections.abc import Callable

import numpy as np
from pydantic import Field

from placement.compiled import Array
from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.papers.fitness import fitness, roulette_wheel
from placement.solvers.papers.population import Population, joined


class GahaSettings(Settings):
    population: int = Field(default=50, ge=2, le=10_000, description="Individuals")
    elite: float = Field(default=0.1, ge=0, lt=1, description="Share that survives unchanged")
    beta: int = Field(default=10, ge=1, le=1000, description="Tries for a feasible child or mutant")
    patience: int = Field(default=500, ge=1, description="Generations without gain before it stops")


def solve(task: Task) -> Answer:
    population, settings = Population(task), task.settings
    parents = population.populate(settings.population)
    scores = population.score(parents)
    for _ in population.rounds(settings.patience) if parents.size else ():
        parents, scores = _next_generation(population, parents, scores)
    return population.answer()


def _next_generation(population: Population, parents: Array, scores: Array) -> tuple[Array, Array]:
    rng, (size, genes) = population.rng, parents.shape
    values = fitness(population.task.objective, scores, scores)
    elites = np.argsort(values, kind="stable")[: int(population.task.settings.elite * size)]
    p, q = rng.choice(size, (2, size - len(elites)), p=roulette_wheel(values))
    fitter = np.where(values[p] <= values[q], p, q)
    children, child_scores = parents[fitter], scores[fitter]
    from_q = (values[p] + 1e-12) / (values[p] + values[q] + 2e-12)

    def crossover(rows: Array) -> Array:
        taken = rng.random((len(rows), genes)) < from_q[rows, np.newaxis]
        return np.where(taken, parents[q[rows]], parents[p[rows]])

    def mutation(rows: Array) -> Array:
        mutants, changed = children[rows], rng.integers(genes, size=len(rows))
        mutants[np.arange(len(rows)), changed] = rng.integers(population.ranges[changed])
        return mutants

    _vary(population, crossover, children, child_scores)
    _vary(population, mutation, children, child_scores)
    return (
        np.concatenate([parents[elites], children]),
        joined(scores[elites], child_scores),
    )


def _vary(population: Population, make: Callable[..., Array], kept: Array, scores: Array) -> None:
    """Replace each row of `kept` by the first feasible one that `make` gives in beta tries."""
    rows = np.arange(len(kept))
    for _ in range(population.task.settings.beta):
        made = make(rows)
        made_scores = population.score(made)
        feasible = made_scores["violations"] == 0
        if len(done := rows[feasible]):
            kept[done], scores[done] = made[feasible], made_scores[feasible]
            rows = rows[~feasible]
        if not len(rows) or not population.task.seconds_left:
            return


SOLVER = Solver(
    solve,
    "Genetic algorithm over all chains' servers",
    "Khoshkholghi et al. 2020, section 4.2",
    joint=True,
    settings=GahaSettings,
    iteration="generations",
    warm_up=solve,
)
