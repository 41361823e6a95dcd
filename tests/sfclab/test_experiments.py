"""`solvers`, `pareto`, `simulate` and `generate`, and another package's solver."""

import csv
import json
import os

import pytest
import requests

from placement.solvers import SOLVERS
from tests.samples import block, chain, on, ring, serving, sfclab, write


@pytest.fixture
def scenario(tmp_path):
    document = ring() | {"chains": [chain(functions=["firewall"])]}
    document["network"]["nodes"][1]["server"]["site_price"] = 50
    document["network"]["nodes"][2]["server"]["site_price"] = 50
    return write(tmp_path / "$x^$.json", document)


def test_solvers_lists_each_with_its_options():
    rows = json.loads(sfclab("solvers", "--json").stdout)["solvers"]
    assert [row["name"] for row in rows if row["problem"] == "chain placement"] == SOLVERS.names()
    assert {("assignment", "osvnfp"), ("scheduling", "nsga3")} < {
        (row["problem"], row["name"]) for row in rows
    }
    assert all(row["source"] and row["summary"] and row["problem"] for row in rows)
    assert all(option["description"] for row in rows for option in row["options"])
    assert "--option k=10" in sfclab("solvers").stdout


def test_pareto_writes_its_plot_and_table(scenario, tmp_path):
    done = sfclab("pareto", scenario, "--alphas", "0,0.5,1", "--out", tmp_path / "out", "--json")
    document = json.loads(done.stdout)
    assert (done.returncode, [point["cost"] for point in document["front"]]) == (0, [0, 50])
    assert json.loads((tmp_path / "out" / "pareto.json").read_text()) == document
    with (tmp_path / "out" / "pareto.csv").open() as file:
        assert [float(row["cost"]) for row in csv.DictReader(file)] == [50, 0, 0]
    assert (tmp_path / "out" / "pareto.png").read_bytes().startswith(b"\x89PNG")
    assert "knee" in sfclab("pareto", scenario, cwd=tmp_path).stdout
    assert (tmp_path / "sfclab-pareto" / "pareto.svg").exists()


def test_a_generated_scenario_can_be_simulated(tmp_path):
    path = tmp_path / "mesh.yaml"
    path.write_text(sfclab("generate", "ikhelef-kmsph", "--seed", 2).stdout)
    arguments = "simulate", path, "--solver", "kmsph", "--option", "K=1", "--requests", 200
    done = sfclab(*arguments, "--rate", 3, "--lifetime", "10,20", "--json")
    run = json.loads(done.stdout)
    assert (done.returncode, run["requests"], run["warm_up"], run["timed_out"]) == (0, 200, 225, 0)
    for key in ("acceptance_ratio", "cost", "path_length", "time_ms"):
        assert 0 < run[key]["low"] < run[key]["mean"] < run[key]["high"]
    assert run["acceptance_ratio"]["mean"] < 0.6
    assert "acceptance ratio" in sfclab(*arguments).stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("place S --solver csph --option k", "should be KEY=VALUE"),
        ("place S --solver csph --option k=1 --option K=2", "given twice"),
        ("serve S --solver pso --option particle=3 --state new.db", 'did you mean "particles"'),
        ("measure S --option k=3", "auto has no options"),
        ("pareto S --alphas 0;1", "--alphas: should be numbers"),
        ("pareto S --out S/plots", "is not a folder"),
        ("simulate S --lifetime long", "--lifetime: should be numbers"),
        ("generate geant", "choose from khoshkholghi"),
    ],
)
def test_bad_input_is_status_2_and_leaves_nothing(refused, scenario, arguments, words):
    argv = [word.replace("S", str(scenario)) for word in arguments.split()]
    refused(scenario.parent, argv, words)


def test_the_controller_takes_a_solver_with_its_options_and_refuses_a_shared_nat(tmp_path):
    document = ring(shared_instances=[{"type": "nat", "capacity_mbps": 100}])
    path = write(tmp_path / "s.json", document)
    arguments = "--solver", "milp", "--option", "ordered=true"
    with serving(path, *arguments) as (_, ready), requests.Session() as session:
        session.trust_env = False
        url = f"http://{ready['api']}/v1/chains"
        assert session.post(url, json=chain()).json()["nodes"] == ["B", "C"]
        refused = session.post(url, json=chain("other", [on("B", "nat")], source="D"))
    assert refused.status_code == 422
    assert "its instances cannot be shared" in refused.json()["detail"]


def test_another_package_s_solver_from_the_docs(scenario, tmp_path):
    (tmp_path / "my_solver.py").write_text(block("docs/solvers.md", "python"))
    (tmp_path / "mine-1.0.dist-info").mkdir()
    (tmp_path / "mine-1.0.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (tmp_path / "mine-1.0.dist-info" / "entry_points.txt").write_text(
        "[sfclab.solvers]\none-server = my_solver:SOLVER\nbroken = absent:SOLVER\n"
        "exact = my_solver:SOLVER\nodd = my_solver:solve\n"
    )

    def run(*arguments):
        return sfclab(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)})

    listing = run("solvers").stdout
    assert "one-server: " in listing
    assert "broken cannot be loaded from absent:SOLVER" in listing
    assert "which is not an sfclab.Solver" in listing
    assert "exact: Branch and bound" in listing
    result = json.loads(run("place", scenario, "--solver", "one-server", "--json").stdout)
    assert (result["status"], result["chains"][0]["nodes"]) == ("feasible", ["D"])
    assert run("simulate", scenario, "--solver", "one-server", "--requests", 5).returncode == 0
    assert run("place", scenario, "--solver", "broken").returncode == 2
