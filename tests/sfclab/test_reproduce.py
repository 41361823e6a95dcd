import json
import math

import networkx as nx
import pytest

from sfclab import load_scenario
from sfclab.reproductions.experiment import Outcomes, Size
from sfclab.reproductions.running import EXPERIMENTS
from tests.samples import ROOT, sfclab

OFFLINE = [name for name, experiment in EXPERIMENTS.items() if not experiment.alone]


def reproduce(folder, *names):
    done = sfclab("reproduce", *names, "--json", "--out", folder, timeout=900)
    assert done.returncode == 0, done.stderr
    return {each["name"]: each for each in json.loads(done.stdout)["experiments"]}


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    return reproduce(folder, *OFFLINE), folder


@pytest.mark.parametrize("name", OFFLINE)
def test_each_quick_size_gives_ours_beside_auto_and_judges_claims(quick, name):
    found, folder = quick[0][name], quick[1]
    for table in found["tables"]:
        assert any(row["ours"] is not None and row["auto"] is not None for row in table["rows"])
    assert found["claims"]
    assert not any("nan" in claim["found"] for claim in found["claims"])
    assert json.loads((folder / f"{name}.json").read_text()) == found
    assert (folder / f"{name}.png").stat().st_size > 5000


def test_the_figures_are_of_real_runs(quick):
    def rows(name, table=0):
        return quick[0][name]["tables"][table]["rows"]

    assert all(row["ours"] >= row["auto"] for row in rows("said-table1"))
    assert [row["paper"] for row in rows("said-table1")] == [380.45, 480, 793]
    assert all(row["ours"] > row["auto"] for row in rows("thien-table3", 3))
    light, *_, heavy = rows("ikhelef-usnet")
    assert (light["paper"], heavy["paper"]) == (99.9, 65.17)
    assert light["ours"] > heavy["ours"] + 10


@pytest.mark.parametrize(("bcha_cost", "verdicts"), [(105, [True] * 3), (150, [False] * 3)])
def test_a_verdict_follows_the_figures(bcha_cost, verdicts):
    costs = {"bcha": bcha_cost, "gaha": 110, "ffd": 131, "auto": 100}
    run = {"accepted": 1, "objective": 1, "latency_ms": 1, "gap": 0}
    outcomes = Outcomes({(1, name): [run | {"cost": cost}] for name, cost in costs.items()})
    findings = EXPERIMENTS["khoshkholghi-fig2"].findings(Size(full=True, seed=1), outcomes)
    assert [claim.reproduced for claim in findings.claims] == verdicts


def test_a_race_that_both_lose_to_the_time_limit_is_undecided():
    experiment, size = EXPERIMENTS["ikhelef-benders"], Size(full=True, seed=1)
    runs = {
        (case, name): [{"seconds": 3 if (case[0], name) == (30, "ILP") else 21}]
        for case, name in experiment.trials(size)
    }
    claims = experiment.findings(size, Outcomes(runs)).claims
    assert [claim.reproduced for claim in claims] == [True, None, None, False]


@pytest.mark.testbed
def test_figure_7_is_measured_in_the_testbed(tmp_path):
    model, mininet, *_ = reproduce(tmp_path, "khoshkholghi-fig7")["khoshkholghi-fig7"]["tables"]
    for modelled, measured in zip(model["rows"], mininet["rows"], strict=True):
        for key in ("ours", "auto"):
            assert modelled[key] < measured[key] < math.inf


def test_the_list_and_the_docs_name_every_experiment():
    listed, page = sfclab("reproduce").stdout, (ROOT / "docs" / "papers.md").read_text()
    assert all(name in listed and f"`{name}`" in page for name in EXPERIMENTS)
    done = sfclab("reproduce", "said-table3")
    assert (done.returncode, "did you mean" in done.stderr) == (2, True)


@pytest.mark.parametrize(("name", "nodes", "links"), [("cost239", 11, 26), ("usnet", 24, 43)])
def test_the_networks_of_chapter_7(name, nodes, links):
    network = {"topology": f"optical/{name}", "defaults": {"link": {"bandwidth_mbps": 1}}}
    graph = load_scenario({"network": network}).network.graph
    assert (len(graph), graph.number_of_edges(), nx.is_biconnected(graph)) == (nodes, links, True)
    assert graph.edges["n1", "n2"]["delay_ms"] == {"cost239": 6.55, "usnet": 4}[name]
