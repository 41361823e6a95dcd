import math
import random
from itertools import pairwise

import networkx as nx
import pytest

from placement.model.evaluator import appraise
from placement.model.occupancy import Occupancy
from sfclab import Placement, evaluate, load_scenario, place
from tests.placement import reference
from tests.samples import chain, on, ring

SERVER = {
    **{"cpu": 10, "memory_gb": 4, "storage_gb": 100, "cpu_price": 5, "memory_price": 3},
    **{"storage_price": 0.1, "site_price": 1000, "idle_watts": 200, "peak_watts": 400},
    "virtualization_delay_ms": 0.25,
}
OUT_AND_BACK = Placement(("B",), (("A", "B"), ("B", "A")))


def out_and_back(server=(), function=(), alpha=0.5, duplex="full", **keys):
    step = {"type": "ids", "cpu": 2, "memory_gb": 1, "storage_gb": 30, "license_price": 7}
    link = {"a": "A", "b": "B", "bandwidth_mbps": 100, "delay_ms": 3, "price": 0.5}
    request = chain("c", [step | dict(function)], destination="A", bandwidth_mbps=[20, 10])
    return load_scenario(
        {
            "network": {
                "nodes": [{"name": "A"}, {"name": "B", "server": SERVER | dict(server)}],
                "links": [link],
                **{"duplex": duplex, "switch_delay_ms": 0.1, "watt_price": 0.5},
            },
            "chains": [request | keys],
            "objective": {"alpha": alpha, "cost_scale": 100, "latency_scale_ms": 10},
        }
    )


def test_every_term_by_hand():
    evaluation = evaluate(out_and_back(), {"c": OUT_AND_BACK})
    assert evaluation.violations == ()
    assert evaluation.cost_terms == pytest.approx(
        {
            "cpu": 10,
            "memory": 3,
            "storage": 3,
            "license": 7,
            "site": 1000,
            "energy": 120,
            "bandwidth": 15,
        }
    )
    fixed = {"propagation": 6, "virtualization": 0.25, "switching": 0.4}
    assert evaluation.latency_terms_ms == pytest.approx(
        fixed | {"link_queue": 8 / 80 + 8 / 90, "server_queue": 0.8 / 8}
    )
    assert evaluation.chains["c"].idle_latency_terms_ms == pytest.approx(
        fixed | {"link_queue": 2 * 8 / 100, "server_queue": 0.8 / 10}
    )
    assert evaluation.objective == pytest.approx(0.5 * 1158 / 100 + 0.5 * 6.938889 / 10)
    shown = "<Evaluation: objective 6.137, cost 1158, latency 6.939 ms, violations 0>"
    assert repr(evaluation) == shown


@pytest.mark.parametrize(
    ("keys", "load_mbps", "paid"),
    [
        ({"duplex": "shared"}, 30, 15),
        ({"symmetric": True}, 30, 30),
        ({"duplex": "shared", "symmetric": True}, 60, 30),
    ],
)
def test_both_directions_count(keys, load_mbps, paid):
    evaluation = evaluate(out_and_back(**keys), {"c": OUT_AND_BACK})
    assert evaluation.latency_terms_ms["link_queue"] == pytest.approx(2 * 8 / (100 - load_mbps))
    assert evaluation.cost_terms["bandwidth"] == paid


@pytest.mark.parametrize(
    ("keys", "constraint", "excess"),
    [
        ({"function": {"cpu": 13}}, "cpu", 3),
        ({"function": {"memory_gb": 4.5}}, "memory", 0.5),
        ({"function": {"storage_gb": 101}}, "storage", 1),
        ({"bandwidth_mbps": [120, 10]}, "bandwidth", 20),
        ({"max_latency_ms": 6}, "latency", 0.938889),
        ({"server": {"types": ["nat"]}}, "types", None),
        ({"function": {"allowed_nodes": ["A"]}}, "allowed_nodes", None),
        ({"function": {"cpu": 10}}, "cpu", 0),
        ({"function": {"cpu": 10}, "alpha": 1, "max_latency_ms": 1e6}, "latency", math.inf),
    ],
)
def test_each_constraint_is_checked(keys, constraint, excess):
    (violation,) = evaluate(out_and_back(**keys), {"c": OUT_AND_BACK}).violations
    assert (violation.constraint, violation.excess) == (constraint, pytest.approx(excess))


def test_a_latency_bound_may_be_met_exactly_but_not_missed_by_a_millionth():
    latency_ms = evaluate(out_and_back(), {"c": OUT_AND_BACK}).latency_ms
    for bound_ms, broken in ((latency_ms, []), (latency_ms * (1 - 1e-6), ["latency"])):
        evaluation = evaluate(out_and_back(max_latency_ms=bound_ms), {"c": OUT_AND_BACK})
        assert [violation.constraint for violation in evaluation.violations] == broken


def test_a_path_over_a_closed_link_is_a_violation():
    scenario = load_scenario(ring() | {"chains": [chain(functions=[])]})
    occupancy = Occupancy(scenario.network)
    occupancy.closed_links = frozenset({scenario.network.link_index["C", "B"]})
    for path, messages in (("ABC", ["web: the link B - C is down"]), ("ADC", [])):
        placement = Placement((), (tuple(path),))
        appraisal = appraise(occupancy, scenario.objective, scenario.chains[0], placement)
        assert [violation.message for violation in appraisal.violations] == messages


def test_a_full_queue_is_allowed_when_only_cost_counts():
    document = place(out_and_back(function={"cpu": 10}, alpha=1)).document()
    assert (document["status"], document["latency_ms"]) == ("optimal", None)
    assert document["chains"][0]["latency_terms_ms"]["server_queue"] is None
    without_work = place(out_and_back(function={"cpu": 10, "work_ms": 0}))
    assert without_work.evaluation.latency_terms_ms["server_queue"] == 0
    assert without_work.status == "optimal"


@pytest.mark.parametrize(
    ("nodes", "segments", "constraint"),
    [
        ("BB", ["AB", "B", "BC"], "apart"),
        ("B", ["AB", "BC"], "path"),
        ("AB", ["A", "AB", "BC"], "server"),
        ("BC", ["AB", "BC", "CB"], "path"),
        ("BC", ["AB", "BAB" + "C", "C"], "path"),
        ("BD", ["AB", "BD", "DC"], "path"),
    ],
)
def test_malformed_placements_and_affinity(nodes, segments, constraint):
    scenario = load_scenario(ring() | {"chains": [chain(apart=[["firewall", "monitor"]])]})
    placement = Placement(tuple(nodes), tuple(map(tuple, segments)))
    assert [each.constraint for each in evaluate(scenario, {"web": placement}).violations] == [
        constraint
    ]


def test_together_is_checked():
    scenario = load_scenario(ring() | {"chains": [chain(together=[["firewall", "monitor"]])]})
    placement = Placement(("B", "C"), (("A", "B"), ("B", "C"), ("C",)))
    assert [each.constraint for each in evaluate(scenario, {"web": placement}).violations] == [
        "together"
    ]


def test_random_placements_score_as_the_reference_does():
    feasible = 0
    for seed in range(600):
        rng = random.Random(seed)
        document = reference.random_scenario(rng, most_functions=2, chains=2)
        scenario = load_scenario(document)
        servers = [node.name for node in scenario.network.nodes if node.server]
        placed = {}
        for each in scenario.chains if servers else ():
            nodes = [rng.choice(servers) for _ in each.functions]
            placed[each.name] = (
                nodes,
                [
                    [a]
                    if a == b
                    else rng.choice(list(nx.all_simple_paths(scenario.network.graph, a, b)))
                    for a, b in pairwise([each.source, *nodes, each.destination])
                ],
            )
        rows = {
            name: {"nodes": nodes, "segments": paths} for name, (nodes, paths) in placed.items()
        }
        evaluation = evaluate(
            scenario, {name: Placement.from_document(row) for name, row in rows.items()}
        )
        expected = reference.score(document, placed)
        rules = ("types", "allowed_nodes", "together", "apart")
        assert any(each.constraint not in rules for each in evaluation.violations) == (
            expected is None
        )
        if expected is not None:
            feasible += 1
            assert evaluation.objective == pytest.approx(expected)
    assert feasible > 50


def test_removing_chains_leaves_no_trace_of_them():
    chains = [
        chain(
            f"c{n}",
            [on("B", cpu=0.1 * n, memory_gb=0.3)],
            bandwidth_mbps=0.7 * n,
            max_latency_ms=9 + n,
        )
        for n in range(1, 6)
    ]
    result = place(load_scenario(ring() | {"chains": chains}))
    churned, fresh = Occupancy(result.scenario.network), Occupancy(result.scenario.network)
    for each in result.scenario.chains:
        churned.add(each, result.placements[each.name])
        if each.name in ("c2", "c5"):
            fresh.add(each, result.placements[each.name])
    for name in ("c3", "c1", "c4"):
        churned.remove(name)
    for array in ("load", "numerator", "memory_gb", "functions"):
        assert getattr(churned, array).tolist() == getattr(fresh, array).tolist()
    assert (churned.bounded, churned.slack_ms().tolist()) == (
        ["c2", "c5"],
        fresh.slack_ms().tolist(),
    )


def test_fixed_size_packets_wait_half_as_long_at_a_link_and_as_long_at_a_server():
    def terms(queue_model):
        document = out_and_back().document()
        document["network"]["queue_model"] = queue_model
        return evaluate(load_scenario(document), {"c": OUT_AND_BACK}).chains["c"]

    mm1, md1, sending_ms = terms("mm1"), terms("md1"), 2 * 8 / 100
    assert md1.idle_latency_terms_ms == pytest.approx(mm1.idle_latency_terms_ms)
    assert mm1.latency_terms_ms["link_queue"] == pytest.approx(8 / 80 + 8 / 90)
    assert md1.latency_terms_ms["link_queue"] == pytest.approx((8 / 80 + 8 / 90 + sending_ms) / 2)
    assert md1.latency_terms_ms["server_queue"] == mm1.latency_terms_ms["server_queue"]
