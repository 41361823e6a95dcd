"""The operators of Ikhelef's genetic algorithm (2024, section 5.4)."""

import math
from collections import Counter
from itertools import product

import numpy as np
import pytest

from placement.model.occupancy import Occupancy
from placement.solvers.interface import Task
from placement.solvers.papers import knapsack_ga
from placement.solvers.papers.population import Population
from sfclab import load_scenario
from tests.placement.solvers.operators.landscape import (
    Landscape,
    assert_drawn_by,
    differences,
    scores_of,
)
from tests.samples import chain, ring


def breed(parents, wheel, mutation=0, servers=4):
    landscape = Landscape(knapsack_ga, parents, servers, sum)
    wheel = np.array(wheel) / sum(wheel)
    return knapsack_ga._breed(landscape, landscape.start, wheel, mutation).tolist()


def generations(monkeypatch, variant, size, rounds):
    """The parents, the wheel and the children of each. An individual is one gene: its cost."""
    seen, rng = [], np.random.default_rng(1)

    def breed_at_random(population, parents, wheel, mutation):
        children = rng.integers(10**8, 10**9, parents.shape)
        seen.append((parents.ravel().tolist(), wheel, children.ravel().tolist()))
        return children

    monkeypatch.setattr(knapsack_ga, "_breed", breed_at_random)
    options = {"variant": variant, "population": size}
    Landscape(knapsack_ga, [[0]], 10**9, sum, rounds=rounds, **options).solve()
    assert len(seen) == rounds
    return seen


def test_the_wheel_follows_the_fitness_of_section_5_4_4(monkeypatch):
    for index, (costs, wheel, _) in enumerate(generations(monkeypatch, "RT", 6, 4), start=1):
        fitness = [cost ** -(1 + index / 4) for cost in costs]
        assert wheel == pytest.approx([each / sum(fitness) for each in fitness])


def test_an_infeasible_individual_has_epsilon_over_its_violations():
    scores = scores_of([5, 1e30, 1, 1, 1], violations=[0, 0, 1, 2, 5])
    best, dear, *infeasible = knapsack_ga._fitness(scores, 2)
    assert best > dear > infeasible[0]
    assert infeasible[0] < 1e-6 * best
    assert [infeasible[0] / each for each in infeasible] == pytest.approx([1, 2, 5])


def test_parents_are_drawn_in_proportion_to_the_wheel():
    children = breed([[0], [1], [2], [3]] * 500, [1, 2, 3, 10] * 500)
    assert_drawn_by((gene for (gene,) in children), {0: 1, 1: 2, 2: 3, 3: 10})


def test_crossover_exchanges_the_genes_between_two_random_points_as_in_figure_5_3():
    children = breed([[parent] * 4 for parent in range(4000)], [1] * 4000)
    exchanges = []
    for one, other in zip(children[:2000], children[2000:], strict=True):
        assert len({frozenset(genes) for genes in zip(one, other, strict=True)}) == 1
        exchanges.append(tuple(gene != one[0] for gene in one))
    expected = Counter()
    for points in product(range(5), repeat=2):
        between = [min(points) <= gene < max(points) for gene in range(4)]
        expected[tuple(each != between[0] for each in between)] += 1
    assert_drawn_by(exchanges, expected)


@pytest.mark.parametrize("probability", [0.3, 1])
def test_mutation_moves_one_random_gene_to_another_server_as_in_figure_5_4(probability):
    parent = [0, 3, 1]
    children = breed([parent] * 3001, [1] * 3001, probability)
    changes = [tuple((j, child[j]) for j in differences(child, parent)) for child in children]
    moves = [((j, server),) for j in range(3) for server in range(4) if server != parent[j]]
    assert len(children) == 3001
    assert_drawn_by(changes, {(): 1 - probability} | dict.fromkeys(moves, probability / 9))


def test_mutation_leaves_a_gene_on_the_only_server():
    assert breed([[0, 0]] * 2, [1, 1], mutation=1, servers=1) == [[0, 0]] * 2


def test_variant_b_keeps_the_best_of_parents_and_children(monkeypatch):
    (parents, _, children), (survivors, _, _) = generations(monkeypatch, "RB", 30, 2)
    assert sorted(survivors) == sorted(parents + children)[:30]


def test_variant_t_keeps_the_better_of_each_parent_and_a_random_child(monkeypatch):
    (parents, _, children), (survivors, _, _) = generations(monkeypatch, "RT", 30, 2)
    assert all(new <= old for new, old in zip(survivors, parents, strict=True))
    winners = [new for new, old in zip(survivors, parents, strict=True) if new != old]
    assert len(set(winners) & set(children)) == len(winners)
    # The children that are gone can each be paired with a parent that beat them.
    stayed, gone = sorted(set(survivors) & set(parents)), sorted(set(children) - set(winners))
    assert all(parent < child for parent, child in zip(stayed, gone, strict=True))
    assert survivors != list(map(min, parents, children))


def test_the_random_start_is_uniform_over_the_servers():
    landscape = Landscape(knapsack_ga, [[0, 0]], 3, lambda _: 1, variant="RB", population=900)
    assert_drawn_by(map(tuple, landscape.solve()[0]), dict.fromkeys(product(range(3), repeat=2), 1))


@pytest.mark.parametrize(("cost", "repairs"), [(None, 1), (1, 0)])
def test_one_individual_is_repaired_only_if_none_is_feasible(cost, repairs):
    options = {"variant": "RB", "population": 4}
    landscape = Landscape(knapsack_ga, [[0]], 3, lambda _: cost, fresh=[7], **options)
    assert (landscape.solve()[repairs].count([7]), landscape.repairs) == (repairs, repairs)


def test_violations_are_counted_gene_by_gene_and_a_repair_changes_only_what_does_not_fit():
    """Each of the three servers has room for one of the functions."""
    functions = [{"type": "f", "cpu": 20}] * 3
    scenario = load_scenario(ring() | {"chains": [chain(functions=functions)]})
    task = Task(
        occupancy=Occupancy(scenario.network),
        objective=scenario.objective,
        chains=scenario.chains,
        settings=None,
        deadline=math.inf,
    )
    population = Population(task, virtual=True, counting=True)
    individuals = np.array(list(product(range(3), repeat=3)))
    for genes, score in zip(individuals, population.score(individuals), strict=True):
        assert score["violations"] == 3 - len(set(genes))
        repaired = population.repair(genes).tolist()
        assert sorted(repaired) == [0, 1, 2]
        assert score["violations"] or repaired == genes.tolist()
