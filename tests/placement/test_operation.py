"""What a running controller needs of placement: appliances, closed links, and moving chains."""

import random
from dataclasses import replace
from itertools import combinations, product

import pytest

from placement.admission import decide
from placement.model.occupancy import Occupancy
from placement.reoptimisation import reoptimise
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions
from placement.warm_up import warm_up
from sfclab import Placement, evaluate, generate, load_scenario, place
from tests.samples import appliance, chain, on, ring

OPTIONS = SolverOptions(time_limit_s=100, iterations=20)


@pytest.mark.parametrize("duplex", ["full", "shared"])
def test_an_appliance_s_latency_and_capacity(duplex):
    box = appliance("box", "B", capacity_mbps=100, delay_ms=7)
    document = ring(appliances=[box], switch_delay_ms=1, duplex=duplex)
    chains = [chain(name, [{"type": "dpi", "cpu": 99}], bandwidth_mbps=40) for name in "abc"]
    result = place(load_scenario(document | {"chains": chains}), "exact")
    terms = result.evaluation.chains["a"].idle_latency_terms_ms
    in_box = 2 * 8 / (100 if duplex == "full" else 200)
    assert terms == pytest.approx(
        {"propagation": 5, "link_queue": 2 * 8 / 1000 + in_box, "virtualization": 7}
        | {"server_queue": 0, "switching": 4}
    )
    assert "appliance box needs" in result.refusals["c"].reason


def test_an_appliance_that_is_not_shared_takes_one_function_and_no_memory():
    document = ring(appliances=[appliance("box", "B", shared=False)])
    scenario = load_scenario(document | {"chains": [chain(name, ["dpi"]) for name in "ab"]})
    result = place(scenario, "exact")
    assert result.refusals["b"].constraint == "appliance"
    (violation,) = evaluate(scenario, dict.fromkeys("ab", result.placements["a"])).violations
    assert (violation.constraint, violation.excess) == ("appliance", 1)
    assert violation.message == "appliance box is not shared, and 2 functions need it"

    occupancy = Occupancy(scenario.network)
    occupancy.add(scenario.chains[0], result.placements["a"])
    assert not occupancy.memory_gb.any()


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_every_solver_chooses_among_appliances_and_keeps_off_closed_links(solver):
    boxes = [appliance(name, node, shared=False) for name, node in ("xB", "yD")]
    chains = [chain(name, ["dpi", "monitor"]) for name in "abc"]
    scenario = load_scenario(ring(appliances=boxes, switch_delay_ms=0.1) | {"chains": chains})
    result = place(scenario, solver, iterations=20, time_limit_s=100)
    assert sorted(each.nodes[0] for each in result.placements.values()) == ["x", "y"]

    occupancy = Occupancy(scenario.network)
    bounded = scenario.chains[1].model_copy(update={"max_latency_ms": 50})
    occupancy.add(bounded, Placement(("y", "D"), (tuple("ABCDy"), ("y", "D"), ("D", "C"))))
    occupancy.closed_links = frozenset({scenario.network.link_index["A", "B"]})
    decision = decide(occupancy, scenario.objective, scenario.chains[0], solver, OPTIONS)
    assert decision.placement.segments[0] == tuple("ADCBx")


def test_taking_chains_away_leaves_no_rounding_behind_and_spares_a_copy():
    rng = random.Random(0)
    chains = [
        chain(
            f"c{n}", [on("B", cpu=rng.random() / 9)], bandwidth_mbps=rng.random(), max_latency_ms=90
        )
        for n in range(200)
    ]
    scenario = load_scenario(ring() | {"chains": chains})
    placement = Placement(("B",), (("A", "B"), ("B", "C")))
    full, few = Occupancy(scenario.network), Occupancy(scenario.network)
    for each in scenario.chains:
        full.add(each, placement)
    twin, before = full.copy(), (full.load.tolist(), full.slack_ms().tolist())
    for each in rng.sample(scenario.chains[3:], 197):
        twin.remove(each.name)
    for each in scenario.chains[:3]:
        few.add(each, placement)
    assert (twin.load.tolist(), twin.slack_ms().tolist()) == (
        few.load.tolist(),
        few.slack_ms().tolist(),
    )
    assert (full.load.tolist(), full.slack_ms().tolist()) == before


def improved(scenario, placements, cap):
    """The objective after each move of the plan, every step of which must be feasible."""
    occupancy = Occupancy(scenario.network)
    for each in scenario.chains:
        occupancy.add(each, placements[each.name])
    warm_up("auto", scenario, batch=True)
    moves = reoptimise(
        occupancy, scenario.objective, scenario.chains, cap, replace(OPTIONS, iterations=2)
    )
    assert len({move.name for move in moves}) == len(moves) <= cap
    current, values = dict(placements), [evaluate(scenario, placements).objective]
    for move in moves:
        current[move.name] = move.placement
        evaluation = evaluate(scenario, current)
        assert evaluation.violations == ()
        assert values[-1] - evaluation.objective == pytest.approx(move.saving, abs=1e-6)
        values.append(evaluation.objective)
    return values


ROUTES = {
    "B": Placement(("B",), (("A", "B"), ("B", "C"))),
    "C": Placement(("C",), (("A", "B", "C"), ("C",))),
    "D": Placement(("D",), (("A", "D"), ("D", "C"))),
}


@pytest.mark.parametrize("cap", [1, 2, 3])
def test_a_server_is_emptied_only_if_the_cap_allows_all_its_chains_to_go(cap):
    document = ring() | {"chains": [chain(name, ["monitor"]) for name in "abcde"]}
    for node in document["network"]["nodes"][1:]:
        node["server"]["site_price"] = 1000
    scenario = load_scenario(document)
    start = dict(zip("abcde", (ROUTES[node] for node in "BBBCC"), strict=True))
    best = min(
        evaluate(scenario, start | dict(zip(names, targets, strict=True))).objective
        for names in combinations(start, cap)
        for targets in product(ROUTES.values(), repeat=cap)
    )
    values = improved(scenario, start, cap)
    assert values[-1] == pytest.approx(best)
    assert (values[0] - values[-1] > 4) == (cap > 1)


def test_more_moves_save_more_on_a_random_placement():
    scenario = load_scenario(generate("khoshkholghi", topology="mesh/6", chains=5, functions=3))
    start = place(scenario, "random", iterations=1).placements
    few, many = (improved(scenario, start, cap) for cap in (1, 5))
    assert few[0] > few[-1] > many[-1]
    assert many[-1] <= 1.05 * place(scenario, iterations=3, time_limit_s=100).evaluation.objective
