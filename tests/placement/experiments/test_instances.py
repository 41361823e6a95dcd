import pytest

from placement.experiments.instances import FAMILIES
from placement.model.chain import Chain
from sfclab import InputError, generate, load_scenario, place
from tests.samples import ring
from topologies.reading.documents import parse_document
from topologies.reading.yaml_dialect import dump_yaml


@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_is_seeded_and_can_be_written_read_and_placed(family):
    document = generate(family, seed=5)
    assert document == generate(family, seed=5) != generate(family, seed=6)
    scenario = load_scenario(parse_document(dump_yaml(document).encode(), "", as_json=False))
    assert scenario == load_scenario(document) == load_scenario(scenario.document())
    assert not place(scenario, "csph").refusals


def test_khoshkholghi_s_ranges_are_table_4():
    scenario = load_scenario(generate("khoshkholghi", chains=400, topology="gabriel/300/0"))
    servers = [node.server for node in scenario.network.nodes]
    functions = [function for each in scenario.chains for function in each.functions]
    assert {server.cpu for server in servers} == set(range(16, 33))
    assert {server.memory_gb for server in servers} == set(range(4, 9))
    assert {len(each.functions) for each in scenario.chains} == set(range(4, 11))
    assert {each.max_latency_ms for each in scenario.chains} == set(range(50, 101))
    assert {function.cpu for function in functions} == set(range(1, 9))
    memory_gb = sorted(function.memory_gb for function in functions)
    assert (memory_gb[0], memory_gb[-1]) == pytest.approx((0.1, 0.4), abs=0.002)
    assert all(each.source != each.destination for each in scenario.chains)


def test_load_scales_the_servers():
    scenario = load_scenario(generate("khoshkholghi", chains=200, topology="fat-tree/4", load=0.5))
    cores = sum(node.server.cpu for node in scenario.network.nodes if node.server)
    asked = sum(function.cpu for each in scenario.chains for function in each.functions)
    assert asked / cores == pytest.approx(0.5, rel=0.01)


def test_drawn_chains_are_what_validation_would_make_of_them():
    requests = {"functions": [0, 3], "cpu": [0.5, 2], "per_segment": True, "max_latency_ms": 9}
    scenario = load_scenario(ring() | {"workload": {"requests": requests}})
    for drawn in scenario.workload.requests.sample(scenario.network, 20, seed=0):
        assert Chain.model_validate(drawn.document()) == drawn


@pytest.mark.parametrize(
    ("family", "keys", "words"),
    [
        ("asgary", {}, 'did you mean "asgari"'),
        ("asgari", {"chains": -1}, "chains: should be from 0"),
        ("asgari", {"functions": 65}, "functions: should be less than or equal to 64"),
        ("asgari", {"load": 0}, "load: should be"),
        ("asgari", {"load": 0.5, "chains": 0}, "load: needs chains"),
        ("asgari", {"topology": "mesh"}, "should be mesh/N"),
    ],
)
def test_bad_arguments_are_named(family, keys, words):
    with pytest.raises(InputError, match=words):
        generate(family, **keys)
