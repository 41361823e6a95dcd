"""Shared instances and the objective of servers, utilisation and delay, on worked figures."""

import pytest

from sfclab import InputError, Placement, evaluate, load_scenario, place
from tests.samples import chain, ring

FIREWALL = {"type": "firewall", "capacity_mbps": 100, "cpu": 4, "license_price": 500}
AT_B = Placement(("B",), (("A", "B"), ("B", "C")))


def sharing(*rates, **keys):
    document = ring(shared_instances=[FIREWALL | keys])
    for node in document["network"]["nodes"][1:]:
        node["server"] |= {"cpu_price": 10, "memory_gb": 3}
    chains = [chain(f"c{n}", ["firewall"], bandwidth_mbps=rate) for n, rate in enumerate(rates)]
    return load_scenario(document | {"chains": chains})


def all_at_b(scenario):
    return evaluate(scenario, {each.name: AT_B for each in scenario.chains})


@pytest.mark.parametrize(
    ("rates", "instances"), [([10], 1), ([60, 40], 1), ([60, 41], 2), ([0.1] * 3 + [99.7], 1)]
)
def test_an_instance_is_paid_for_once_up_to_its_capacity(rates, instances):
    evaluation = all_at_b(sharing(*rates))
    assert evaluation.cost == instances * (500 + 4 * 10)
    waits_ms = evaluation.chains["c0"].latency_terms_ms["server_queue"]
    assert waits_ms == pytest.approx(4 * 8 / 100 / (32 - 4 * instances))


def test_instances_count_against_the_server():
    (violation,) = all_at_b(sharing(60, 60, memory_gb=2)).violations
    assert (violation.constraint, violation.excess) == ("memory", 1)


def test_chains_come_together_on_an_instance_and_the_result_lists_it():
    result = place(sharing(30, 30, 30))
    assert result.status == "optimal"
    (pool,) = result.document()["shared_instances"]
    assert (pool["type"], pool["instances"], pool["load_mbps"]) == ("firewall", 1, 90)


def test_an_instance_that_fits_nowhere_is_the_reason():
    refusal = place(sharing(30, cpu=40)).refusals["c0"]
    assert refusal.constraint == "cpu"
    assert "shared instances" in refusal.reason


def test_the_objective_is_equation_2():
    weights = {"servers": 0.6, "utilisation": 0.3, "delay": 0.1, "delay_scale_ms": 20}
    chains = [chain("x", ["f"], bandwidth_mbps=100), chain("y", ["f"], bandwidth_mbps=300)]
    scenario = load_scenario(ring() | {"chains": chains, "objective": {"asgari": weights}})
    round_by_d = Placement(("D",), (("A", "D"), ("D", "C")))
    evaluation = evaluate(scenario, {"x": AT_B, "y": round_by_d})
    utilisation = (2 * 0.1 + 2 * 0.3) / 8
    assert (evaluation.servers_used, evaluation.mean_link_utilisation) == (2, utilisation)
    assert evaluation.objective == pytest.approx(0.6 * 2 / 3 + 0.3 * utilisation + 0.1 * 7 / 20)


def test_the_options_survive_a_round_trip():
    document = ring(shared_instances=[FIREWALL]) | {
        "chains": [chain()],
        "objective": {"asgari": {}},
    }
    scenario = load_scenario(document)
    assert scenario.objective.asgari.delay_scale_ms == 5
    assert load_scenario(scenario.document()) == scenario


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (ring() | {"objective": {"asgari": {}, "alpha": 1}}, "objective.alpha: belongs to"),
        (ring() | {"objective": {"asgari": {"server": 1}}}, 'did you mean "servers"'),
        (ring(shared_instances=[FIREWALL] * 2), r"shared_instances\[1\].type: .* is already"),
        (ring(shared_instances=[{"type": "nat"}]), "capacity_mbps: is required"),
    ],
)
def test_bad_options_are_named(document, words):
    with pytest.raises(InputError, match=words):
        load_scenario(document)
