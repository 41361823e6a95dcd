"""`knapsack-ga`: the genetic algorithm for one chain (Ikhelef 2024, section 5.4).

A variant's first letter is its first population: Random, or Constrained shortest paths filled up
with random individuals. Its second is who survives: the Best of parents and children, or the
winners of a Tournament between them.

Departures: fitness is of the objective, not of cost alone. Segments take virtual links, as in
`kmsph`. The thesis gives no number of generations, so it is 100 here, and the mutation probability
is read as that of an individual. If no first individual is feasible, one is repaired.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from placement.compiled import Array
from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.kernels.k_paths import best_to_each_server
from placement.solvers.papers.population import Population, joined

_GENERATIONS = 100
# The fitness of an individual with one violation, as a share of the fittest feasible one's.
_EPSILON = 1e-9


class KnapsackSettings(Settings):
    variant: Annotated[
        Literal["RB", "RT", "CB", "CT"], BeforeValidator(lambda value: str(value).upper())
    ] = Field(default="CB", description="RB, RT, CB or CT")
    population: int = Field(default=100, ge=2, le=10_000, description="Individuals")
    mutation: float = Field(default=0.01, ge=0, le=1, description="Probability for a child")


def solve(task: Task) -> Answer:
    population, settings = Population(task, virtual=True, counting=True), task.settings
    rng, size = population.rng, settings.population
    parents = rng.integers(population.ranges, size=(size, len(population.ranges)))
    if settings.variant[0] == "C":
        for row, hosts in enumerate(best_to_each_server(task)[:size]):
            parents[row] = population.genes_for(hosts)
    scores = population.score(parents)
    if scores["violations"].all() and (repaired := population.draw()) is not None:
        parents[-1] = repaired
        scores = population.score(parents)

    generations = task.iterations or _GENERATIONS
    for generation in task.rounds(generations) if len(population.ranges) else ():
        power = 1 + (generation + 1) / generations
        fitness = _fitness(scores, power)
        children = _breed(population, parents, fitness / fitness.sum(), settings.mutation)
        everyone = np.concatenate([parents, children])
        scores = joined(scores, population.score(children))
        fitness = _fitness(scores, power)
        if settings.variant[1] == "B":
            survivors = np.argsort(-fitness, kind="stable")[:size]
        else:
            rivals = size + rng.permutation(size)
            survivors = np.where(fitness[rivals] > fitness[:size], rivals, np.arange(size))
        parents, scores = everyone[survivors], scores[survivors]
    return population.answer()


def _fitness(scores: Array, power: float) -> Array:
    """Section 5.4.4, scaled so that the fittest has 1."""
    feasible = scores["violations"] == 0
    costs = np.maximum(scores["objective"], 1e-100)
    least = costs.min(initial=np.inf, where=feasible)
    fitness = _EPSILON / np.maximum(scores["violations"], 1)
    fitness[feasible] = np.maximum((least / costs[feasible]) ** power, 2 * _EPSILON)
    return fitness


def _breed(population: Population, parents: Array, wheel: Array, mutation: float) -> Array:
    """Two-point crossover of pairs from the roulette wheel, then mutation of one gene."""
    rng, (size, genes) = population.rng, parents.shape
    first, second = parents[rng.choice(size, (2, (size + 1) // 2), p=wheel)]
    points = np.sort(rng.integers(genes + 1, size=(len(first), 2)))
    between = (points[:, :1] <= np.arange(genes)) & (np.arange(genes) < points[:, 1:])
    children = np.concatenate([np.where(between, second, first), np.where(between, first, second)])
    mutants = np.flatnonzero(rng.random(size) < mutation)
    changed = rng.integers(genes, size=len(mutants))
    servers = population.ranges[changed]
    onward = rng.integers(1, np.maximum(servers, 2))  # to another server, if there is one
    children[mutants, changed] = (children[mutants, changed] + onward) % servers
    return children[:size]


SOLVER = Solver(
    solve,
    "Genetic algorithm for one chain",
    "Ikhelef 2024, chapter 5",
    settings=KnapsackSettings,
    warm_up=lambda task: (Population(task).draw(), solve(task)),
    iteration=f"generations ({_GENERATIONS})",
)
