"""Chains with several sources, and hosts' own links, held to the independent brute force."""

import json
import random
from collections import Counter
from functools import cache

import pytest

from placement.admission import decide, for_solvers, new_task
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers import SOLVERS, fan_in
from placement.solvers.auto import improvement
from placement.solvers.auto.bound import LowerBound
from placement.solvers.fan_in.search import FanIn
from placement.solvers.interface import SolverOptions
from sfclab import InputError, Placement, evaluate, load_scenario, place
from tests.placement import reference
from tests.samples import appliance

SINGLES, BATCHES = range(3000, 3060), range(4000, 4030)
PROVERS = {"auto", "exact", "milp", "benders", "exhaustive"}
OPTIONS = SolverOptions(60)


def plain(placements):
    return {name: (each.nodes, each.segments, each.branches) for name, each in placements.items()}


def random_document(rng, several=0.7, **sizes):
    document = reference.with_asgari(rng, reference.random_scenario(rng, **sizes))
    return reference.with_hosts(rng, document, several)


def test_the_evaluator_agrees_on_any_placement():
    seen = Counter()
    for seed in range(200):
        rng = random.Random(seed)
        document = random_document(rng, nodes=3, most_functions=2, chains=2)
        options = {c["name"]: list(reference.choices(document, c)) for c in document["chains"]}
        picked = {name: rng.choice(each) for name, each in options.items() if each}
        placements = {
            name: Placement(nodes, *(tuple(map(tuple, paths)) for paths in rest))
            for name, (nodes, *rest) in picked.items()
        }
        evaluation = evaluate(load_scenario(document), placements)
        expected = reference.score(document, picked)
        assert (expected is None) == bool(evaluation.violations), seed
        if expected is not None:
            assert evaluation.objective == pytest.approx(expected), seed
        seen[expected is None] += 1
    assert min(seen.values()) > 40


@cache
def arrivals(seed, several=0.7):
    """For each chain: the load that it meets, the least that it can add, and what one adds."""
    rng = random.Random(seed)
    document = random_document(rng, several, nodes=rng.choice([3, 4]), most_functions=2)
    scenario = load_scenario(document)
    occupancy, placed, turns = Occupancy(scenario.network), {}, []
    for chain, entry in zip(scenario.chains, document["chains"], strict=True):
        if rng.random() < 0.2:
            occupancy.closed_links = frozenset({rng.randrange(len(scenario.network.links))})
        before = reference.score(document, plain(placed))
        best = reference.best_objective(document, plain(placed), entry, occupancy.closed_links)

        def added(placement, name=chain.name, placed=dict(placed), before=before):  # noqa: B006
            return reference.score(document, plain(placed | {name: placement})) - before

        least = None if best is None else best - before
        turns.append((occupancy.copy(), scenario.objective, chain, least, added))
        outcome = decide(occupancy, scenario.objective, chain, "auto", OPTIONS)
        if not isinstance(outcome, Refusal):
            placed[chain.name] = outcome.placement
            occupancy.add(chain, outcome.placement)
    return turns


@pytest.mark.parametrize("solver", ["auto", "milp"])
def test_a_chain_is_placed_if_it_can_be_and_within_its_gap(solver):
    seen = Counter()
    for seed in SINGLES:
        for occupancy, objective, chain, least, added in arrivals(seed):
            outcome = decide(occupancy, objective, chain, solver, OPTIONS)
            assert isinstance(outcome, Refusal) == (least is None), seed
            if least is None:
                assert outcome.constraint not in ("solver", "time_limit"), seed
                seen[outcome.constraint] += 1
                continue
            assert outcome.added_objective == pytest.approx(added(outcome.placement)), seed
            assert outcome.lower_bound <= least * (1 + 2e-6) + 1e-9, seed
            assert outcome.gap <= 0.01, seed
            seen["proven"] += outcome.optimal and bool(outcome.placement.branches)
    assert seen["proven"] > 40
    assert all(seen[constraint] for constraint in ("latency", "bandwidth", "path"))


def test_the_search_without_the_integer_program_is_honest_and_nearly_always_best():
    seen = Counter()
    for seed in SINGLES:
        for occupancy, objective, chain, least, _ in arrivals(seed):
            task = for_solvers(new_task(occupancy, objective, (chain,), "auto", OPTIONS))
            if isinstance(task.chain.source, str):
                continue
            answer = fan_in.solve_quickly(task)
            seen["fits"] += least is not None
            if not answer.placements:
                assert least is None or not answer.optimal, seed
                continue
            best = task.added_objective(answer.placements) == pytest.approx(least, abs=1e-9)
            assert answer.lower_bound <= least + 1e-9, seed
            assert best or not answer.optimal, seed
            seen.update(best=best, proven=answer.optimal)
            assert FanIn(task).lower_bound <= least + 1e-9, seed  # before any root is tried
    assert seen["best"] >= 0.95 * seen["fits"]
    assert seen["proven"] >= 0.7 * seen["fits"]


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_every_solver_counts_the_hosts_links(solver):
    placed = 0
    options = SolverOptions(60, iterations=None if solver in PROVERS else 5)
    for seed in SINGLES[:15]:
        for occupancy, objective, chain, least, added in arrivals(seed, several=0):
            if solver in ("exact", "benders") and chain.shared_types(occupancy.network):
                continue
            outcome = decide(occupancy, objective, chain, solver, options)
            if isinstance(outcome, Refusal):
                assert least is None or solver not in PROVERS, seed
                continue
            placed += 1
            assert outcome.added_objective == pytest.approx(added(outcome.placement)), seed
            if solver in PROVERS:
                assert outcome.added_objective == pytest.approx(least, rel=2e-6), seed
    assert placed > 12


@pytest.mark.parametrize("solver", sorted(set(SOLVERS.names()) - {"auto", "milp"}))
def test_other_solvers_refuse_several_sources_and_take_a_list_of_one(solver):
    document = random_document(random.Random(1), nodes=3, chains=1)
    request = {"name": "c", "destination": "n0", "bandwidth_mbps": 1, "functions": []}
    several = load_scenario(document | {"chains": [request | {"source": ["n1", "n2"]}]})
    with pytest.raises(InputError, match=f'{solver} cannot take .* several sources.*"c"; use auto'):
        place(several, solver)
    one = load_scenario(document | {"chains": [request | {"source": ["n1"]}]})
    assert place(one, solver, iterations=2).placements["c"].segments[0][0] == "n1"


@cache
def batch(seed):
    document = random_document(random.Random(seed), nodes=3, chords=0, most_functions=2, chains=3)
    return document, load_scenario(document), reference.best_of_all(document)


def test_a_small_batch_of_both_kinds_is_solved_exactly():
    for seed in BATCHES:
        document, scenario, (most, least) = batch(seed)
        result = place(scenario, time_limit_s=60)
        assert len(result.placements) == most, seed
        assert result.status == ("optimal" if most else "infeasible"), seed
        assert reference.score(document, plain(result.placements)) == pytest.approx(least, rel=2e-6)


def test_a_batch_s_search_alone_finds_nearly_every_optimum(monkeypatch):
    monkeypatch.setattr(improvement, "_SMALL", -1)
    monkeypatch.setattr(improvement, "_REBUILDS_ALONE", 20)
    found = 0
    for seed in BATCHES:
        _, scenario, (most, least) = batch(seed)
        result = place(scenario, iterations=1, time_limit_s=60)
        best = (len(result.placements), result.evaluation.objective) == (most, pytest.approx(least))
        assert best or result.status != "optimal", seed
        found += best
    assert found >= 0.85 * len(BATCHES)


def test_a_batch_s_lower_bound_is_never_above_the_optimum_and_often_near_it():
    near = 0
    for seed in BATCHES:
        _, scenario, (most, least) = batch(seed)
        occupancy = Occupancy(scenario.network)
        task = new_task(occupancy, scenario.objective, scenario.chains, "auto", OPTIONS)
        bound = LowerBound(for_solvers(task))
        bound.improve(task, most, 1.1 * least + 0.01, 300)
        if most:
            assert bound.value <= least + 1e-7, seed
            near += bound.value > 0.95 * least
    assert near > len(BATCHES) / 3


def test_many_sources_on_narrow_links_are_routed_as_the_integer_program_routes_them():
    """Too many for brute force. Earlier sources must often give way to later ones."""
    seen = Counter()
    for seed in range(25):
        rng = random.Random(seed)
        document = reference.random_scenario(rng, nodes=8, chords=6, most_functions=0, chains=1)
        (request,) = document["chains"]
        request.pop("max_latency_ms", None)
        request |= {"source": [f"n{n}" for n in rng.sample(range(8), 6)], "bandwidth_mbps": 7}
        scenario = load_scenario(document)
        occupancy = Occupancy(scenario.network)
        task = new_task(occupancy, scenario.objective, scenario.chains, "auto", OPTIONS)
        answer, program = fan_in.solve_quickly(task), place(scenario, "milp", time_limit_s=60)
        assert answer.optimal, seed
        assert answer.placements.keys() == program.placements.keys(), seed
        value = task.added_objective(answer.placements)
        assert value == pytest.approx(program.evaluation.objective, rel=2e-6), seed
        seen[program.status] += 1
    assert seen["optimal"] > 10
    assert seen["infeasible"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_figure_or_time_limit_makes_it_fail():
    placed = 0
    for seed in range(100):
        rng = random.Random(seed)
        document = random_document(rng, chains=1 + (seed % 10 == 0))
        network = document["network"]
        if seed % 3 == 0:
            network["appliances"] = [appliance("box", "n1", "dpi", capacity_mbps=30)]
            document["chains"][0]["functions"].insert(0, {"type": "dpi", "cpu": 1})
            document["chains"][0]["bandwidth_mbps"].append(1)
        parts = [node["server"] for node in network["nodes"] if "server" in node]
        parts += network["links"] + network["hosts"] + document["chains"][0]["functions"]
        for part in rng.choices(parts, k=3):
            for key in rng.sample(sorted(part), 2):
                if isinstance(part[key], int | float):
                    part[key] = rng.choice([1e-6, 1e-3, 0.1 + 0.2, 1e6, 1e12])
        limit_s = rng.choice([1e-6, 60, 60])
        result = place(load_scenario(document), time_limit_s=limit_s, iterations=1)
        json.dumps(result.document(), allow_nan=False)
        placed += bool(result.placements)
    assert placed > 25
