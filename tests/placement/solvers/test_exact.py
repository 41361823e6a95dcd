import random
from collections import Counter

import pytest

from placement.admission import decide
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers.exact import search
from placement.solvers.interface import SolverOptions
from sfclab import load_scenario, place
from tests.placement import reference
from tests.samples import chain, on, ring

# So little effort for branch and bound that even a tiny problem needs multipliers and splitting.
STARVED = 0.01


def solve(monkeypatch, sweeps, occupancy, scenario, request):
    monkeypatch.setattr(search, "_SWEEPS_PER_SEARCH", sweeps)
    return decide(occupancy, scenario.objective, request, "exact", SolverOptions(60))


def test_a_chain_that_lowers_the_cost_is_placed_at_its_optimum_too(monkeypatch):
    """With idle watts and no peak, a core saves energy."""
    gains = 0
    for seed in range(120):
        document = reference.random_scenario(random.Random(seed), nodes=4)
        document["network"]["watt_price"], document["objective"]["alpha"] = 5, 0.9
        for node in (node for node in document["network"]["nodes"] if node.get("server")):
            node["server"]["peak_watts"] = 0
        scenario = load_scenario(document)
        occupancy, placed = Occupancy(scenario.network), {}
        for request, plain in zip(scenario.chains, document["chains"], strict=True):
            outcome = solve(monkeypatch, STARVED, occupancy, scenario, request)
            if not isinstance(outcome, Refusal):
                best = reference.best_objective(document, placed, plain)
                placed[request.name] = outcome.placement.nodes, outcome.placement.segments
                assert reference.score(document, placed) == pytest.approx(best), seed
                gains += outcome.added_objective < 0
                occupancy.add(request, outcome.placement)
    assert gains > 10


def test_exact_agrees_with_brute_force(monkeypatch):
    seen = Counter()
    efforts = (STARVED, search._SWEEPS_PER_SEARCH)
    for seed in range(250):
        rng = random.Random(seed)
        document = reference.random_scenario(rng, nodes=rng.choice([3, 4, 5]))
        scenario = load_scenario(document)
        occupancy, placed = Occupancy(scenario.network), {}
        for request, plain in zip(scenario.chains, document["chains"], strict=True):
            best = reference.best_objective(document, placed, plain)
            for sweeps in efforts:
                outcome = solve(monkeypatch, sweeps, occupancy, scenario, request)
                assert isinstance(outcome, Refusal) == (best is None), (seed, request.name)
                if best is None:
                    seen[outcome.constraint] += 1
                    continue
                answer = {request.name: (outcome.placement.nodes, outcome.placement.segments)}
                assert reference.score(document, placed | answer) == pytest.approx(best), seed
                assert outcome.optimal
                added = best - reference.score(document, placed)
                assert outcome.lower_bound == pytest.approx(added, abs=1e-9)
            if best is not None:
                seen["placed"] += 1
                placed |= answer
                occupancy.add(request, outcome.placement)
    assert seen["placed"] > 300
    assert {"latency", "bandwidth", "cpu", "memory", "apart", "together"} <= set(seen)
    assert "time_limit" not in seen


def test_multipliers_and_splitting_cut_off_no_optimum(monkeypatch):
    """On chains too long for brute force, against one plain branch and bound that has neither."""
    placed = 0
    for seed in range(30):
        document = reference.random_scenario(random.Random(seed), 8, chords=8, most_functions=7)
        for link in document["network"]["links"]:
            link["bandwidth_mbps"] *= 3
        scenario = load_scenario(document)
        occupancy = Occupancy(scenario.network)
        for request in scenario.chains:
            plain, split = (solve(monkeypatch, s, occupancy, scenario, request) for s in (1e7, 0.3))
            assert type(plain) is type(split), seed
            if not isinstance(plain, Refusal):
                assert (split.added_objective, split.optimal) == (
                    pytest.approx(plain.added_objective),
                    True,
                )
                occupancy.add(request, plain.placement)
                placed += 1
    assert placed > 40


def hard_scenario():
    rng = random.Random(3)
    functions = [{"type": "f", "cpu": rng.uniform(2, 9), "work_ms": 5} for _ in range(16)]
    defaults = {"server": {"cpu": 20, "site_price": 100}, "link": {"bandwidth_mbps": 1000}}
    request = chain(functions=functions, source="lu1.lu", destination="be1.be")
    return load_scenario(
        {"network": {"topology": "sndlib/geant", "defaults": defaults}, "chains": [request]}
    )


def test_a_search_that_is_cut_short_reports_a_true_bound_and_gap():
    rushed, patient = (place(hard_scenario(), time_limit_s=limit) for limit in (1e-6, 2))
    assert rushed.status == "feasible"
    assert 0 < rushed.lower_bound <= patient.lower_bound <= patient.evaluation.objective
    assert patient.evaluation.objective <= rushed.evaluation.objective
    assert rushed.gap == pytest.approx(1 - rushed.lower_bound / rushed.evaluation.objective)


def test_free_links_are_still_crossed_the_quickest_way():
    document = ring() | {"chains": [chain(functions=[on("C")])], "objective": {"alpha": 1}}
    assert place(load_scenario(document)).placements["web"].segments == (("A", "B", "C"), ("C",))


def test_of_equal_servers_the_best_linked_is_opened():
    defaults = {"server": {"cpu": 24, "site_price": 1000}, "link": {"bandwidth_mbps": 1000}}
    network = {"topology": "sndlib/geant", "defaults": defaults}
    request = chain(source="pt1.pt", destination="se1.se")
    result = place(load_scenario({"network": network, "chains": [request]}))
    assert result.placements["web"].nodes == ("uk1.uk", "uk1.uk")


def test_a_new_chain_goes_round_a_link_whose_users_have_no_slack():
    first = chain("first", [], destination="B", bandwidth_mbps=100, max_latency_ms=2.01)
    second = chain("second", [], destination="B", bandwidth_mbps=500)
    result = place(load_scenario(ring() | {"chains": [first, second]}), "exact")
    assert result.placements["second"].segments == (("A", "D", "C", "B"),)
    assert (result.status, result.lower_bound) == ("feasible", None)


TIGHT = chain("tight", [on("B", cpu=16, work_ms=16)], max_latency_ms=7.3)
TRIO = [{"type": "f", "name": name} for name in "wxyz"]


@pytest.mark.parametrize(
    ("chains", "constraint", "shortfall", "words"),
    [
        (
            [chain(functions=[], max_latency_ms=4)],
            "latency",
            1 + 16 / 950,
            "needs 4 ms; the quickest",
        ),
        ([chain(functions=[{"type": "f", "cpu": 40}])], "cpu", 8, "f needs 40 cores"),
        (
            [chain(functions=[{"type": "f", "cpu": 20}] * 4)],
            "cpu",
            8,
            "needs 40 cores, 8 more than",
        ),
        ([chain(bandwidth_mbps=1300)], "bandwidth", 300, "300 more than its 1000"),
        ([chain(functions=[on("A")])], "allowed_nodes", None, "none of monitor's allowed_nodes"),
        ([chain(functions=TRIO, apart=[list("wxyz")])], "apart", None, "must not share"),
        (
            [TIGHT, chain(functions=[on("B", cpu=12)])],
            "latency",
            1.9 + 16 / 950,
            "chain tight takes",
        ),
    ],
)
def test_a_refusal_names_what_binds_and_by_how_much(chains, constraint, shortfall, words):
    refusal = place(load_scenario(ring() | {"chains": chains}), "exact").refusals["web"]
    assert (refusal.constraint, refusal.shortfall) == (constraint, pytest.approx(shortfall))
    assert words in refusal.reason


def test_a_disconnected_destination_is_refused():
    document = ring() | {"chains": [chain(destination="island")]}
    document["network"]["nodes"].append({"name": "island"})
    result = place(load_scenario(document))
    assert (result.status, result.refusals["web"].constraint) == ("infeasible", "path")
