"""Scenarios whose figures are many powers of ten apart, and what HiGHS is trusted with."""

import math
import random
from dataclasses import replace
from itertools import product

import pytest

from placement.solvers import SOLVERS
from placement.solvers.program.highs import Program
from sfclab import assign, load_assignment_problem, load_scenario, place
from tests.samples import chain


def link(a, b, **keys):
    return {"a": a, "b": b, "bandwidth_mbps": 100_000, "delay_ms": 1} | keys


def cheapest(nodes, links, chains, **network):
    nodes = [{"name": name, "server": server} for name, server in nodes.items()]
    network |= {"nodes": nodes, "links": links}
    return load_scenario({"network": network, "chains": chains, "objective": {"alpha": 1}})


def with_a_forbidding_link(price):
    return cheapest(
        {"A": {"cpu": 4, "site_price": 50}, "B": None, "C": {"cpu": 4, "cpu_price": 1}},
        [link("A", "B", price=price), link("A", "C"), link("B", "C", price=1)],
        [chain(functions=["nat"], source="C", destination="C", bandwidth_mbps=100)],
    )


@pytest.mark.parametrize("price", [1e7, 1e12])
@pytest.mark.parametrize(
    ("solver", "options"),
    [("milp", {"start": "random"}), ("milp", {"start": "none"}), ("benders", {})],
)
def test_a_forbidding_price_does_not_hide_the_others(solver, options, price):
    for seed in range(4):
        result = place(with_a_forbidding_link(price), solver, seed=seed, options=options)
        assert (result.status, result.evaluation.cost) == ("optimal", 1)


@pytest.mark.parametrize(("solver", "options"), [("milp", {}), ("benders", {"branching": False})])
def test_a_bound_from_highs_that_a_placement_disproves_is_no_proof(monkeypatch, solver, options):
    solve = Program.solve

    def overstate(self, *arguments, **keys):
        outcome = solve(self, *arguments, **keys)
        return replace(outcome, bound=outcome.bound * 1.01)

    monkeypatch.setattr(Program, "solve", overstate)
    result = place(with_a_forbidding_link(1), solver, options=options)
    assert (result.status, result.lower_bound, result.evaluation.cost) == ("feasible", None, 1)


@pytest.mark.parametrize("solver", SOLVERS.names())
def test_a_full_queue_breaks_even_a_generous_latency_bound(solver):
    request = {"functions": ["nat"], "source": "A", "destination": "A", "bandwidth_mbps": 10_000}
    scenario = cheapest(
        {"A": {"cpu": 2, "site_price": 1}, "B": {"cpu": 1.5, "site_price": 100}},
        [link("A", "B")],
        [chain("a", **request), chain("b", max_latency_ms=1e7, **request)],
    )
    result = place(scenario, solver, iterations=5)
    nodes = [placement.nodes for placement in result.placements.values()]
    assert 0 < len(nodes) == len(set(nodes))


@pytest.mark.parametrize(("cores", "constraint"), [(3, "solver"), (1, "cpu")])
def test_a_capacity_is_blamed_only_if_no_placement_has_room_for_the_instances(cores, constraint):
    """`layered` ignores the chain's own load, and so puts both instances on A."""
    scenario = cheapest(
        {"A": {"cpu": 3.5}, "B": {"cpu": cores, "site_price": 9}},
        [link("A", "B")],
        [
            chain(
                functions=["nat", {"type": "ids", "allowed_nodes": ["A"]}],
                source="A",
                destination="A",
                bandwidth_mbps=1,
            )
        ],
        shared_instances=[{"type": kind, "capacity_mbps": 5, "cpu": 2} for kind in ("nat", "ids")],
    )
    (refusal,) = place(scenario, "layered").refusals.values()
    assert refusal.constraint == constraint
    assert bool(place(scenario).placements) == (constraint == "solver")


@pytest.mark.parametrize("solver", ["ilp", "auto"])
def test_an_assignment_s_proof_holds_for_latencies_and_demands_of_any_size(solver):
    proven = 0
    for seed in range(40):
        rng = random.Random(seed)

        def figures(count, unit=1, rng=rng):
            wide = (float(f"{10 ** rng.uniform(-4, 9):.2g}") for _ in range(count))
            return [rng.choice([each, unit * rng.randint(1, 9)]) for each in wide]

        unit = 10 ** rng.randint(-3, 6)
        capacity, demand = figures(3, 2 * unit), figures(5, unit)
        latency_ms = [figures(3) for _ in demand]
        best = min(
            (-len(pairs), math.fsum(latency_ms[f][s] for f, s in pairs))
            for hosts in product([None, 0, 1, 2], repeat=len(demand))
            for pairs in [[(f, s) for f, s in enumerate(hosts) if s is not None]]
            if all(
                sum(demand[f] for f, s in pairs if s == server) <= most * (1 + 1e-12)
                for server, most in enumerate(capacity)
            )
        )
        data = {"capacity": capacity, "demand": demand, "latency_ms": latency_ms}
        result = assign(load_assignment_problem(data), solver, time_limit_s=60, iterations=100)
        assert result.score.assigned == -best[0] <= result.bounds["assigned"], seed
        assert result.bounds.get("latency", 0) <= best[1] * (1 + 1e-8), seed
        proven += result.optimal
    assert proven >= 38
