import json
import math
import random
import time
from collections import Counter
from functools import cache
from itertools import permutations, product

import numpy as np
import pytest

from placement.assignment.solvers import SOLVERS, auto
from placement.assignment.solvers.interface import AssignmentAnswer
from placement.solvers.interface import SolverError
from sfclab import InputError, Solver, assign, check_assignment, generate, load_assignment_problem

ORDERS = list(permutations(["assigned", "latency", "servers"]))
# Said et al., section 3.
EXAMPLE = {
    "capacity": [6, 6, 6],
    "demand": [4, 3, 2, 2, 1],
    "latency_ms": [[20, 91, 103], [89, 36, 94], [56, 79, 90], [105, 16, 16], [118, 22, 22]],
}


@cache
def small(seed):
    """A problem, and the criteria of every assignment that fits."""
    rng = random.Random(seed)
    functions, servers = rng.randint(1, 6), rng.randint(1, 4)
    figure = rng.randint if seed % 3 else lambda a, b: round(rng.uniform(a, b), 4)
    data = {
        "capacity": [figure(0, 10) for _ in range(servers)],
        "demand": [figure(0, 6) for _ in range(functions)],
        "max_latency_ms": [rng.choice([None, 2, 4]) for _ in range(functions)],
        "latency_ms": [
            [rng.choice([None, 0, *(figure(0, 5) for _ in range(6))]) for _ in range(servers)]
            for _ in range(functions)
        ],
    }
    outcomes = []
    for hosts in product([None, *range(servers)], repeat=functions):
        pairs = [(i, host) for i, host in enumerate(hosts) if host is not None]
        latencies, loads = [data["latency_ms"][i][host] for i, host in pairs], Counter()
        for i, host in pairs:
            loads[host] += data["demand"][i]
        if None in latencies or any(load > data["capacity"][h] + 1e-9 for h, load in loads.items()):
            continue
        if all(
            data["latency_ms"][i][h] <= (data["max_latency_ms"][i] or math.inf) for i, h in pairs
        ):
            outcomes.append(criteria(len(pairs), sum(latencies), len(loads)))
    return load_assignment_problem(data), outcomes


def criteria(assigned, latency_ms, servers):
    """Smaller is better in each."""
    return {"assigned": -assigned, "latency": round(latency_ms, 6), "servers": servers}


def achieved(result):
    return criteria(result.score.assigned, result.score.latency_ms, result.score.servers)


@pytest.mark.parametrize("order", ORDERS, ids=",".join)
@pytest.mark.parametrize("solver", ["auto", "ilp"])
def test_the_optimum_is_brute_force_s_in_every_order(solver, order):
    for seed in range(60):
        problem, outcomes = small(seed)
        result = assign(problem, solver, order=order, time_limit_s=60)
        assert achieved(result) == min(outcomes, key=lambda each: [each[key] for key in order]), (
            seed
        )
        assert result.optimal, seed


@pytest.mark.parametrize("order", ORDERS[:3], ids=",".join)
def test_auto_s_own_bounds_hold_and_its_search_alone_is_nearly_always_right(monkeypatch, order):
    monkeypatch.setattr(auto, "_SMALL", -1)
    right = 0
    for seed in range(150):
        problem, outcomes = small(seed)
        result = assign(problem, order=order, iterations=4, time_limit_s=60)
        bounds, values = criteria(*map(result.bounds.get, ORDERS[0])), achieved(result)
        right += values == min(outcomes, key=lambda each: [each[key] for key in order])
        for key in order:
            assert bounds[key] <= min(each[key] for each in outcomes), (seed, key)
            outcomes = [each for each in outcomes if each[key] <= values[key]]
    assert right >= 145


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_every_solver(solver):
    document = assign(load_assignment_problem(EXAMPLE), solver).document()
    assert (document["assigned"], document["latency_ms"], document["servers"]) == (5, 150, 2)

    problem = load_assignment_problem(generate("said", functions=25, servers=5))
    first, again = (assign(problem, solver, seed=3, iterations=5, time_limit_s=100) for _ in "12")
    assert first.document() == again.document()
    assert check_assignment(problem, first.assignment).violations == ()

    rng = np.random.default_rng(0)
    hard = generate("said", functions=600, servers=70) | {"latency_ms": rng.random((600, 70))}
    started = time.monotonic()
    rushed = assign(load_assignment_problem(hard), solver, time_limit_s=0.3, iterations=10**9)
    assert time.monotonic() - started < 5
    assert rushed.score.assigned > 300

    for capacity, demand, latencies in (([], [1], [[]]), ([1], [], []), ([0], [0], [[0]])):
        data = {"capacity": capacity, "demand": demand, "latency_ms": latencies}
        assert assign(load_assignment_problem(data), solver).score.assigned == (demand == [0])


def test_auto_meets_the_capacity_bound_on_the_paper_s_ranges():
    data = generate("said", seed=2)
    result = assign(load_assignment_problem(data), iterations=3, time_limit_s=100)
    held = np.cumsum(sorted(data["capacity"], reverse=True))
    fewest = np.searchsorted(held, sum(data["demand"])) + 1
    assert (result.score.assigned, result.score.latency_ms) == (500, 500 * 15)
    assert fewest == result.bounds["servers"] <= result.score.servers <= 1.07 * fewest


def test_the_swarm_starts_as_the_paper_says_and_then_improves():
    problem = load_assignment_problem(generate("said", functions=100, servers=30))
    start = assign(problem, "osvnfp", order="assigned,servers", iterations=1)
    held = np.cumsum(np.sort(problem.capacity)[::-1])
    assert start.score.servers <= np.searchsorted(held, problem.demand.sum()) + 2
    early, late = (assign(problem, "osvnfp", iterations=n, time_limit_s=100) for n in (1, 100))
    assert late.score.assigned == 100
    assert late.score.latency_ms < early.score.latency_ms


def test_each_function_that_is_left_out_has_a_reason():
    data = {
        "capacity": [5],
        "demand": [1, 1, 9, 4, 2, 2],
        "max_latency_ms": [None, 3, None, None, None, None],
        "latency_ms": [[None], [7], [1], [1], [1], [1]],
    }
    assert assign(load_assignment_problem(data)).unassigned == {
        0: "no server may host it",
        1: "needs 3 ms, and the nearest server takes 7 ms",
        2: "needs 9, and the most free on a server in reach is 1",
        3: "needs 4, and the most free on a server in reach is 1",
    }
    reasons = assign(load_assignment_problem(data), order="servers").unassigned
    assert reasons[4].startswith("servers comes before assigned")


def test_the_checker_names_each_fault():
    data = EXAMPLE | {"max_latency_ms": [None, 50, None, None, None]}
    data["latency_ms"] = [[None, 1, 1], *EXAMPLE["latency_ms"][1:]]
    problem = load_assignment_problem(data)
    assert check_assignment(problem, [0, 0, None, 1, 1]).violations == (
        "function 0 on server 0 is not allowed",
        "function 1 on server 0 takes 89 ms, over its bound of 50 ms",
        "server 0 holds 7, over its capacity of 6",
    )
    assert check_assignment(problem, [1.0, None, None, None, None]).assigned == 1
    for wrong in ([0] * 4, [0, 0, 0, 0, 3], [0, 0, 0, 0, -1], [0, 0, 0, 0, 1.5], [True] * 5):
        with pytest.raises(InputError, match="assignment"):
            check_assignment(problem, wrong)


def test_a_wrong_answer_does_not_get_past_the_checker(monkeypatch):
    wrong = Solver(lambda task: AssignmentAnswer(np.zeros(5, int)))
    monkeypatch.setitem(SOLVERS._found, "wrong", wrong)
    with pytest.raises(SolverError, match="over its capacity"):
        assign(load_assignment_problem(EXAMPLE), "wrong")


@pytest.mark.parametrize(
    ("order", "words"), [("latncy", 'did you mean "latency"'), ("servers,servers", "twice")]
)
def test_a_bad_order_is_named(order, words):
    with pytest.raises(InputError, match=words):
        assign(load_assignment_problem(EXAMPLE), order=order)


def test_no_figure_makes_a_solver_fail_or_break_a_constraint():
    extremes = [0, 1e-9, 1e-3, 0.1, 0.2, 0.3, 1, 1e6, 1e12]
    for seed in range(240):
        rng = random.Random(seed)
        data = {
            "capacity": rng.choices(extremes, k=3),
            "demand": rng.choices(extremes, k=5),
            "latency_ms": [rng.choices(extremes, k=3) for _ in range(5)],
        }
        solver, order = SOLVERS.names()[seed % 3], rng.choice(ORDERS)
        result = assign(load_assignment_problem(data), solver, order=order, iterations=2)
        json.dumps(result.document(), allow_nan=False)
