"""`auto` on batches: its bounds against brute force, its threads, and stopping at a gap."""

import random
import sys
import threading
from collections import Counter
from functools import cache
from itertools import pairwise, product
from types import SimpleNamespace

import networkx as nx
import pytest

from placement import threads
from placement.admission import new_task
from placement.model.occupancy import Occupancy
from placement.solvers.auto import bound, branching, improvement, relaxed_batch
from placement.solvers.auto.annealing import Annealer
from placement.solvers.auto.capacity import Capacity
from placement.solvers.interface import SolverOptions
from sfclab import InputError, Placement, evaluate, generate, load_scenario, place
from sfclab.workers import run_jobs
from tests.placement import reference

SEEDS = range(40)


@cache
def crowded(seed):
    """Three chains on small servers. Every other seed shares the instances of two types."""
    rng = random.Random(seed)
    document = reference.random_scenario(rng, 3, chords=0, most_functions=2, chains=3)
    network = document["network"]
    network["shared_instances"] = [
        {
            "type": name,
            "cpu": rng.choice([0, 1, 2.5, 3]),
            "capacity_mbps": rng.choice([4, 10, 25]),
            "license_price": rng.choice([0, 40]),
            "memory_gb": rng.choice([0, 1]),
            "storage_gb": 5,
        }
        for name in ("firewall", "nat")[: 2 * (seed % 2)]
    ]
    for link in network["links"]:
        link["bandwidth_mbps"] = 200
    for node in network["nodes"]:
        if node.get("server"):
            node["server"]["cpu"] = rng.randint(3, 9)
    document = reference.with_asgari(rng, document)
    scenario = load_scenario(document)
    occupancy, options = Occupancy(scenario.network), SolverOptions(10**6)
    task = new_task(occupancy, scenario.objective, scenario.chains, "auto", options)
    return task, *reference.best_of_all(document)


@pytest.mark.parametrize(("multipliers", "stages"), [(10**5, (1, 30, 250)), (-1, (1, 1, 1))])
def test_the_bound_holds_wherever_it_is_cut_short(monkeypatch, multipliers, stages):
    monkeypatch.setattr(bound, "_MOST_MULTIPLIERS", multipliers)
    for name in ("_AT_THE_ROOT", "_BELOW"):  # so that it soon branches
        monkeypatch.setattr(branching, name, branching._AT_THE_ROOT._replace(steps=20))
    tight = Counter()
    for seed in SEEDS:
        task, most, least = crowded(seed)
        search, values = bound.LowerBound(task), []
        for stage, rounds in enumerate(stages if most else ()):
            # The search starts from fewer chains, and aims above the optimum.
            search.improve(task, most if stage else max(most - 1, 1), 1.05 * least + 1e-4, rounds)
            values.append(search.value)
        assert values == sorted(values), seed
        assert max(values, default=0) <= least * (1 + 1e-9) + 1e-12, seed
        tight[seed % 2] += bool(most) and values[-1] > 0.95 * least
    assert min(tight.values()) >= (12 if multipliers > 0 else 3)


@cache
def long_chains(seed):
    """Two chains of three functions, which need most of the cores, and sites that cost."""
    rng = random.Random(seed)
    servers = [{"cpu": rng.randint(8, 11), "site_price": rng.choice([5, 30])} for _ in "ABC"]
    document = {
        "network": {
            "nodes": [{"name": n, "server": s} for n, s in zip("ABC", servers, strict=True)],
            "links": [
                {"a": a, "b": b, "delay_ms": rng.uniform(1, 9), "bandwidth_mbps": 1e6}
                for a, b in ("AB", "BC")
            ],
        },
        "chains": [
            {
                "name": name,
                "source": rng.choice("ABC"),
                "destination": rng.choice("ABC"),
                "bandwidth_mbps": 10,
                "functions": [{"type": kind, "cpu": rng.randint(2, 4)} for kind in "fgh"],
            }
            for name in "ab"
        ],
        "objective": {"alpha": 0.5, "cost_scale": 1, "latency_scale_ms": 1},
    }
    scenario = load_scenario(document)
    hosts = product(product("ABC", repeat=3), repeat=2)
    least = min(
        evaluation.objective
        for both in hosts
        for placements in [dict(zip("ab", map(along_the_line, scenario.chains, both), strict=True))]
        if not (evaluation := evaluate(scenario, placements)).violations
    )
    occupancy, options = Occupancy(scenario.network), SolverOptions(10**6)
    return new_task(occupancy, scenario.objective, scenario.chains, "auto", options), least


def along_the_line(chain, hosts):
    stops = pairwise((chain.source, *hosts, chain.destination))
    paths = (nx.shortest_path(nx.path_graph("ABC"), *ends) for ends in stops)
    return Placement(hosts, tuple(map(tuple, paths)))


@pytest.mark.parametrize("tabled_nodes", [3, 0])
def test_the_bound_on_runs_of_functions_reaches_the_optimum(monkeypatch, tabled_nodes):
    monkeypatch.setattr(relaxed_batch, "_MOST_TABLED_NODES", tabled_nodes)
    for seed in range(8):
        task, least = long_chains(seed)
        search = bound.LowerBound(task)
        search.improve(task, 2, 1.02 * least, 400)
        assert 0.998 * least <= search.value <= least * (1 + 1e-9), seed


def test_annealing_finds_the_optimum_from_a_poor_start():
    for seed in range(8):
        task, least = long_chains(seed)
        start = {chain.name: along_the_line(chain, ("A", "C", "B")) for chain in task.chains}
        found = Annealer(task, task.generator()).run(start, 100_000, 0.5)
        assert len(found) == 2
        assert task.added_objective(found) == pytest.approx(least), seed


def test_no_placement_admits_more_than_the_capacities_allow():
    proven = 0
    for seed in SEEDS:
        task, most, _ = crowded(seed)
        allowed = Capacity(task).most_admitted(())
        assert allowed >= most, seed
        proven += allowed == most < 3
    assert proven >= 3


def one_server(server, functions, alpha=0.5, **network):
    request = {"source": "A", "destination": "A", "bandwidth_mbps": 6}
    return load_scenario(
        {
            "network": {"nodes": [{"name": "A", "server": server}], **network},
            "chains": [
                request | {"name": f"c{n}", "functions": [f]} for n, f in enumerate(functions)
            ],
            "objective": {"alpha": alpha, "cost_scale": 1, "latency_scale_ms": 1},
        }
    )


@pytest.mark.parametrize(
    ("server", "alpha", "most"),
    [({}, 0.5, 2), ({}, 1, 3), ({"memory_gb": 1.5}, 1, 1)],
)
def test_the_result_says_how_many_chains_could_be_admitted(monkeypatch, server, alpha, most):
    monkeypatch.setattr(improvement, "_SMALL", -1)
    function = {"type": "f", "cpu": 2, "memory_gb": 1, "work_ms": 1}
    result = place(one_server({"cpu": 6} | server, [function] * 5, alpha), iterations=1)
    assert len(result.placements) == result.most_admitted == most
    assert result.document()["most_admitted"] == most


def test_the_bound_pays_for_whole_instances(monkeypatch):
    monkeypatch.setattr(improvement, "_SMALL", -1)
    shared = [{"type": "f", "cpu": 1, "capacity_mbps": 10, "license_price": 100}]
    scenario = one_server({"cpu": 9, "cpu_price": 0}, ["f", "f"], 1, shared_instances=shared)
    result = place(scenario, iterations=4)
    assert result.lower_bound == pytest.approx(result.evaluation.objective, rel=0.01)


@cache
def geant():
    return load_scenario(generate("khoshkholghi", chains=5, functions=4))


def test_the_number_of_threads_does_not_change_the_answer(monkeypatch):
    monkeypatch.setattr(improvement, "_MOST_MOVES", 300)
    monkeypatch.setattr(improvement, "_BOUND_ROUNDS", 10)
    monkeypatch.setattr(improvement, "_REBUILDS_ALONE", 2)
    monkeypatch.setattr(improvement, "_REBUILDS", 2)
    scenario, run, used = load_scenario(generate("khoshkholghi")), Annealer.run, set()
    monkeypatch.setattr(Annealer, "run", lambda *a: used.add(threading.get_ident()) or run(*a))
    one = place(scenario, iterations=10, time_limit_s=600, threads=1)
    assert used == {threading.get_ident()}
    for count in (2, 5):
        several = place(scenario, iterations=10, time_limit_s=600, threads=count)
        assert several.document() == one.document()
    assert len(used) > 1


def test_a_fault_in_one_thread_ends_the_others():
    told = threading.Event()
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side([lambda: told.wait(60), lambda: 1 / 0], 2, told.set)
    assert told.is_set()


def test_a_worker_and_eventlet_keep_to_one_thread(monkeypatch):
    assert threads.thread_count(None) == threads.core_count()
    assert list(run_jobs(threads.thread_count, [None], 1)) == [(0, 1)]
    patcher = SimpleNamespace(is_monkey_patched=lambda name: True)
    monkeypatch.setitem(sys.modules, "eventlet.patcher", patcher)
    assert threads.thread_count(4) == 1


@pytest.mark.parametrize("count", [1, 3])
def test_auto_stops_at_the_gap(count):
    result = place(geant(), gap=0.1, time_limit_s=10**6, threads=count)
    assert (result.status, len(result.placements)) == ("feasible", 5)
    assert 0 < result.gap <= 0.1


def test_exact_stops_at_the_gap():
    scenario = load_scenario(generate("khoshkholghi", chains=1, functions=30))
    result = place(scenario, "exact", gap=0.3, time_limit_s=10**6)
    assert 0 < result.gap <= 0.3


@pytest.mark.parametrize("solver", ["milp", "benders"])
def test_the_integer_programs_stop_at_the_gap(solver):
    scenario = load_scenario(generate("khoshkholghi", chains=1, functions=5))
    result = place(scenario, solver, gap=0.5, time_limit_s=10**6)
    assert 0 < result.gap <= 0.5
    assert result.lower_bound <= place(scenario).evaluation.objective


@pytest.mark.parametrize(
    "given", [{"gap": 1}, {"gap": -0.1}, {"gap": float("nan")}, {"threads": 0}, {"threads": 1.5}]
)
def test_a_bad_gap_or_number_of_threads_is_refused(given):
    with pytest.raises(InputError, match=f"{next(iter(given))}: should be"):
        place(geant(), **given)
