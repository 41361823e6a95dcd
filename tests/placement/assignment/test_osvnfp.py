"""The particle swarm of Said et al. (2024), against its equations and Algorithm 1.

As in the paper, a position here counts servers from 1, and 0 is no server.
"""

from itertools import permutations

import numpy as np
import pytest

from placement.assignment.solvers import osvnfp
from placement.solvers.kernels.rng import new_rng
from sfclab import assign, check_assignment, generate, load_assignment_problem
from tests.placement.solvers.operators.landscape import assert_drawn_by


def fly(problem, position, velocity, *, own_best=0, best=0, w=1, c1=0, c2=0):
    """One particle's next position and velocity. A single figure stands for every function."""
    functions, servers = problem.costs.shape
    context = osvnfp._Context(
        costs=problem.costs,
        demand=problem.demand,
        nearest=np.argsort(problem.costs).astype(np.int32),
        free=np.empty(servers),
        pulls=np.array([w, c1, c2], float),
        rng=new_rng(np.random.default_rng(0)),
    )
    hosts, own_best, best = (np.full(functions, each) - 1 for each in (position, own_best, best))
    velocity = np.full(functions, velocity, float)
    osvnfp._fly(context, problem.room(), hosts, velocity, own_best, best)
    return (hosts + 1).tolist(), velocity


@pytest.fixture(scope="module")
def roomy():
    data = {"capacity": [9999] * 10, "demand": [1] * 2000, "latency_ms": [[1] * 10] * 2000}
    return load_assignment_problem(data)


def quarters(values, low, high):
    return np.floor(4 * (values - low) / (high - low)).tolist()


EVEN = dict.fromkeys(range(4), 1)


def test_the_velocity_is_equation_10(roomy):
    bests = {"own_best": 7, "best": 2}
    assert fly(roomy, 5, 3, w=0.5, **bests)[1] == pytest.approx(1.5)
    _, own = fly(roomy, 5, 3, w=0.5, c1=2, **bests)
    assert_drawn_by(quarters(own, 1.5, 1.5 + 2 * (7 - 5)), EVEN)
    _, social = fly(roomy, 5, 3, w=0.5, c2=1.5, **bests)
    assert_drawn_by(quarters(social, 1.5, 1.5 + 1.5 * (2 - 5)), EVEN)
    # The pulls are 6 r1 and -6 r2, so their sum is triangular if r1 and r2 are independent.
    _, both = fly(roomy, 5, 0, c1=3, c2=2, **bests)
    assert_drawn_by(quarters(both, -6, 6), {0: 1, 1: 3, 2: 3, 3: 1})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_velocity_above_the_number_of_servers_is_drawn_again_as_in_lines_10_and_11(roomy, sign):
    assert fly(roomy, 5, sign * 10)[1] == pytest.approx(sign * 10)
    assert_drawn_by(quarters(fly(roomy, 5, sign * 10.1)[1], -10, 10), EVEN)


@pytest.mark.parametrize(
    ("coordinate", "server"),
    [
        (1.1, 2),  # line 16: the quicker of the two beside it, though the other is closer
        (2.9, 2),
        (3, 3),
        (0.6, 1),
        (0.4, 0),  # line 16: no server
        (-0.4, 0),
        (3.9, 3),  # server 4 has no room
        (4, 7),  # line 17: the quickest that keeps the constraints
        (4.5, 7),  # server 5 is over the latency bound
        (-0.6, 7),
        (8.2, 7),
        (8, 8),
    ],
)
def test_the_position_is_equation_11_and_lines_15_to_17(coordinate, server):
    problem = load_assignment_problem(
        {
            "capacity": [5, 5, 5, 1, 5, 5, 5, 5],
            "demand": [2],
            "max_latency_ms": [50],
            "latency_ms": [[30, 20, 40, 1, 60, 15, 10, 45]],
        }
    )
    assert fly(problem, 3, 2 * (coordinate - 3), w=0.5)[0] == [server]


def test_a_function_finds_the_room_that_the_others_leave_or_none_as_in_lines_19_and_20():
    data = {"capacity": [4, 4], "demand": [3, 3, 3], "latency_ms": [[1, 2]] * 3}
    problem = load_assignment_problem(data)
    assert fly(problem, [0, 1, 2], [1, 0, 0])[0] == [0, 1, 2]
    assert fly(problem, [1, 2, 0], [-1, -1, 1])[0] == [0, 1, 2]


def flights(monkeypatch, problem, particles, iterations):
    """For each flight: the position, its own best, the swarm's best, and the new position."""
    seen, real = [], osvnfp._fly

    def watched(context, room, hosts, velocity, own_best, best):
        before = hosts.tolist(), own_best.tolist(), best.tolist()
        values = real(context, room, hosts, velocity, own_best, best)
        seen.append((*before, hosts.tolist()))
        return values

    monkeypatch.setattr(osvnfp, "_fly", watched)
    options = {"particles": particles}
    assign(problem, "osvnfp", iterations=iterations, options=options, time_limit_s=100)
    return seen[-3 * iterations * particles :]


def test_the_first_positions_fill_the_servers_in_turn_with_the_largest_functions(monkeypatch):
    capacity, demand = [6, 10, 8], [2, 7, 3, 5, 4, 9]
    data = {"capacity": capacity, "demand": demand, "latency_ms": [[1] * 3] * 6}

    def filled(servers):
        hosts = [-1] * 6
        for server in servers:
            room = capacity[server]
            for function in (5, 1, 3, 4, 2, 0):
                if hosts[function] < 0 and demand[function] <= room:
                    hosts[function], room = server, room - demand[function]
        return tuple(hosts)

    seen = flights(monkeypatch, load_assignment_problem(data), particles=60, iterations=1)
    first, *others = (tuple(position) for position, *_ in seen[:60])
    assert first == filled([1, 2, 0]) == (-1, 2, -1, 0, -1, 1)
    assert set(others) == set(map(filled, permutations(range(3))))


def test_the_bests_are_equations_12_and_13_for_one_criterion_after_another(monkeypatch):
    problem = load_assignment_problem(generate("said", functions=12, servers=4))

    def z(hosts):
        score = check_assignment(problem, [None if host < 0 else host for host in hosts])
        return -score.assigned, score.latency_ms, score.servers

    seen = iter(flights(monkeypatch, problem, particles=5, iterations=10))
    own_bests, least = None, (1,)
    for criteria in [1] * 10 + [2] * 10 + [3] * 10:
        positions, owns, bests, moved = zip(*(next(seen) for _ in range(5)), strict=True)
        assert owns == (own_bests or positions)
        least = min(least, *map(z, owns))
        assert set(map(z, bests)) == {least}
        own_bests = tuple(
            new if z(new)[:criteria] <= z(old)[:criteria] else old
            for new, old in zip(moved, owns, strict=True)
        )
