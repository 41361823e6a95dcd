"""What is ours in the solvers of Thien et al. (2024): the encoding, its decoder, the baselines."""

from itertools import product

import numpy as np
import pytest

from placement.scheduling.solvers import nsga3
from placement.scheduling.solvers.shop import new_shop, objectives
from sfclab import check_schedule, load_scheduling_problem, schedule
from tests.placement.scheduling.test_solvers import random_problem
from tests.placement.solvers.operators.landscape import assert_drawn_by


def decoded(problem, genes):
    """The entries that genes stand for: each function in its turn takes the first gap that fits."""
    steps = [(r, *step) for r in problem.requests for step in enumerate(r.functions)]
    choices, priorities = genes[: len(steps)], genes[len(steps) :]
    turns = [max(priorities[i - position : i + 1]) for i, (_, position, _) in enumerate(steps)]
    runs = {}
    for i in sorted(range(len(steps)), key=turns.__getitem__):
        request, position, step = steps[i]
        able = [machine for machine in problem.machines if problem.can_run(machine, step)]
        machine = able[min(int(choices[i] * len(able)), len(able) - 1)]
        ready, length = request.arrival_ms, step.time_ms / machine.speed
        if position:
            before, _, ready = runs[i - 1]
            ready += (before != machine.name) * steps[i - 1][2].demand_kbit / problem.rate_mbps
        busy = [(start, end) for name, start, end in runs.values() if name == machine.name]
        start = min(
            time
            for time in (ready, *(end for _, end in busy if end > ready))
            if all(time + length <= start or end <= time for start, end in busy)
        )
        runs[i] = machine.name, start, start + length
    return [
        {
            "request": request.name,
            "position": position,
            "machine": runs[i][0],
            "start_ms": runs[i][1],
        }
        for i, (request, position, _) in enumerate(steps)
    ]


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_genes_decode_to_a_schedule_whose_three_objectives_are_the_checker_s(seed):
    problem = random_problem(seed, machines=4, functions=12)
    shop, genes = new_shop(problem), np.random.default_rng(seed).random((10, 24))
    genes[0], genes[1] = 0, 1
    machines, starts = nsga3._plans(shop, genes)
    for row, values in enumerate(objectives(shop, machines, starts)):
        entries = decoded(problem, genes[row].tolist())
        assert [problem.machines[m].name for m in machines[row]] == [e["machine"] for e in entries]
        assert starts[row] == pytest.approx([entry["start_ms"] for entry in entries])
        score = check_schedule(problem, entries)
        assert score.violations == ()
        assert values == pytest.approx(
            [score.transmission_ms, score.idle_capacity, score.processing_ms]
        )


@pytest.mark.parametrize(("size", "partitions"), [(3, 1), (14, 3), (15, 4), (50, 8)])
def test_each_generation_breeds_n_children_and_niches_on_das_and_dennis_s_points(
    monkeypatch, size, partitions
):
    """Section 4.1. One more partition would give more points than individuals."""
    from pymoo.algorithms.moo.nsga3 import ReferenceDirectionSurvival

    seen, real = [], ReferenceDirectionSurvival._do

    def watched(survival, problem, individuals, *arguments, **keys):
        survivors = real(survival, problem, individuals, *arguments, **keys)
        seen.append((len(individuals), len(survivors), survival.ref_dirs))
        return survivors

    monkeypatch.setattr(ReferenceDirectionSurvival, "_do", watched)
    problem = random_problem(0, machines=4, functions=12)
    schedule(problem, "nsga3", iterations=3, options={"population": size}, time_limit_s=100)
    assert [sizes for *sizes, _ in seen[-3:]] == [[size, size], *[[2 * size, size]] * 2]
    points = [each for each in product(range(partitions + 1), repeat=3) if sum(each) == partitions]
    assert sorted(map(tuple, np.rint(seen[-1][2] * partitions).tolist())) == points


def one_function_each(arrivals_ms):
    """Machine b cannot run them."""
    machines = [{"name": name, "types": ["g" if name == "b" else "f"]} for name in "abcd"]
    requests = [
        {"name": f"r{n}", "arrival_ms": arrival_ms, "functions": [{"type": "f", "time_ms": 10}]}
        for n, arrival_ms in enumerate(arrivals_ms)
    ]
    return load_scheduling_problem({"machines": machines, "requests": requests})


def test_first_fit_and_next_fit_take_the_requests_in_order_of_arrival():
    def runs(solver):
        entries = schedule(one_function_each([3, 0, 2, 1]), solver).entries
        return [(e.machine, e.start_ms) for e in sorted(entries, key=lambda e: e.request)]

    assert runs("first-fit") == [("a", 30), ("a", 0), ("a", 20), ("a", 10)]
    assert runs("next-fit") == [("a", 10), ("a", 0), ("d", 2), ("c", 1)]


def test_random_fit_is_uniform_over_the_capable_machines():
    entries = schedule(one_function_each([0] * 600), "random-fit").entries
    assert_drawn_by((entry.machine for entry in entries), dict.fromkeys("acd", 1))
