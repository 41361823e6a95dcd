import json
import random
import sys
import time
from functools import cache
from itertools import permutations, product

import pytest

from placement.scheduling.solvers import SOLVERS, auto
from placement.solvers.interface import MissingExtraError
from sfclab import check_schedule, generate, load_scheduling_problem, schedule

BASELINES = ("first-fit", "next-fit", "random-fit")


def random_problem(seed, machines, functions):
    rng, types = random.Random(seed), "fgh"
    figure = rng.randint if seed % 2 else rng.uniform
    listed = [
        {
            "name": f"m{number}",
            "types": rng.sample(types, 2) if number else list(types),
            "capacity_kbit": figure(3, 9) if number else 6,
            "speed": rng.choice([1, 1, 0.3, 2]),
        }
        for number in range(machines)
    ]
    requests = []
    while functions:
        steps = [
            {"type": rng.choice(types), "time_ms": figure(1, 5), "demand_kbit": figure(0, 6)}
            for _ in range(rng.randint(1, min(functions, 3)))
        ]
        functions -= len(steps)
        arrival_ms = rng.choice([0, 0, figure(0, 6)])
        requests.append({"name": f"r{len(requests)}", "functions": steps, "arrival_ms": arrival_ms})
    weights = {"transmission": rng.choice([0, 2]), "processing": rng.choice([0, 0.1])}
    return load_scheduling_problem(
        {"machines": listed, "requests": requests, "rate_mbps": figure(1, 4)}
        | ({"weights": weights} if seed % 3 == 0 else {})
    )


@cache
def tiny(seed):
    """A problem, and its least fitness over every mapping and order, by the checker."""
    problem = random_problem(seed, machines=2 + seed % 2, functions=5)
    steps = [
        (request, *step) for request in problem.requests for step in enumerate(request.functions)
    ]
    able = [[m for m in problem.machines if problem.can_run(m, step)] for *_, step in steps]
    orders = [
        order
        for order in permutations(range(len(steps)))
        if all(order.index(i - 1) < order.index(i) for i, step in enumerate(steps) if step[1])
    ]
    schedules = set()
    for machines, order in product(product(*able), orders):
        free, ends, rows = {}, {}, []
        for i in order:
            (request, position, step), machine = steps[i], machines[i]
            ready = request.arrival_ms
            if position:
                sending = (machines[i - 1] != machine) * steps[i - 1][2].demand_kbit
                ready = ends[i - 1] + sending / problem.rate_mbps
            start = max(ready, free.get(machine.name, 0))
            ends[i] = free[machine.name] = start + step.time_ms / machine.speed
            rows.append((request.name, position, machine.name, start))
        schedules.add(frozenset(rows))
    keys = ("request", "position", "machine", "start_ms")
    scores = [
        check_schedule(problem, [dict(zip(keys, row, strict=True)) for row in rows])
        for rows in schedules
    ]
    assert not any(score.violations for score in scores)
    return problem, min(score.fitness for score in scores)


def test_auto_matches_brute_force_and_proves_it():
    for seed in range(40):
        problem, least = tiny(seed)
        result = schedule(problem, time_limit_s=60)
        assert (result.score.fitness, result.optimal) == (pytest.approx(least), True), seed


def test_branch_and_bound_finds_the_optimum_by_itself(monkeypatch):
    monkeypatch.setattr(auto._Search, "improve", lambda *_: None)
    for seed in range(40):
        problem, least = tiny(seed)
        assert schedule(problem, time_limit_s=60).score.fitness == pytest.approx(least), seed


def test_the_search_alone_finds_the_optimum_and_its_bound_holds(monkeypatch):
    monkeypatch.setattr(auto, "_TINY", 0)
    for seed in range(40):
        problem, least = tiny(seed)
        result = schedule(problem, iterations=14, time_limit_s=60)
        assert result.lower_bound <= least + 1e-9, seed
        assert result.score.fitness == pytest.approx(least), seed


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_every_solver(solver):
    for seed in range(25):
        problem = random_problem(seed, machines=1 + seed % 6, functions=1 + 3 * seed)
        result = schedule(problem, solver, seed=seed, iterations=3, time_limit_s=100)
        points = []
        for entries, score in result.front:
            assert check_schedule(problem, [entry.model_dump() for entry in entries]) == score
            assert score.violations == ()
            assert score.fitness >= result.score.fitness
            points.append((score.transmission_ms, score.idle_capacity, score.processing_ms))
        for a, b in permutations(points, 2):
            assert any(x > y for x, y in zip(a, b, strict=True)), seed
    again = schedule(problem, solver, seed=seed, iterations=3, time_limit_s=100)
    assert again.document() == result.document()

    large = load_scheduling_problem(generate("thien", machines=30, requests=300))
    started = time.monotonic()
    schedule(large, solver, time_limit_s=0.3, iterations=10**9)
    assert time.monotonic() - started < 5


def test_the_baselines_choose_as_their_names_say():
    machines = [
        {"name": name, "types": list(types)}
        for name, types in zip("abc", ["g", "fg", "f"], strict=True)
    ]
    steps = [{"type": kind, "time_ms": 1} for kind in "ffgfg"]
    requests = [{"name": "x", "functions": steps}]
    problem = load_scheduling_problem({"machines": machines, "requests": requests})

    def chosen(solver, seed=0):
        return "".join(entry.machine for entry in schedule(problem, solver, seed=seed).entries)

    assert (chosen("first-fit"), chosen("next-fit")) == ("bbaba", "bcaba")
    assert len({chosen("random-fit", seed) for seed in range(10)}) > 3


def test_nsga3_beats_the_baselines_and_auto_beats_it():
    problem = load_scheduling_problem(generate("thien", machines=6, requests=30))
    evolved = schedule(problem, "nsga3", iterations=100)
    assert (evolved.iterations, len(evolved.front) > 1) == (100, True)
    assert evolved.score.fitness < min(schedule(problem, name).score.fitness for name in BASELINES)
    assert schedule(problem, iterations=2, time_limit_s=100).score.fitness < evolved.score.fitness


def test_without_pymoo_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymoo.algorithms.moo.nsga3", None)
    with pytest.raises(MissingExtraError, match=r"-m pip install 'pymoo[^']*'$"):
        schedule(tiny(0)[0], "nsga3")


def test_the_generator_keeps_the_paper_s_ranges():
    document = generate("thien", seed=4, machines=20, requests=200)
    assert document == generate("thien", seed=4, machines=20, requests=200) != generate("thien")
    problem = load_scheduling_problem(document)
    assert {len(machine.types) for machine in problem.machines} == {2, 3}
    assert {len(request.functions) for request in problem.requests} == {2, 3, 4, 5}
    assert {s.time_ms for request in problem.requests for s in request.functions} == {1, 2, 3, 4, 5}


def test_no_figure_makes_a_solver_fail_or_break_a_constraint():
    extremes = [1e-6, 0.1, 1, 1e6, 1e12]
    for seed in range(200):
        rng = random.Random(seed)
        document = random_problem(seed, machines=3, functions=6).model_dump()
        steps = [step for request in document["requests"] for step in request["functions"]]
        for parts, key in (
            (steps, "time_ms"),
            (document["requests"], "arrival_ms"),
            (document["machines"], "speed"),
            ([document], "rate_mbps"),
        ):
            rng.choice(parts)[key] = rng.choice(extremes)
        document["weights"] = {key: rng.choice([0, *extremes]) for key in document["weights"]}
        solver = SOLVERS.names()[seed % len(SOLVERS.names())]
        result = schedule(load_scheduling_problem(document), solver, iterations=2)
        json.dumps(result.document(), allow_nan=False)
