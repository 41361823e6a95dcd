import copy
import json
import random

import pytest

import sfclab
from placement.model.match import Match
from sfclab import InputError, load_scenario
from tests.placement.reference import random_scenario
from tests.samples import chain, ring


def load(*chains, **top):
    return load_scenario(ring() | {"chains": list(chains)} | top)


def test_every_public_name_can_be_imported():
    assert [getattr(sfclab, name).__name__ for name in sfclab.__all__] == sfclab.__all__


def test_shorthand_functions_get_names_and_default_demands():
    functions = ["nat", {"type": "ids", "name": "nat-2"}, "nat"]
    (loaded,) = load(chain(functions=functions, together=[["nat", "nat-3"]])).chains
    assert [(each.name, each.cpu, each.memory_gb) for each in loaded.functions] == [
        ("nat", 1, 0),
        ("nat-2", 1, 0),
        ("nat-3", 1, 0),
    ]


def test_ordinary_spellings_mean_the_same():
    document = ring() | {"version": "1"}
    document["network"]["nodes"].append({"name": "Gen\u00e8ve"})
    match = {"protocol": " TCP", "dst_port": 80.0}
    document["chains"] = [
        chain("a\u200db", source="Gene\u0300ve ", match=match, bandwidth_mbps="5")
    ]
    (loaded,) = load_scenario(document).chains
    assert (loaded.source, loaded.segment_mbps[0]) == ("Gen\u00e8ve", 5)
    assert (loaded.match.protocol, loaded.match.dst_port) == ("tcp", (80, 80))


def test_default_work_makes_the_traffic_use_the_reserved_cores():
    functions = [{"type": "a", "cpu": 2}, {"type": "b", "cpu": 3}, {"type": "c", "work_ms": 7}]
    one_way, both_ways = load(
        chain("one", functions, bandwidth_mbps=[16, 8, 1, 1]),
        chain("two", functions, bandwidth_mbps=[16, 8, 1, 1], symmetric=True),
    ).chains
    assert one_way.work_ms(8) == [1, 3, 7]
    assert both_ways.work_ms(8) == [0.5, 1.5, 7]


def test_a_scenario_reads_back_from_its_document():
    match = {"protocol": "TCP", "src": "10.0.0.7/24", "dst_port": "80-90", "src_port": 7, "dscp": 0}
    scenario = load(chain(match=match, priority=3, bandwidth_mbps=[1, 2, 3]), objective=None)
    assert load_scenario(json.loads(json.dumps(scenario.document()))) == scenario


def test_derived_scales_weigh_cost_and_latency_about_equally():
    scenario = load_scenario(sfclab.__path__[0] + "/data/geant.yaml")
    evaluation, objective = sfclab.place(scenario, iterations=1).evaluation, scenario.objective
    ratio = (evaluation.cost / objective.cost_scale) / (
        evaluation.latency_ms / objective.latency_scale_ms
    )
    assert 0.5 < ratio < 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": "a"}, r'chains\[0\]\.source: no node "a"; did you mean "A"\?'),
        (
            {"bandwith_mbps": 1},
            r'chains\[0\]\.bandwith_mbps: unknown key; did you mean "bandwidth_',
        ),
        ({"bandwidth_mbps": [1, 2]}, "has 2 figures; give one for each of the 3 segments"),
        ({"bandwidth_mbps": [1, -2, 3]}, r"chains\[0\]\.bandwidth_mbps\[1\]: should be greater"),
        (
            {"bandwidth_mbps": "fast"},
            r'bandwidth_mbps: should be a number of Mbit/s, .*, not "fast"',
        ),
        ({"functions": "nat"}, "functions: should be a list"),
        ({"functions": [{"name": "x"}]}, r"functions\[0\]\.type: is required"),
        ({"functions": [{"type": "a", "name": "x"}] * 2}, r"functions\[1\]\.name: .* already"),
        ({"functions": [{"type": "a", "allowed_nodes": ["Z"]}]}, r"allowed_nodes\[0\]: no node"),
        ({"functions": ["nat"] * 65}, "the limit is 64"),
        ({"together": [["firewall", "monitr"]]}, r'together\[0\]: .*did you mean "monitor"'),
        ({"apart": [["monitor", "monitor"]]}, "names a function twice"),
        ({"match": {"dst_port": 80}}, r"match\.protocol: should be tcp or udp"),
        ({"match": {"protocol": "tcp", "dst_port": 70000}}, r"match\.dst_port: should be a port"),
        ({"match": {"protocol": "tcp", "dst_port": "90-80"}}, "should be a port"),
        ({"match": {"dst": "10.0.0.0/40"}}, r"match\.dst: should be an address"),
        ({"match": {"dst": "fe80::%eth0/64"}}, "names an interface"),
        ({"name": "a/b"}, "cannot be part of a URL"),
    ],
)
def test_a_bad_chain_is_refused_with_its_place_and_cause(keys, message):
    with pytest.raises(InputError, match=message):
        load(chain() | keys)


def test_faults_of_the_whole_file():
    with pytest.raises(InputError, match="version: is 2, and this sfclab reads version 1"):
        load(version=2, novelty=True)
    with pytest.raises(InputError, match=r"chains\[1\]\.name: .* already the name of chains\[0\]"):
        load(chain(), chain())
    with pytest.raises(InputError, match=r"objective\.alpha: should be less than or equal to 1"):
        load(objective={"alpha": 2})


def test_a_mutated_scenario_is_placed_or_clearly_refused():
    junk = [
        None,
        True,
        -1,
        0,
        1e300,
        1e12,
        1e-30,
        float("nan"),
        "",
        "x",
        "\ud800",
        [],
        [[]],
        {},
        {1: 2},
    ]
    outcomes = set()
    for seed in range(1500):
        rng = random.Random(seed)
        document = random_scenario(rng, chains=2)
        parent, key = document, rng.choice(list(document))
        while isinstance(parent[key], dict | list) and parent[key] and rng.random() < 0.9:
            parent = parent[key]
            key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        parent[key] = copy.deepcopy(rng.choice(junk))
        try:
            json.dumps(
                sfclab.place(load_scenario(document), iterations=1).document(), allow_nan=False
            )
            outcomes.add("placed")
        except InputError as error:
            outcomes.add("refused" if str(error).encode() else "silent")
    assert outcomes == {"placed", "refused"}


@pytest.mark.parametrize(
    ("a", "b", "overlap"),
    [
        ({}, {"protocol": "tcp", "dst_port": 80}, True),
        ({"protocol": "udp"}, {"protocol": "tcp"}, False),
        ({"protocol": "tcp", "dst_port": "70-80"}, {"protocol": "tcp", "dst_port": "80-90"}, True),
        ({"protocol": "tcp", "dst_port": "70-79"}, {"protocol": "tcp", "dst_port": "80-90"}, False),
        ({"protocol": "tcp", "src_port": 1}, {"protocol": "tcp", "dst_port": 2}, True),
        ({"src": "10.0.0.0/8"}, {"src": "10.1.0.0/16"}, True),
        ({"dst": "10.2.0.0/16"}, {"dst": "10.1.0.0/16"}, False),
        ({"dscp": 0}, {"dscp": 46}, False),
    ],
)
def test_overlap(a, b, overlap):
    a, b = Match.model_validate(a), Match.model_validate(b)
    assert a.overlaps(b) == b.overlaps(a) == overlap
