"""Chains whose ends are hosts or several sources, through all that places or moves a chain."""

import json

import pytest

import sfclab
from placement.admission import decide
from placement.model.evaluator import score_chain
from placement.model.footprint import link_queue
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.model.result import load_placements
from placement.relocation import Bypasses, relocate
from placement.reoptimisation import reoptimise
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions
from sfclab import InputError, Placement, evaluate, load_scenario, place
from tests.samples import chain, on, ring

OPTIONS = SolverOptions(time_limit_s=100, iterations=5)
HOSTS = [
    {"name": "h1", "node": "A", "delay_ms": 10, "bandwidth_mbps": 10},
    {"name": "h2", "node": "C", "delay_ms": 5},
    {"name": "h3", "node": "D"},
    {"name": "h4", "node": "C"},
]


def load(*chains, hosts=HOSTS, **network):
    return load_scenario(ring(hosts=hosts, **network) | {"chains": list(chains)})


def guard(functions=(), **keys):
    ends = {"source": ["h1", "h3"], "destination": "h2", "bandwidth_mbps": 2}
    return chain("guard", functions, **ends | keys)


def test_a_host_s_link_adds_its_delay_and_a_queue_and_no_switch():
    result = place(load(guard(source="h1"), switch_delay_ms=1))
    assert result.placements["guard"] == Placement((), (("A", "B", "C"),))
    assert result.evaluation.latency_terms_ms == pytest.approx(
        {"propagation": 20, "link_queue": 8 / 8 + 2 * 8 / 998, "switching": 3}
        | {"virtualization": 0, "server_queue": 0}
    )
    assert "sources" not in result.document()["chains"][0]


@pytest.mark.parametrize(("duplex", "link"), [("full", "h1 -> A"), ("shared", "h1 - A")])
def test_chains_share_a_host_s_link(duplex, link):
    there = guard(source="h1", bandwidth_mbps=6)
    back = there | {"name": "back", "source": "h2", "destination": "h1"}
    refusals = place(load(there, there | {"name": "more"}, back, duplex=duplex), "exact").refusals
    assert refusals["more"].reason.endswith(f"link {link} needs 12 Mbit/s, 2 more than its 10")
    assert ("back" in refusals) == (duplex == "shared")


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_hosts_links_change_nothing_for_chains_between_nodes(solver):
    plain = [{"name": host["name"], "node": host["node"]} for host in HOSTS]
    documents = [
        ring(hosts=hosts) | {"chains": [chain()], "objective": objective}
        for objective in ({}, {"asgari": {}})
        for hosts in (HOSTS, plain)
    ]
    results = [
        place(load_scenario(document), solver, iterations=5).document() for document in documents
    ]
    assert (results[0], results[2]) == (results[1], results[3])


def test_the_controller_reads_a_link_s_load_by_its_own_network():
    scenario = load(chain())
    occupancy = Occupancy(scenario.network)
    occupancy.add(scenario.chains[0], place(scenario).placements["web"])
    assert occupancy.network is scenario.network
    assert occupancy.load[link_queue(scenario.network, "A", "B")] == 50


def test_a_row_has_each_source_s_latency_and_reads_back(tmp_path):
    scenario = load(guard([on("C", work_ms=0)], source="*"))
    result = place(scenario)
    (row,) = result.document()["chains"]
    assert (row["segments"], row["branches"]) == ([["A", "B", "C"], ["C"]], [["D", "C"], ["C"]])
    latencies = {each["source"]: each["latency_ms"] for each in row["sources"]}
    assert latencies == pytest.approx({"h1": 21.2 + 16 / 998, "h3": 9.2 + 8 / 998, "h4": 5.2})
    assert row["worst_latency_ms"] == latencies["h1"]
    assert row["latency_ms"] == pytest.approx(sum(latencies.values()) / 3)
    (tmp_path / "placed.json").write_text(json.dumps(result.document()))
    assert load_placements(tmp_path / "placed.json") == result.placements


def test_a_host_with_a_node_s_name_keeps_its_link_among_every_host():
    hosts = [{"name": "B", "node": "A", "delay_ms": 10}, *HOSTS[1:3]]
    score = place(load(guard(source="*"), hosts=hosts)).evaluation.chains["guard"]
    assert [(s.source, s.latency_terms_ms["propagation"]) for s in score.sources] == [
        ("B", 20),
        ("h3", 9),
    ]


@pytest.mark.parametrize(
    ("branches", "message"),
    [
        ((), "one branch for each source after the first: 1, not 0"),
        ((("A", "B", "C"),), "branch 0 must go D to C"),
        ((("D", "B", "C"),), "branch 0 needs a link from D to B"),
        ((("D", "C", "h2"),), "branch 0 must go D to C"),
    ],
)
def test_a_malformed_branch_is_named(branches, message):
    placement = Placement((), (("A", "B", "C"),), branches)
    assert message in evaluate(load(guard()), {"guard": placement}).violations[0].message


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source": "h11"}, r'source: no node "h11"; did you mean "h1"\?'),
        ({"source": ["h1", "Z"]}, r'source\[1\]: no node "Z"'),
        ({"source": []}, "source: .*(at least|empty)"),
        ({"source": ["h1", "h1"]}, r'source\[1\]: "h1" is listed twice'),
        ({"source": ["A", "h1"]}, r'source\[1\]: "h1" overlaps "A"'),
        ({"source": ["h1", "*"]}, r'source\[1\]: "\*" can only be the whole of `source`'),
        ({"source": ["h1", ["h3"]]}, r"source\[1\]: should be"),
        ({"source": {"h1": 1}}, "source: should be"),
        ({"source": None}, "source: "),
        ({"source": [f"h{n}" for n in range(1001)]}, "source: .*1,?000"),
        ({"destination": "*"}, r'destination: "\*" can only be'),
        ({"destination": ["h2", "h4"]}, "destination: should be"),
    ],
)
def test_a_bad_end_is_refused_with_its_place_and_cause(keys, message):
    with pytest.raises(InputError, match=rf"chains\[0\]\.{message}"):
        load(guard(**keys))


def test_every_host_must_come_to_some():
    with pytest.raises(InputError, match=r"chains\[0\]\.source: the network has no other host"):
        load(guard(source="*"), hosts=HOSTS[1:2])


def test_the_bound_holds_for_the_worst_source_and_not_the_mean():
    refusal = place(load(guard(max_latency_ms=20))).refusals["guard"]
    assert (refusal.constraint, refusal.shortfall) == ("latency", pytest.approx(1 + 16 / 998))


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_no_later_chain_makes_the_worst_source_late(solver):
    """h1 has 0.48 ms to spare. 2 Mbit/s more on its link cost it 0.33 ms, and 3 cost 0.6."""
    later = (chain(f"c{n}", ["nat"], source="h1", bandwidth_mbps=n) for n in (2, 3))
    scenario = load(guard(source=["h3", "h1"], max_latency_ms=21.5), *later)
    occupancy = Occupancy(scenario.network)
    occupancy.add(scenario.chains[0], Placement((), (("D", "C"),), (("A", "B", "C"),)))
    fits, refused = (
        decide(occupancy, scenario.objective, each, solver, OPTIONS) for each in scenario.chains[1:]
    )
    assert not isinstance(fits, Refusal)
    assert "chain guard takes 21.616 ms from h1" in refused.reason


def test_a_repair_keeps_the_branches_that_are_not_broken():
    scenario = load(guard([on("C")], source=["h3", "B", "h1"]))
    network, objective, (request,) = scenario.network, scenario.objective, scenario.chains
    old = Placement(("C",), (("D", "A", "B", "C"), ("C",)), (("B", "C"), ("A", "D", "C")))
    occupancy, bypasses = Occupancy(network), Bypasses()
    occupancy.closed_links = frozenset({network.link_index["C", "D"]})
    for _by_the_solver_and_then_the_bypass in range(2):
        new = relocate(occupancy, objective, request, old, bypasses).placement
        assert new == Placement(old.nodes, old.segments, (("B", "C"), ("A", "B", "C")))

    occupancy.closed_links = frozenset({network.link_index["A", "B"]})
    old = Placement(("C",), (("D", "C"), ("C",)), (("B", "C"), ("A", "B", "C")))
    assert relocate(occupancy, objective, request, old).placement.branches[1] == ("A", "D", "C")

    occupancy.closed_links |= {network.link_index["A", "D"]}
    assert "no route leads from h1 to h2" in relocate(occupancy, objective, request, old).reason


def test_a_path_that_still_works_is_kept_though_a_shorter_one_does_too():
    document = ring(hosts=HOSTS) | {"chains": [guard([on("C")], source=["h3", "h1"])]}
    document["network"]["links"].append({"a": "A", "b": "C", "delay_ms": 1, "bandwidth_mbps": 9})
    scenario = load_scenario(document)
    old = Placement(("C",), (("D", "C"), ("C",)), (("A", "B", "C"),))
    occupancy = Occupancy(scenario.network)
    occupancy.closed_links = frozenset({scenario.network.link_index["C", "D"]})
    new = relocate(occupancy, scenario.objective, scenario.chains[0], old).placement
    assert new.entries == (("D", "A", "C"), ("A", "B", "C"))


def test_reoptimising_moves_a_chain_with_several_sources():
    scenario = load(guard(["firewall"]))
    occupancy = Occupancy(scenario.network)
    roundabout = Placement(("B",), (tuple("ADCB"), tuple("BADC")), (tuple("DAB"),))
    occupancy.add(scenario.chains[0], roundabout)
    before_ms = score_chain(occupancy, "guard").latency_ms
    (move,) = reoptimise(occupancy, scenario.objective, scenario.chains, 1, OPTIONS)
    assert move.placement == place(scenario).placements["guard"]
    assert evaluate(scenario, {"guard": move.placement}).latency_ms < before_ms


def test_the_experiments_take_them():
    scenario = load(guard(["firewall"], bandwidth_mbps=0.1))
    assert sfclab.pareto(scenario, alphas=[0, 1]).results[0].placements["guard"].branches
    simulation = sfclab.simulate(scenario, requests=40, warm_up_requests=0, lifetime=2)
    assert simulation.accepted == 40


def test_assign_counts_a_host_s_link_and_refuses_several_sources():
    scenario = load(guard(["firewall"], source="h1"), switch_delay_ms=1)
    least_ms = sfclab.load_assignment_problem(scenario).latency_ms.min()
    assert least_ms == pytest.approx(place(scenario).evaluation.chains["guard"].idle_latency_ms)
    with pytest.raises(InputError, match=r"chains\[0\]\.source: stands for 2 sources"):
        sfclab.load_assignment_problem(load(guard(["firewall"])))


def test_a_table_of_chains_may_list_sources(tmp_path):
    (tmp_path / "c.csv").write_text(
        "Source,Destination,Bandwidth (Mbit/s)\nh1; D,h2,1\n*,h2,1\nh1,C,1\n"
    )
    scenario = load_scenario(ring(hosts=HOSTS) | {"chains": str(tmp_path / "c.csv")})
    assert [each.source for each in scenario.chains] == [("h1", "D"), "*", "h1"]
