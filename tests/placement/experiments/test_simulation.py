import math
import random
from dataclasses import replace

import pytest

from placement.experiments.estimates import BATCHES, BatchMeans
from sfclab import InputError, generate, load_scenario, simulate
from tests.samples import chain, on, ring


def five_slots():
    """The server holds five chains, so this is Erlang's loss system."""
    document = ring() | {"chains": [chain(functions=[on("B", cpu=6, license_price=7)])]}
    return load_scenario(document)


@pytest.mark.parametrize("lifetime", [2, (1, 3)])
def test_acceptance_is_erlang_s_whatever_the_shape_of_the_lifetimes(lifetime):
    terms = [4**count / math.factorial(count) for count in range(6)]
    accepted = 1 - terms[-1] / sum(terms)
    run = simulate(five_slots(), "csph", requests=6000, rate=2, lifetime=lifetime)
    assert run.acceptance_ratio.low < accepted < run.acceptance_ratio.high
    assert run.acceptance_ratio.high - run.acceptance_ratio.low < 0.05
    assert run.active_chains.mean == pytest.approx(4 * accepted, rel=0.04)
    assert run.accepted == round(6000 * run.acceptance_ratio.mean)
    assert (run.cost.mean, run.path_length.mean, run.warm_up) == (7, 2, 20)


def test_the_warm_up_fills_the_network_and_does_not_count():
    def accepted(warm_up):
        return simulate(five_slots(), requests=8, warm_up_requests=warm_up, lifetime=1e9).accepted

    assert [accepted(warm_up) for warm_up in (0, 3, 5)] == [5, 2, 0]


def test_a_seed_gives_every_solver_the_same_requests():
    scenario = load_scenario(generate("ikhelef-kmsph", chains=0, functions=3))

    def run(solver, seed=3):
        ended = simulate(scenario, solver, requests=150, rate=4, seed=seed, iterations=3)
        return replace(ended, solver="", time_ms=None)

    assert run("random") == run("random") != run("random", seed=4)
    assert run("exact").cost.mean == pytest.approx(run("exhaustive").cost.mean, rel=0.02)
    assert run("exact").cost.mean < 0.7 * run("random").cost.mean
    roomy = replace(
        five_slots(), chains=(five_slots().chains[0].model_copy(update={"functions": ()}),)
    )
    present = {simulate(roomy, s, requests=100).active_chains.mean for s in ("random", "exact")}
    assert len(present) == 1


def test_shared_instances_are_paid_for_by_the_request_that_starts_them():
    document = ring(
        shared_instances=[{"type": "monitor", "capacity_mbps": 200, "license_price": 8}]
    )
    scenario = load_scenario(document | {"chains": [chain(functions=[on("B")])]})
    run = simulate(scenario, requests=12, warm_up_requests=0, lifetime=1e9)
    assert (run.accepted, run.cost.mean) == (12, 3 * 8 / 12)


def test_an_interval_covers_the_mean_of_correlated_samples():
    rng, covered = random.Random(0), 0
    for _ in range(200):
        means, value = BatchMeans(), 0.0
        for number in range(2000):
            value = 0.9 * value + rng.gauss(0, 1)
            means.add(number * BATCHES // 2000, value)
        covered += means.estimate().low < 0 < means.estimate().high
    assert 180 <= covered <= 198


def test_an_interval_is_not_a_point_when_nothing_was_refused_nor_made_up_from_few_samples():
    run = simulate(five_slots(), requests=100, rate=0.001)
    assert (run.acceptance_ratio.mean, run.acceptance_ratio.high) == (1, pytest.approx(1))
    assert run.acceptance_ratio.low == pytest.approx(0.963, abs=1e-3)
    assert simulate(five_slots(), requests=5).cost.low is None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"requests": 0}, "requests: should be from 1"),
        ({"warm_up_requests": -1}, "warm-up: should be from 0"),
        ({"rate": 0}, "rate: should be greater"),
        ({"rate": math.nan}, "rate: should be"),
        ({"lifetime": (20, 10)}, "lifetime: should have the least first"),
        ({"lifetime": (1, 2, 3)}, "lifetime: should be one figure, or two"),
        ({"lifetime": -1}, "lifetime: should be greater than 0"),
    ],
)
def test_bad_figures_are_named(keys, words):
    with pytest.raises(InputError, match=words):
        simulate(five_slots(), **keys)


def test_there_must_be_something_to_draw_from():
    with pytest.raises(InputError, match=r"give workload\.requests, or some chains"):
        simulate(load_scenario(ring()))
