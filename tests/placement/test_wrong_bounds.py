"""A bound that a solver's own answer disproves is an error, in each of the three problems."""

import math
import sys
from dataclasses import replace

import pytest

from placement.admission import decide
from placement.assignment.solvers import SOLVERS as ASSIGNERS
from placement.batch import place_beside
from placement.model.occupancy import Occupancy
from placement.scheduling.solvers import SOLVERS as SCHEDULERS
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverError, SolverOptions
from sfclab import load_scenario, place
from sfclab.cli import app
from sfclab.cli.exits import reporting_errors
from tests.samples import chain, ring, write

ONE, TWO = (ring() | {"chains": [chain(name) for name in names]} for names in ("a", "ab"))
SERVERS = {"capacity": [4, 4], "demand": [3, 2], "latency_ms": [[5, 9], [5, 6]]}
SHOP = {
    "machines": [{"name": "vm"}],
    "requests": [{"name": "a", "functions": [{"type": "nat", "time_ms": 2}]}],
}


@pytest.fixture
def boast(monkeypatch):
    """Adds the solver `boastful`, which is `auto` with some fields of its answer changed."""

    def add(registry, **fields):
        honest = registry.find("auto")
        solver = replace(honest, solve=lambda task: replace(honest.solve(task), **fields))
        monkeypatch.setitem(registry._found, "boastful", solver)

    return add


@pytest.mark.parametrize(
    ("command", "document", "registry", "fields", "words"),
    [
        ("place", ONE, SOLVERS, {"lower_bound": 1e6}, "1000000 as its lower bound on objective"),
        ("place", ONE, SOLVERS, {"lower_bound": 1e6, "optimal": False}, "lower bound"),
        ("place", TWO, SOLVERS, {"lower_bound": 1e6}, "lower bound on objective"),
        ("assign", SERVERS, ASSIGNERS, {"bounds": {"latency": 12}}, "its own answer has 11"),
        ("assign", SERVERS, ASSIGNERS, {"bounds": {"servers": 3}}, "lower bound on servers"),
        ("assign", SERVERS, ASSIGNERS, {"bounds": {"assigned": 1}}, "upper bound on assigned"),
        ("assign", SERVERS, ASSIGNERS, {"bounds": {"latency": math.nan}}, "gave nan"),
        ("schedule", SHOP, SCHEDULERS, {"lower_bound": 1e6}, "lower bound on fitness"),
        ("schedule", SHOP, SCHEDULERS, {"lower_bound": math.inf}, "gave inf"),
    ],
)
def test_a_command_ends_with_status_1(
    boast, tmp_path, monkeypatch, capsys, command, document, registry, fields, words
):
    boast(registry, **fields)
    path = write(tmp_path / "problem.json", document)
    monkeypatch.setattr(sys, "argv", ["sfclab", command, str(path), "--solver", "boastful"])
    with pytest.raises(SystemExit) as ended, reporting_errors():
        app()
    printed = capsys.readouterr()
    assert (ended.value.code, printed.out) == (1, "")
    assert "the solver boastful" in printed.err
    assert words in printed.err


@pytest.mark.parametrize("document", [ONE, TWO])
def test_only_an_excess_the_size_of_rounding_is_let_through(boast, document):
    scenario = load_scenario(document)
    least = place(scenario).evaluation.objective
    boast(SOLVERS, lower_bound=least * (1 + 5e-7), optimal=False)
    result = place(scenario, "boastful")
    assert (result.status, result.gap) == ("feasible", pytest.approx(0, abs=1e-12))
    boast(SOLVERS, lower_bound=least * (1 + 2e-6), optimal=False)
    with pytest.raises(SolverError, match="lower bound"):
        place(scenario, "boastful")


def test_the_admitted_chains_are_left_as_they_were(boast):
    boast(SOLVERS, lower_bound=1e6)
    scenario, options = load_scenario(TWO), SolverOptions()
    occupancy = Occupancy(scenario.network)
    with pytest.raises(SolverError, match="lower bound"):
        decide(occupancy, scenario.objective, scenario.chains[0], "boastful", options)
    with pytest.raises(SolverError, match="lower bound"):
        place_beside(occupancy, scenario.objective, scenario.chains, "boastful", options)
    assert not occupancy.footprints
