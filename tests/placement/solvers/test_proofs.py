"""Every bound and every claim of optimality, held to brute force on scenarios with all features."""

import math
import os
import random
from collections import Counter
from functools import cache
from typing import NamedTuple

import pytest

from placement.admission import conclude, new_task, propose
from placement.model.chain import Placement
from placement.model.occupancy import Occupancy
from placement.model.refusal import Refusal
from placement.solvers import SOLVERS
from placement.solvers.auto import bound, core_prices, improvement
from placement.solvers.exact import search
from placement.solvers.interface import Answer, SolverOptions
from sfclab import Scenario, load_scenario
from tests.placement import reference

# For a longer run, set SFCLAB_SEEDS to a range such as 1000:5000.
SEEDS = range(*map(int, os.environ.get("SFCLAB_SEEDS", "0:120").split(":")))
PROVERS = ["auto", "exact", "milp", "benders", "exhaustive"]
MOST_COMBINATIONS = 400


class Case(NamedTuple):
    document: dict
    scenario: Scenario
    admitted: dict
    closed: frozenset
    least: dict  # the whole objective, by how many more chains are admitted

    @property
    def chains(self):
        return tuple(chain for chain in self.scenario.chains if chain.name not in self.admitted)

    def suits(self, solver):
        found, network = SOLVERS.find(solver), self.scenario.network
        several = any(c.source == "*" or isinstance(c.source, tuple) for c in self.chains)
        shared = any(chain.shared_types(network) for chain in self.chains)
        return not (
            (len(self.chains) > 1 and not found.joint)
            or (several and not found.several_sources)
            or (shared and solver in ("exact", "benders"))
        )

    def task(self, solver, **options):
        occupancy = Occupancy(self.scenario.network)
        for chain in self.scenario.chains:
            if chain.name in self.admitted:
                nodes, *paths = self.admitted[chain.name]
                occupancy.add(chain, Placement(nodes, *(tuple(map(tuple, p)) for p in paths)))
        occupancy.closed_links = self.closed
        chosen = SolverOptions(60, **options)
        return new_task(occupancy, self.scenario.objective, self.chains, solver, chosen)


def draw(rng):
    """A scenario, the chains in it that are already admitted, and the links that are closed."""
    waiting, before = rng.choice([1, 1, 1, 1, 1, 2, 2, 3]), rng.choice([0, 1])
    sizes = (rng.choice([3, 4]), 1, 3) if waiting == 1 else (3, 1, 2)
    document = reference.with_asgari(rng, reference.random_scenario(rng, *sizes, before + waiting))
    if rng.random() < 0.4:
        document = reference.with_hosts(rng, document, several=0.4)
    if rng.random() < 0.3:
        document = reference.with_appliances(rng, document)
    if rng.random() < 0.85:
        document = reference.with_wide_figures(rng, document)
    admitted = {}
    for chain in document["chains"][:before]:
        options = list(reference.choices(document, chain))
        for option in rng.sample(options, min(len(options), 20)):
            if reference.score(document, {chain["name"]: option}) is not None:
                admitted = {chain["name"]: option}
                break
    links = range(len(document["network"]["links"]))
    return document, admitted, frozenset(link for link in links if rng.random() < 0.12)


@cache
def case(seed):
    """The first that is small enough to enumerate. Few are kept in which nothing fits."""
    rng = random.Random(seed)
    while True:
        document, admitted, closed = draw(rng)
        waiting = [chain for chain in document["chains"] if chain["name"] not in admitted]
        counts = (len(list(reference.choices(document, chain, closed))) for chain in waiting)
        if math.prod(count + 1 for count in counts) <= MOST_COMBINATIONS:
            least = dict(reference.least_by_count(document, admitted, closed))
            if max(least) or rng.random() < 0.2:
                return Case(document, load_scenario(document), admitted, closed, least)


def judge(seed, solver, **options):
    """Fail if the answer breaks a constraint or claims too much. Returns what it claims."""
    _, _, admitted, closed, least = given = case(seed)
    task = given.task(solver, seed=seed, **options)
    if len(task.chains) > 1:
        answer = propose(solver, task)
    elif isinstance(outcome := conclude(solver, task), Refusal):
        assert not max(least) or outcome.constraint == "solver", (seed, outcome)
        return "missed" if max(least) else "refused"
    else:
        answer = Answer({task.chain.name: outcome.placement}, outcome.lower_bound, outcome.optimal)

    placed = {name: (p.nodes, p.segments, p.branches) for name, p in answer.placements.items()}
    value = reference.score(given.document, admitted | placed)
    assert value is not None, seed
    assert answer.most_admitted is None or answer.most_admitted >= max(least), seed
    if not placed:
        assert not (answer.optimal and max(least)), seed
        return "missed" if max(least) else "refused"
    best, before = least[len(placed)], least[0]
    slack = 2e-6 * abs(best - before) + 1e-12 * max(best, before)
    assert value >= best - slack, (seed, closed)
    if answer.lower_bound is not None:
        assert answer.lower_bound <= best - before + slack, seed
    if answer.optimal:
        assert len(placed) == max(least), seed
        assert value <= best + slack, seed
        return "optimal"
    return "feasible" if answer.lower_bound is None else "bounded"


def claims(solver, only=lambda case: True, **options):
    seeds = (seed for seed in SEEDS if case(seed).suits(solver) and only(case(seed)))
    return Counter(judge(seed, solver, **options) for seed in seeds)


def is_batch(case):
    return len(case.chains) > 1


@pytest.mark.parametrize("solver", PROVERS)
def test_a_proof_is_true_and_nearly_always_found(solver):
    seen = claims(solver, iterations={"auto": 3, "benders": 300}.get(solver))
    assert seen["optimal"] > 15
    assert seen["optimal"] + seen["refused"] >= 0.95 * seen.total()


@pytest.mark.parametrize("solver", sorted(set(SOLVERS.names()) - set(PROVERS)))
def test_a_heuristic_gives_a_valid_answer_and_claims_nothing(solver):
    seen = claims(solver, iterations=2)
    assert seen["feasible"] > 15
    assert set(seen) <= {"feasible", "refused", "missed"}


def test_the_bound_of_benders_holds_after_one_round():
    assert claims("benders", iterations=1, settings={"branching": False})["bounded"] > 3


def test_the_bound_of_milp_holds_at_the_root_and_with_no_start():
    seen = claims("milp", iterations=1, settings={"start": "none"})
    assert seen["optimal"] + seen["bounded"] > 50


@pytest.mark.parametrize("iterations", [1, 3])
def test_the_bound_of_exact_holds_when_it_is_cut_short(monkeypatch, iterations):
    monkeypatch.setattr(search, "_SWEEPS_PER_SEARCH", 0.01)
    assert claims("exact", iterations=iterations)["bounded"] > 3


@pytest.mark.parametrize("large", [False, True])
def test_the_bound_of_a_batch_holds_without_the_integer_program(monkeypatch, large):
    monkeypatch.setattr(improvement, "_SMALL", -1)
    if large:
        monkeypatch.setattr(bound, "_MOST_MULTIPLIERS", 0)
        monkeypatch.setattr(improvement, "_BOUND_ROUNDS", 8)
        monkeypatch.setattr(core_prices, "_STEPS", 10)
    seen = claims("auto", is_batch, iterations=1)
    assert seen["bounded"] > 10
    assert seen["optimal"] > 0
