"""What every solver promises, and how one is found."""

import json
import math
import random
import subprocess
import sys
import time
from functools import cache

import pytest

from placement import admission
from placement.model.occupancy import Occupancy
from placement.solvers import SOLVERS
from placement.solvers.auto import improvement
from placement.solvers.auto.annealing import Annealer
from placement.solvers.interface import SolverError, SolverOptions
from placement.solvers.papers import exhaustive
from placement.warm_up import warm_up
from sfclab import Answer, InputError, Placement, Solver, evaluate, generate, load_scenario, place
from tests.placement import reference
from tests.samples import chain, on, ring, write


@cache
def easy():
    return load_scenario(generate("khoshkholghi", topology="mesh/6", chains=3, functions=3))


@cache
def hard():
    document = generate("khoshkholghi", topology="sndlib/germany50", chains=6, functions=20)
    return load_scenario(document)


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_every_solver(solver):
    first, again = (place(easy(), solver, seed=-7, iterations=20, time_limit_s=100) for _ in "12")
    assert first.placements
    assert evaluate(easy(), first.placements).violations == ()
    assert first.document() == again.document()

    warm_up(solver, hard(), batch=True)
    started = time.monotonic()
    rushed = place(hard(), solver, time_limit_s=0.5, iterations=10**9)
    # Far more than the limit and its grace, and far less than a search that ignored them.
    assert time.monotonic() - started < 5
    assert len(rushed.placements) + len(rushed.refusals) == len(hard().chains)

    too_big = chain("big", [{"type": "f", "cpu": 20}] * 4)
    too_quick = chain("quick", max_latency_ms=1)
    result = place(load_scenario(ring() | {"chains": [too_big, too_quick]}), solver, iterations=20)
    assert (result.status, result.lower_bound, result.placements) == ("infeasible", None, {})
    assert [each.constraint for each in result.refusals.values()] == ["cpu", "latency"]


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_odd_but_valid_scenarios(solver):
    def placed(network, *chains):
        scenario = load_scenario({"network": network, "chains": list(chains)})
        result = place(scenario, solver, iterations=3)
        json.dumps(result.document(), allow_nan=False)
        return list(result.placements)

    alone = {"nodes": [{"name": "A", "server": {"cpu": 4}}]}
    local = {"destination": "A"}
    assert placed(alone) == []
    assert placed(alone, chain("x", ["f"], **local), chain("y", [], **local)) == ["x", "y"]
    bare = {"nodes": [{"name": "A"}, {"name": "C"}]}
    assert placed(bare, chain("x", [], **local), chain("y", [], **local)) == ["x", "y"]
    assert placed(bare, chain("x", ["f"], **local), chain("y", []), chain("z", [], **local)) == [
        "z"
    ]
    longest = chain("x", [{"type": "f", "cpu": 0.01}] * 64, apart=[["f", "f-64"]])
    if solver not in ("layered", "exhaustive", "csp", "kmsph", "csph"):  # these cannot look ahead
        assert placed(ring()["network"], longest) == ["x"]


@pytest.mark.parametrize("solver", ["random", "pso", "bcha", "gaha", "knapsack-ga"])
def test_the_seed_matters_to_a_solver_that_draws(solver):
    options = {"variant": "RT", "population": 4} if solver == "knapsack-ga" else {}
    results = (place(easy(), solver, seed=seed, iterations=1, options=options) for seed in range(4))
    assert len({result.evaluation.objective for result in results}) > 1


@pytest.mark.parametrize(
    ("solver", "options"),
    [("pso", {}), ("bcha", {}), ("gaha", {})]
    + [("knapsack-ga", {"variant": variant}) for variant in ("rb", "RT")],
)
def test_a_population_improves_on_its_start(solver, options):
    scenario = load_scenario(generate("khoshkholghi", chains=2))
    start, end = (
        place(scenario, solver, iterations=count, options=options, time_limit_s=100)
        for count in (1, 100)
    )
    assert len(start.placements) == len(end.placements) == 2
    assert end.evaluation.objective < 0.9 * start.evaluation.objective


@pytest.mark.parametrize("solver", ["random", "pso", "bcha", "gaha"])
def test_starts_are_repaired_where_random_ones_never_fit(solver):
    """Ten random servers take about 100 ms on GEANT, and the quickest route about 20."""
    document = generate("khoshkholghi", chains=6, functions=10)
    for request in document["chains"]:
        request |= {"source": "pt1.pt", "destination": "at1.at", "max_latency_ms": 40}
    assert not place(load_scenario(document), solver, iterations=2).refusals


def test_a_heuristic_that_misses_says_that_there_is_a_placement():
    scenario = load_scenario(ring() | {"chains": [chain(functions=[{"type": "f", "cpu": 20}] * 2)]})
    refusal = place(scenario, "layered").refusals["web"]
    assert refusal.constraint == "solver"
    assert "layered found no placement, though there is one" in refusal.reason


def test_no_figure_makes_a_solver_fail_or_break_a_constraint():
    extremes = [0, 1e-6, 1e-3, 0.1 + 0.2, 1e6, 1e12]
    solvers, placed = SOLVERS.names(), 0
    for seed in range(600):
        rng = random.Random(seed)
        document = reference.with_asgari(rng, reference.random_scenario(rng, chains=2))
        network = document["network"]
        parts = [node["server"] for node in network["nodes"] if "server" in node]
        parts += network["links"] + network.get("shared_instances", [])
        parts += [function for each in document["chains"] for function in each["functions"]]
        for part in rng.choices(parts, k=3):
            part[rng.choice([k for k, v in part.items() if isinstance(v, int | float)])] = (
                rng.choice(extremes)
            )
        try:
            result = place(load_scenario(document), solvers[seed % len(solvers)], iterations=2)
        except InputError:
            continue
        json.dumps(result.document(), allow_nan=False)
        placed += bool(result.placements)
    assert placed > 300


@pytest.mark.parametrize(
    ("solver", "keys", "words"),
    [
        ("csph", {"options": {"kk": 3}}, 'option.kk: unknown key; did you mean "k"'),
        ("csph", {"options": {"k": 0}}, "option.k: should be greater than or equal to 1"),
        ("csph", {"options": {"k": "many"}}, "option.k: should be a whole number"),
        ("csph", {"options": {"k": 10**30}}, "option.k: is too large"),
        ("exact", {"options": {"k": 3}}, "exact has no options"),
        ("knapsack-ga", {"options": {"variant": "XY"}}, "'RB', 'RT', 'CB' or 'CT'"),
        ("pso", {"options": {"inertia": "nan"}}, "option.inertia"),
        ("pso", {"iterations": 0}, "iterations: should be from 1"),
        ("gurobi", {}, "`sfclab solvers` lists them"),
    ],
)
def test_bad_options_are_named(solver, keys, words):
    with pytest.raises(InputError, match=words):
        place(easy(), solver, **keys)


@pytest.mark.parametrize("solver", ["milp", "benders"])
def test_a_program_that_would_be_too_large_is_refused(solver):
    scenario = load_scenario(generate("ikhelef-benders", topology="mesh/150", functions=15))
    with pytest.raises(InputError, match=r"would have .* variables"):
        place(scenario, solver)


OVERRUNNING = """
import time, highspy
from sfclab.cli import main

def run(self, real=highspy.Highs.run):
    real(self)
    time.sleep(1000 * (self.getNumCol() > 20))  # not in the warm-up

highspy.Highs.run = run
main()
"""


def test_highs_is_left_behind_with_its_best_answer_if_it_overruns(tmp_path):
    document = ring() | {"chains": [chain()]}
    argv = [sys.executable, "-c", OVERRUNNING, "place", write(tmp_path / "s.json", document)]
    argv += ["--solver", "milp", "--option", "start=random", "--time-limit", "2", "--json"]
    result = json.loads(subprocess.check_output(argv, timeout=200))
    scenario = load_scenario(document)
    best, start = place(scenario), place(scenario, "random", options={"paths": 1})
    assert (result["status"], result["lower_bound"]) == ("feasible", None)
    assert result["objective"] == pytest.approx(best.evaluation.objective)
    assert best.evaluation.objective < 0.99 * start.evaluation.objective


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (Answer({"web": Placement(("C",), (("A", "B", "C"), ("C",)))}), "monitor is not allowed"),
        (Answer({"web": Placement(("B",), (("A", "C"), ("B", "C")))}), "segment 0"),
        (Answer({"wed": Placement((), ())}), "placed wed, which it was not asked for"),
        (Answer({"web": Placement((), ())}, lower_bound=math.nan), "gave nan as its lower bound"),
        (None, "not an Answer"),
    ],
)
def test_a_wrong_answer_does_not_get_past_the_evaluator(monkeypatch, answer, words, joint):
    wrong = Solver(lambda task: answer, joint=joint)
    monkeypatch.setitem(SOLVERS._found, "wrong", wrong)
    chains = [chain(functions=[on("B")]), chain("other")]
    with pytest.raises(SolverError, match=words):
        place(load_scenario(ring() | {"chains": chains}), "wrong")


def test_annealing_that_has_too_little_time_still_cools():
    scenario = load_scenario(generate("khoshkholghi"))
    start = place(scenario, "random")
    warm_up("auto", scenario, batch=True)
    occupancy, options = Occupancy(scenario.network), SolverOptions(time_limit_s=2)
    task = admission.new_task(occupancy, scenario.objective, scenario.chains, "auto", options)
    cooled = Annealer(task, task.generator()).run(start.placements, moves=10**10, heat=0.3)
    assert len(cooled) == 10
    assert evaluate(scenario, cooled).objective < start.evaluation.objective / 2


def test_auto_keeps_what_the_exhaustive_search_found_before_its_time_ran_out(monkeypatch):
    shared = [{"type": "monitor", "capacity_mbps": 100}]
    scenario = load_scenario(ring(shared_instances=shared) | {"chains": [chain()]})
    best = place(scenario)
    monkeypatch.setattr(exhaustive, "try_everything", lambda task: Answer(best.placements))
    monkeypatch.setattr(improvement.Improvement, "run", lambda self: Answer())
    result = place(scenario)
    assert (result.placements, result.status) == (best.placements, "feasible")
