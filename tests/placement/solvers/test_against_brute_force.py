"""Every solver on small random scenarios, held to an independent model and its optimum."""

import random
from collections import Counter
from functools import cache

import pytest

from placement.admission import decide, new_task
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers import SOLVERS
from placement.solvers.auto import improvement
from placement.solvers.auto.bound import LowerBound
from placement.solvers.interface import SolverOptions
from sfclab import InputError, load_scenario, place
from tests.placement import reference

PROVERS = {"auto", "exact", "milp", "benders", "exhaustive"}
SINGLES, BATCHES = range(1000, 1050), range(2000, 2060)


def plain(placements):
    return {name: (each.nodes, each.segments) for name, each in placements.items()}


@cache
def arrivals(seed):
    """A scenario, and for each chain what was admitted before it and its least added objective."""
    rng = random.Random(seed)
    document = reference.with_asgari(rng, reference.random_scenario(rng, nodes=rng.choice([3, 4])))
    scenario = load_scenario(document)
    occupancy, placed, turns = Occupancy(scenario.network), {}, []
    for request, entry in zip(scenario.chains, document["chains"], strict=True):
        turns.append(
            (request, dict(placed), reference.best_objective(document, plain(placed), entry))
        )
        outcome = decide(occupancy, scenario.objective, request, "csph", SolverOptions())
        if not isinstance(outcome, Refusal):
            placed[request.name] = outcome.placement
            occupancy.add(request, outcome.placement)
    return document, scenario, turns


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_one_chain_beside_admitted_ones(solver):
    seen = Counter()
    options = SolverOptions(60, iterations=None if solver in PROVERS else 5)
    for seed in SINGLES:
        document, scenario, turns = arrivals(seed)
        for request, placed, best in turns:
            occupancy = Occupancy(scenario.network)
            for earlier in scenario.chains[: scenario.chains.index(request)]:
                if earlier.name in placed:
                    occupancy.add(earlier, placed[earlier.name])
            if solver in ("exact", "benders") and request.shared_types(scenario.network):
                with pytest.raises(InputError, match="cannot take shared instances"):
                    decide(occupancy, scenario.objective, request, solver, options)
                continue
            outcome = decide(occupancy, scenario.objective, request, solver, options)
            assert set(occupancy.footprints) == set(placed)
            seen["fits"] += best is not None
            if isinstance(outcome, Refusal):
                assert best is None or (solver not in PROVERS and outcome.constraint), seed
                continue
            seen["placed"] += 1
            value = reference.score(document, plain(placed | {request.name: outcome.placement}))
            added = value - reference.score(document, plain(placed))
            assert outcome.added_objective == pytest.approx(added, abs=1e-9), seed
            assert outcome.optimal == (solver in PROVERS), seed
            if outcome.optimal:
                assert value == pytest.approx(best, rel=2e-6), seed
    assert seen["placed"] > max(50, 0.7 * seen["fits"])


@cache
def batch(seed):
    rng = random.Random(seed)
    document = reference.random_scenario(rng, 3, most_functions=2, chains=rng.choice([2, 3]))
    document = reference.with_asgari(rng, document)
    return document, load_scenario(document), reference.best_of_all(document)


@pytest.mark.parametrize("solver", ["auto", "milp"])
def test_a_small_batch_is_solved_exactly(solver):
    counts = Counter()
    for seed in BATCHES:
        document, scenario, (most, least) = batch(seed)
        result = place(scenario, solver, time_limit_s=60)
        assert len(result.placements) == most, seed
        assert result.status == ("optimal" if most else "infeasible"), seed
        assert result.evaluation.objective == pytest.approx(least, rel=2e-6), seed
        assert reference.score(document, plain(result.placements)) == pytest.approx(least, rel=2e-6)
        counts[len(result.refusals) > 0] += 1
    assert min(counts[True], counts[False]) > 10


def test_the_search_alone_finds_nearly_every_optimum(monkeypatch):
    monkeypatch.setattr(improvement, "_SMALL", -1)
    found = 0
    for seed in BATCHES:
        _, scenario, (most, least) = batch(seed)
        result = place(scenario, iterations=3, time_limit_s=60)
        best = (len(result.placements), result.evaluation.objective) == (most, pytest.approx(least))
        assert best or result.status != "optimal", seed
        found += best
    assert found >= 0.95 * len(BATCHES)


def test_the_lower_bound_is_never_above_the_optimum_and_often_meets_it():
    tight = 0
    for seed in BATCHES:
        _, scenario, (most, least) = batch(seed)
        occupancy, options = Occupancy(scenario.network), SolverOptions(60)
        task = new_task(occupancy, scenario.objective, scenario.chains, "auto", options)
        bound = LowerBound(task)
        # It is told of a poor placement, so that the steps aim above the optimum.
        bound.improve(task, most, 1.1 * least + 0.01, 300)
        if most:
            assert bound.value <= least + 1e-7, seed
            tight += bound.value > 0.99 * least
    assert tight > len(BATCHES) / 3


@pytest.mark.parametrize("solver", ["bcha", "gaha", "pso", "random"])
def test_a_population_scores_as_the_model_does(solver):
    for seed in BATCHES:
        document, scenario, (most, least) = batch(seed)
        result = place(scenario, solver, iterations=5, time_limit_s=60)
        value = reference.score(document, plain(result.placements))
        assert value == pytest.approx(result.evaluation.objective), seed
        assert (-len(result.placements), value) >= (-most, least - 1e-9), seed
