import csv
import json
import math

import networkx as nx
import numpy as np
import pytest

from placement.experiments.estimates import Estimate, independent_mean
from sfclab import load_scenario
from sfclab.reproductions.claims import above, below, within
from sfclab.reproductions.experiment import Outcomes, Size
from sfclab.reproductions.running import EXPERIMENTS
from sfclab.reproductions.trials import run_trial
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
    assert {claim["verdict"] for claim in found["claims"]} == {"undecided"}  # of one instance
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


def figure_2(bcha_percent):
    """Its verdicts, on batches whose costs differ far more than the solvers' do."""
    experiment, size = EXPERIMENTS["khoshkholghi-fig2"], Size(full=True, seed=0, repeats=3)
    run, runs = {"accepted": 10, "objective": 1, "latency_ms": 1, "gap": 0}, {}
    for (reading, alpha, seed), name in experiment.trials(size):
        percent = {"bcha": bcha_percent[seed], "gaha": 110, "ffd": 131, "auto": 100}[name]
        runs[(reading, alpha, seed), name] = [run | {"cost": percent * 10**seed}]
    claims = experiment.findings(size, Outcomes(runs)).claims
    return [claim.reproduced for claim in claims if claim.reading == "as printed"]


@pytest.mark.parametrize(
    ("bcha_percent", "verdicts"),
    [
        ((104.5, 105, 105.5), [True, True, True]),
        ((149, 150, 151), [False, False, False]),
        ((100, 100, 100), [False, True, True]),  # a tie is not 5% more
        ((60, 60, 60), [False, False, True]),
        ((109, 110, 111), [None, True, None]),
        ((95, 105, 115), [None, None, None]),
    ],
)
def test_a_verdict_follows_the_paired_intervals(bcha_percent, verdicts):
    assert figure_2(bcha_percent) == verdicts


@pytest.mark.parametrize(
    ("intervals", "verdict"),
    [
        ([(1, 2), (0, 3)], True),
        ([(1, 2), (2, 4)], None),
        ([(-1, 4)], None),
        ([(1, 2), (None, None)], None),
        ([(2, 4), (4, 5)], False),
        ([(-2, -1)], False),
        ([], None),
    ],
)
def test_a_claim_on_several_cases_needs_them_all(intervals, verdict):
    assert within([Estimate(1, *each) for each in intervals], 0, 3) is verdict


def test_a_tie_is_neither_above_nor_below():
    tie = [independent_mean([0, 0, 0])]
    assert (above(tie, 0), below(tie, 0), within(tie, 0, 0)) == (False, False, True)


@pytest.mark.parametrize("count", [2, 3, 5, 11, 50])
def test_an_interval_covers_the_true_mean_95_times_in_100(count):
    found = map(independent_mean, np.random.default_rng(count).normal(7, 3, (2000, count)))
    assert 0.935 < np.mean([each.low <= 7 <= each.high for each in found]) < 0.97


def test_the_reading_as_printed_is_equations_3_and_12():
    trials = EXPERIMENTS["khoshkholghi-fig2"].trials(Size(full=False, seed=1))
    (scaled,), (printed,) = (trials[(each, 0.3, 1), "ffd"] for each in ("scaled", "as printed"))
    scaled, printed = run_trial(scaled), run_trial(printed)
    functions = sum(len(each.nodes) for each in printed["placements"].values())
    assert [run["cost_terms"]["license"] for run in (scaled, printed)] == [0, 1000 * functions]
    assert scaled["cost_terms"]["site"] == printed["cost_terms"]["site"] > 0
    assert printed["objective"] == pytest.approx(
        0.3 * printed["cost"] + 0.7 * printed["latency_ms"]
    )
    assert scaled["objective"] < 10


def test_repeats_give_intervals_in_every_output(tmp_path):
    done = sfclab(
        "reproduce", "khoshkholghi-fig2", "--repeats", 2, "--workers", 1, "--out", tmp_path
    )
    found = json.loads((tmp_path / "khoshkholghi-fig2.json").read_text())
    with (tmp_path / "khoshkholghi-fig2.csv").open() as file:
        lines = list(csv.DictReader(file))
    row = found["tables"][0]["rows"][0]
    assert row["ours_low"] < row["ours"] < row["ours_high"]
    assert float(lines[0]["ours_high"]) == pytest.approx(row["ours_high"])
    assert f"{row['ours_high']:.2f}]" in done.stdout
    assert {line["reading"] for line in lines} == {"scaled", "as printed"}
    assert "Over auto's (as printed)" in done.stdout
    refused = sfclab("reproduce", "said", "--repeats", 0)
    assert (refused.returncode, "--repeats" in refused.stderr) == (2, True)


def test_a_race_that_both_lose_to_the_time_limit_is_undecided():
    experiment, size = EXPERIMENTS["ikhelef-benders"], Size(full=True, seed=1)
    runs = {
        (case, name): [{"seconds": 3 if (case[0], name) == (30, "ILP") else 21}] * 3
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
