"""The operators of Khoshkholghi et al. (2020): BCHA is Algorithm 1, and GAHA Algorithm 2."""

from collections import Counter
from itertools import permutations, product
from statistics import median
from types import SimpleNamespace

import numpy as np
import pytest

from placement.model.objective import Objective
from placement.solvers.papers import bcha, gaha
from placement.solvers.papers.fitness import fitness, roulette_wheel
from tests.placement.solvers.operators.landscape import (
    Landscape,
    assert_drawn_by,
    differences,
    scores_of,
)

# So many servers that rounding to one hides nothing of a move.
MANY = 10**7
# Four kinds of individual. Their fitness is 0, 1/4, 3/4 and 1, which line 32 maps from 10 to 1.
COSTS = [200, 300, 500, 600]
WHEEL = {0: 10, 1: 7.75, 2: 3.25, 3: 1}


def test_fitness_is_lines_11_to_13():
    objective = Objective(alpha=0.7, cost_scale=123, latency_scale_ms=456)
    population = scores_of([100, 300, 500], [90, 10, 30])
    expected = [0.7 * 0 + 0.3 * 1, 0.7 * 0.5 + 0.3 * 0, 0.7 * 1 + 0.3 * 0.25]
    assert fitness(objective, population, population) == pytest.approx(expected)
    newcomer = scores_of([60], [50])
    assert fitness(objective, newcomer, population) == pytest.approx([0.7 * -0.1 + 0.3 * 0.5])


def test_the_roulette_wheel_is_line_32():
    weights = np.array([3.25, 10, 1, 7.75])
    assert roulette_wheel(np.array([0.7, 0.1, 0.9, 0.3])) == pytest.approx(weights / 22)
    assert roulette_wheel(np.zeros(4)) == pytest.approx([0.25] * 4)


def hive(sources, cost, **keys):
    return Landscape(bcha, sources, MANY, cost, colony=2 * len(sources), **keys)


def colony_of(landscape):
    return bcha._Colony(landscape, landscape.start)


def test_a_bee_moves_by_equation_28_away_from_the_elite_of_equation_29():
    sources = np.random.default_rng(0).integers(40_000, 60_000, (5, 2)) * 100
    sources, costs = sources.tolist(), [30, 0, 100, 40, 10]
    # In order of cost, the three inner sources have neighbours that are 30, 30 and 70 apart.
    elite, r1, r2 = sources[3], 0.25, 0.6
    moves = set()
    for i, k in permutations(range(5), 2):
        for j, x in enumerate(sources[i]):
            y = round(x + r1 * (x - sources[k][j]) + r2 * (x - elite[j]))
            moves.add((i, *sources[i][:j], y, *sources[i][j + 1 :]))

    seen = set()
    for seed in range(80):
        landscape = hive(
            sources, lambda genes: costs[sources.index(genes)] if genes in sources else 999
        )
        landscape.rng = SimpleNamespace(
            integers=(rng := np.random.default_rng(seed)).integers,
            choice=rng.choice,
            random=lambda shape: np.broadcast_to([[r1], [r2]], shape),
        )
        seen |= {(i, *genes) for i, genes in enumerate(landscape.solve()[1])}
    assert seen == moves


def test_r1_and_r2_of_equation_28_are_independent_and_uniform():
    """Half of the sources are a step above the elite, and the others are at it."""
    low, step = 4_000_000, 1_000_000
    landscape = hive([[low + step]] * 2000 + [[low]] * 2000, lambda _: 1)
    colony_of(landscape).send(np.arange(2000), np.array([low]))
    halves = [2 * (y - low - step) // step for (y,) in landscape.tried[1]]
    alone, summed = [4, 4, 0, 0], [1, 3, 3, 1]  # the eighths of R2, and of R1 + R2, in each half
    assert_drawn_by(halves, dict(enumerate(np.add(alone, summed))))


def test_onlookers_choose_their_sources_by_the_wheel():
    places = [4_000_000, 4_100_000, 4_200_000, 4_300_000]
    known = {(place,) * 3: cost for place, cost in zip(places, COSTS, strict=True)}
    _, _, onlookers = hive(list(known) * 500, lambda genes: known.get(tuple(genes), 999)).solve()
    assert_drawn_by((places.index(median(genes)) for genes in onlookers), WHEEL)


SOURCES = [[4_000_000], [4_100_000], [4_300_000], [4_700_000]]


@pytest.mark.parametrize(("options", "after_a_gain"), [({}, 0), ({"reset": False}, 5)])
def test_a_move_is_kept_unless_it_is_worse_as_in_lines_25_to_28(options, after_a_gain):
    costs = iter([10, 20, 30, 40, 11, 20, 29, 41])
    landscape = hive(SOURCES, lambda _: next(costs), **options)
    colony = colony_of(landscape)
    colony.failures[:] = 5
    colony.send(np.arange(4), np.array([5_000_000]))
    moved = landscape.tried[1]
    assert np.rint(colony.sources).tolist() == [SOURCES[0], moved[1], moved[2], SOURCES[3]]
    assert colony.scores["cost"].tolist() == [10, 20, 29, 40]
    # Section 4.1.2 counts a move that is only as good as a failure too.
    assert colony.failures.tolist() == [6, 6, after_a_gain, 6]


def test_an_infeasible_move_is_made_again_as_in_lines_23_and_24():
    costs = iter([10, 20, 30, 40, None, 99, None, 99, 5, *[None] * 9])
    landscape = hive(SOURCES, lambda _: next(costs))
    colony = colony_of(landscape)
    colony.send(np.arange(4), np.array([5_000_000]))
    assert [len(batch) for batch in landscape.tried[1:]] == [4, 2, *[1] * 8]
    assert np.rint(colony.sources).tolist() == [landscape.tried[2][0], *SOURCES[1:]]
    assert colony.failures.tolist() == [0, 1, 1, 1]


def test_one_scout_leaves_the_source_that_is_most_over_the_limit_as_in_lines_37_to_44():
    colony = colony_of(hive(SOURCES, sum, fresh=[7]))
    colony.failures[:] = 3, 9, 8, 0
    colony.scout(limit=9)
    assert colony.sources.tolist() == SOURCES
    colony.scout(limit=2)
    assert colony.sources.tolist() == [SOURCES[0], [7], *SOURCES[2:]]
    assert (colony.failures.tolist(), colony.scores["cost"][1]) == ([3, 0, 8, 0], 7)


@pytest.mark.parametrize(("limit", "scouts"), [(1, 6), (30, 0)])
def test_each_iteration_has_one_scout_at_most(limit, scouts):
    """Every move fails, and an iteration sends a source from one to five bees."""
    landscape = hive(SOURCES, lambda _: 1, rounds=6, fresh=[7], limit=limit)
    landscape.solve()
    assert landscape.repairs == scouts


def herd(copies, genes, cost=None, **keys):
    """Each gene of a first individual is the number of its kind."""
    start = [[kind] * genes for kind in range(4)] * copies
    cost = cost or (lambda genes: COSTS[genes[0] % 4])
    return Landscape(gaha, start, 6, cost, population=len(start), **keys)


def next_generation(landscape):
    parents = landscape.start
    return gaha._next_generation(landscape, parents, landscape.score(parents))


def test_both_parents_come_from_the_wheel_as_in_line_22():
    _, children, _ = herd(500, 80, elite=0).solve()
    pairs = Counter()
    for p, q in product(WHEEL, repeat=2):
        # A parent whose fitness is 0 gives every gene.
        pairs[frozenset({p, q} if p and q else {0})] += WHEEL[p] * WHEEL[q]
    assert_drawn_by(map(frozenset, children), pairs)


def test_each_gene_comes_from_a_parent_by_line_25_with_the_fitter_one_favoured():
    _, children, _ = herd(250, 80, elite=0).solve()
    for p, q, f_p, f_q in ((1, 2, 0.25, 0.75), (1, 3, 0.25, 1), (2, 3, 0.75, 1)):
        genes = [gene for child in children if set(child) == {p, q} for gene in child]
        assert_drawn_by(genes, {p: f_q, q: f_p})


def test_mutation_gives_one_random_gene_a_random_server_as_in_lines_41_to_44():
    landscape = Landscape(gaha, [[0] * 3] * 2000, 5, lambda _: 1, population=2000, elite=0)
    individuals, _ = next_generation(landscape)
    changes = [
        tuple((j, gene) for j, gene in enumerate(each) if gene) for each in individuals.tolist()
    ]
    others = {((j, server),): 1 for j in range(3) for server in range(1, 5)}
    assert_drawn_by(changes, {(): 3} | others)


def test_the_elites_pass_unchanged_and_the_others_mutate_as_in_lines_16_and_41():
    start = [[n, n] for n in (7, 2, 9, 4, 1, 8, 3, 6, 5, 10)]
    landscape = Landscape(gaha, start, MANY, sum, population=10, elite=0.3)
    individuals, scores = next_generation(landscape)
    _, children, mutants = landscape.tried
    assert individuals.tolist() == [[1, 1], [2, 2], [3, 3], *mutants]
    assert [len(differences(*pair)) for pair in zip(children, mutants, strict=True)] == [1] * 7
    assert scores["cost"].tolist() == individuals.sum(axis=1).tolist()


def test_after_beta_infeasible_children_of_the_same_parents_the_fitter_one_stands_in():
    """Section 4.2.2. The mutants are infeasible too, so the individual before mutation stays."""
    landscape = herd(50, 80, elite=0, beta=3)
    scores = landscape.score(landscape.start)
    landscape.cost = lambda _: None
    individuals, _ = gaha._next_generation(landscape, landscape.start, scores)
    assert len(landscape.tried) == 1 + 3 + 3
    for individual, *tries in zip(individuals.tolist(), *landscape.tried[1:4], strict=True):
        (parents,) = set(map(frozenset, tries))
        assert individual == [min(parents)] * 80


def test_the_search_ends_when_the_last_k_generations_gained_nothing():
    landscape = herd(1, 2, lambda _: max(100 - len(landscape.tried), 93), rounds=99, patience=5)
    # Each generation scores two batches, so the third brings the last gain.
    assert len(landscape.solve()) == 1 + 2 * (3 + 5)
