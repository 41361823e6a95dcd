import random
from array import array
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from emulation.cables import QueueCounts
from emulation.machine import BackEnds
from emulation.probing.traffic import Offer, Stream
from placement.experiments.estimates import correlated_mean
from placement.model.result import load_placements
from sfclab import InputError, InputWarning, RefusedError, load_scenario, measure, place
from sfclab.client import ApiError
from sfclab.measuring.loaded import layers, least_dilation
from sfclab.measuring.losses import by_chance, lost_on_links
from sfclab.measuring.plan import check_plan, plan_for, warn_of_unreserved_work
from sfclab.measuring.validity import machine_faults
from sfclab.testbed.handle import _translating_errors
from tests.samples import chain, on, ring, write

OFFER = Offer(dilation=1, window_s=10, gave_up=False, sent_late_ms=0.01, socket_drops=0)


def test_the_interval_covers_the_mean_of_a_busy_queue_where_a_plain_one_does_not():
    rng, covered, plainly = np.random.default_rng(1), 0, 0
    for _ in range(200):
        walk = np.cumsum(1 - rng.exponential(1 / 0.8, 20_000))  # Lindley's, for M/D/1 at 80%
        stays = 1 + walk - np.minimum.accumulate(np.minimum(walk, 0))
        estimate = correlated_mean(stays)
        covered += estimate.low <= 3 <= estimate.high
        plainly += abs(estimate.mean - 3) <= 1.96 * stays.std() / len(stays) ** 0.5
    assert 180 <= covered <= 198
    assert plainly < 60
    assert (correlated_mean([]).mean, correlated_mean([1, 2]).low) == (None, None)


def test_layers_add_up_to_each_segment():
    rng = random.Random(1)
    for _ in range(200):
        rates = [rng.randint(1, 4) for _ in range(rng.randint(1, 7))]
        parts = list(layers(rates))
        assert parts[0] == (min(rates), 0, len(rates))
        assert all(mbps > 0 for mbps, _, _ in parts)
        assert rates == [sum(m for m, a, b in parts if a <= i < b) for i in range(len(rates))]


def test_the_dilation_is_1_while_the_machine_keeps_up_and_less_where_overhead_is_negligible():
    assert least_dilation(0.5, 0.1, cores=2) == 1
    assert least_dilation(6.1, 0.5, cores=2) == 11
    assert least_dilation(600, 10, cores=2) == 1000
    assert least_dilation(600, 0.1, cores=2) == 400
    assert least_dilation(0.9, 0.1, cores=2, on_trunk=True) == 1
    assert least_dilation(90, 10, cores=16, on_trunk=True) == 100


def faults(offer=OFFER, in_netem=False, **changes):
    stream = Stream(None, 100, sent=1000, latencies_ms=array("d", [10] * 1000))
    stream = replace(stream, **{"held_ms": 9500} | changes)
    found = machine_faults(offer, {"web": [stream]}, {"web": 0.4}, in_netem=in_netem)
    return [fault.partition(":")[0] for fault in found]


def test_each_sign_of_a_slow_machine_makes_a_run_invalid():
    assert faults() == []
    assert faults(replace(OFFER, gave_up=True)) == ["generator shortfall"]
    assert faults(replace(OFFER, sent_late_ms=1)) == ["generator shortfall"]
    assert faults(late_ms=1000) == ["late timers"]
    assert faults(held_ms=8000) == ["waiting for the machine"]
    assert faults(replace(OFFER, socket_drops=1)) == ["socket drops"]
    assert faults(losses=Counter({("switch", ()): 5})) == ["socket drops"]


def test_what_the_emulated_network_does_leaves_a_run_valid():
    assert faults(losses=Counter({("dropped", ()): 500, ("function", ()): 500})) == []
    dropping = replace(OFFER, queues=QueueCounts({"link A -> B": 5}, {}))
    assert faults(dropping, in_netem=True, held_ms=0, losses=Counter({("switch", ()): 5})) == []


def test_declared_loss_accounts_only_for_what_a_link_took_or_chance_allows():
    fates = {"lost": 7, "switch": 120, "function": 3}
    assert lost_on_links(fates, 1000, 0.1, in_netem=False) == 7
    assert lost_on_links(fates, 1000, 0.1, in_netem=True) == 120
    assert [by_chance(lost, 1000, 0.1) for lost in (0, 140, 160, 1000)] == [0, 140, 100, 100]
    assert (by_chance(1, 1000, 0), by_chance(5, 5, 1)) == (0, 5)
    assert faults(in_netem=True, held_ms=0, losses=Counter({("switch", ()): 5}), on_links=5) == []


@pytest.mark.parametrize(
    ("network", "arguments", "said"),
    [
        ({}, {"load": "full"}, "idle or declared"),
        ({}, {"dilation": 2}, "goes with --load declared"),
        ({}, {"load": "declared", "dilation": float("nan")}, "from 1"),
        ({}, {"duration_s": 0}, "above 0"),
        ({"packet_bytes": 64}, {"load": "declared"}, "70 bytes"),
        ({}, {"links": "tc"}, "userspace or netem"),
        ({}, {"datapath": "dpdk"}, "userspace or kernel"),
        ({}, {"datapath": "xdp", "links": "netem"}, "no interfaces for netem"),
        ({"packet_bytes": 9000}, {"datapath": "xdp"}, "up to 1,614 bytes"),
        ({"duplex": "shared"}, {"links": "netem"}, "cannot share"),
        ({}, {"placed": {"wb": None}}, 'did you mean "web"'),
    ],
)
def test_bad_input_is_refused_before_anything_starts(network, arguments, said):
    with pytest.raises(InputError, match=said):
        measure(load_scenario(ring(**network) | {"chains": [chain()]}), **arguments)


def test_netem_refuses_traffic_that_grows_on_its_way():
    scenario = load_scenario(ring() | {"chains": [chain(bandwidth_mbps=[1, 2, 2])]})
    check_plan(plan_for("declared"), scenario.network, scenario.chains, BackEnds())
    with pytest.raises(InputError, match="grows"):
        check_plan(plan_for("declared"), scenario.network, scenario.chains, BackEnds("netem"))


def test_work_that_does_not_fit_the_cores_reserved_is_warned_of():
    functions = ["nat", on("B", cpu=2, work_ms=1)]
    scenario = load_scenario(ring() | {"chains": [chain(functions=functions, symmetric=True)]})
    with pytest.warns(InputWarning, match=r"them: web/monitor uses 12\.5 of 2$"):
        warn_of_unreserved_work(scenario.network, scenario.chains)


def test_a_result_reads_back_as_its_placements(tmp_path):
    result = place(load_scenario(ring() | {"chains": [chain(), chain("no", max_latency_ms=1)]}))
    assert load_placements(write(tmp_path / "a.json", result.document())) == result.placements
    with pytest.raises(InputError, match=r"chains\[0\].nodes"):
        load_placements(write(tmp_path / "b.json", ring() | {"chains": [chain()]}))
    with pytest.raises(InputError, match="place --json"):
        load_placements(write(tmp_path / "c.json", [1]))


@pytest.mark.parametrize(
    ("status", "kind"),
    [(409, RefusedError), (502, RefusedError), (422, InputError), (500, ApiError), (507, ApiError)],
)
def test_a_script_does_not_take_the_controller_s_own_fault_for_a_refusal(status, kind):
    with pytest.raises(kind, match="the cause"), _translating_errors():
        raise ApiError({"status": status, "detail": "the cause"})
