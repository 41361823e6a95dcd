"""The particle swarm of Asgari et al., section 4.2."""

from types import SimpleNamespace

import numpy as np
import pytest

from placement.solvers.papers import pso
from tests.placement.solvers.operators.landscape import Landscape, assert_drawn_by

SERVERS = 1000
START = [[100, 900, 500], [800, 200, 30], [450, 460, 990], [5, 700, 300]]


def distance(genes):
    return sum((gene - goal) ** 2 for gene, goal in zip(genes, (300, 950, 40), strict=True))


@pytest.mark.parametrize(("w", "c1", "c2"), [(0.4, 2.05, 2.05), (0.9, 0.5, 3)])
def test_particles_fly_by_equations_7_and_8(w, c1, c2):
    """Within the range of the servers, and at a speed of half of it at most."""
    rng = np.random.default_rng(0)
    first_velocities, draws = rng.uniform(-500, 500, (4, 3)), rng.random((12, 2, 4, 3))
    options = {"particles": 4, "inertia": w, "c1": c1, "c2": c2}
    landscape = Landscape(pso, START, SERVERS, distance, rounds=12, **options)
    waiting = iter(draws)
    landscape.rng = SimpleNamespace(
        uniform=lambda *_: first_velocities.copy(), random=lambda _: next(waiting)
    )

    def fitness(position):
        return distance(map(round, position))

    x, v = [list(each) for each in START], first_velocities.tolist()
    p, expected = [list(each) for each in START], [START]
    for r1, r2 in draws.tolist():
        g = min(p, key=fitness)
        for i, j in np.ndindex(4, 3):
            speed = (
                w * v[i][j] + c1 * r1[i][j] * (p[i][j] - x[i][j]) + c2 * r2[i][j] * (g[j] - x[i][j])
            )
            v[i][j] = min(max(speed, -500), 500)
            x[i][j] = min(max(x[i][j] + v[i][j], 0), SERVERS - 1)
        p = [min(best, list(now), key=fitness) for best, now in zip(p, x, strict=True)]
        expected.append([list(map(round, each)) for each in x])
    assert landscape.solve() == expected


def test_first_velocities_are_uniform():
    options = {"particles": 1, "inertia": 1, "c1": 0, "c2": 0}
    _, (moved,) = Landscape(pso, [[500] * 2000], SERVERS, lambda _: 1, **options).solve()
    assert_drawn_by((gene // 250 for gene in moved), dict.fromkeys(range(4), 1))


def test_each_coordinate_draws_its_own_pull_towards_the_best():
    options = {"particles": 2, "inertia": 0, "c2": 1}
    _, (_, moved) = Landscape(pso, [[0] * 2000, [399] * 2000], SERVERS, sum, **options).solve()
    assert_drawn_by((gene // 100 for gene in moved), dict.fromkeys(range(4), 1))


def test_an_infeasible_particle_goes_on_from_its_repair():
    options = {"particles": 1, "inertia": 0, "rounds": 2, "fresh": [7]}
    costs = iter([5, None, 4, 4])
    landscape = Landscape(pso, [[500]], SERVERS, lambda _: next(costs), **options)
    assert landscape.solve() == [[[500]], [[500]], [[7]], [[7]]]
