"""Hosts h1 to h4 are at A to D. The usual chain goes from A to C, by B unless that is closed."""

import contextlib
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from controller_app.discovery.lldp import is_lldp
from controller_app.intent import planner
from controller_app.intent.planner import AdmissionError
from controller_app.intent.store import Store
from controller_app.openflow.rules import Stage
from controller_app.operation import repairs as repairs_module
from controller_app.steering.allocation import QUARANTINE_S
from controller_app.steering.health import SILENT, LinkFault
from placement import relocation
from tests.controller_app.fakes import FakeNetwork
from tests.samples import chain, ids, on, ring

EITHER = {"type": "firewall", "allowed_nodes": ["B", "D"]}


def carried(net, name="web"):
    journey, row = net.send("h1", "h3"), net.row(name)
    return (row["state"], journey.host, journey.instances) == ("active", "h3", ids(row))


def repairs(net, cause):
    return net.controller.metrics.registry.get_sample_value(
        "sfclab_repairs_total", {"cause": cause}
    )


def test_a_cut_link_is_routed_round_and_the_instances_stay(net):
    before = net.submit(chain(functions=[EITHER, EITHER], symmetric=True))
    assert before["nodes"] == ["B", "B"]
    net.set_link("A", "B", up=False)
    assert carried(net)
    assert (ids(net.row()), net.row()["segments"][0]) == (ids(before), ["A", "D", "C", "B"])
    assert net.send("h3", "h1").instances == ids(before)[::-1]
    assert net.send("h2", "h1").switches == ["B", "C", "D", "A"]
    (link,) = (each for each in net.controller.view.network()["links"] if each["state"] == "down")
    assert (link["a"], link["b"], link["reason"]) == ("A", "B", "port 2 of A is down")
    assert repairs(net, "link") == 1
    assert net.submit(chain("new", [], source="B", destination="A"))["segments"] == [list("BCDA")]
    net.set_link("A", "B", up=True)
    assert net.send("h1", "h2").switches == ["A", "B"]


def test_only_the_functions_that_must_move_do(net):
    before = net.submit(chain(functions=[EITHER, {"type": "ids", "allowed_nodes": ["C", "D"]}]))
    assert before["nodes"] == ["B", "C"]
    net.set_link("A", "B", up=False)
    net.set_link("B", "C", up=False)
    assert carried(net)
    assert (net.row()["nodes"], ids(net.row())[1]) == (["D", "C"], ids(before)[1])
    assert set(net.driver.instances) == set(ids(net.row()))


def test_a_function_moves_if_its_chain_would_otherwise_be_late(net):
    before = net.submit(chain(functions=[EITHER], max_latency_ms=10))
    net.set_link("A", "B", up=False)
    assert (before["nodes"], net.row()["nodes"], carried(net)) == (["B"], ["D"], True)


def test_a_chain_that_cannot_be_placed_is_down_and_dropped_and_comes_back(net):
    before = net.submit(chain(max_latency_ms=7))
    net.set_link("A", "B", up=False)
    row = net.row()
    assert (row["state"], net.send("h1", "h3").switches) == ("down", ["A"])
    assert "link A - B is down: port 2 of A is down; no other place: latency" in row["reason"]
    with pytest.raises(AdmissionError, match=r"out of service: link A - B"):
        net.submit(chain("new", max_latency_ms=7, priority=1))
    net.set_link("A", "B", up=True)
    assert (carried(net), ids(net.row())) == (True, ids(before))


def test_a_solver_s_fault_on_one_chain_does_not_hold_up_the_others(net, monkeypatch):
    def relocate(occupancy, objective, request, *more):
        return 1 / 0 if request.name == "odd" else working(occupancy, objective, request, *more)

    working = planner.relocate
    monkeypatch.setattr(planner, "relocate", relocate)
    net.submit(chain("odd", match={"protocol": "udp"}, priority=1))
    net.submit(chain())
    net.set_link("A", "B", up=False)
    assert (net.row("odd")["state"], carried(net)) == ("down", True)


def test_chains_with_one_broken_segment_share_a_solve_but_never_overfill_its_path(monkeypatch):
    document = ring()
    document["network"]["links"] += [
        {"a": "A", "b": "C", "delay_ms": 1, "bandwidth_mbps": 10_000},
    ]
    net, solves = FakeNetwork(document), []
    for port in range(1, 61):
        bound = {"max_latency_ms": 4} if port == 2 else {}
        match = {"protocol": "udp", "dst_port": port}
        net.submit(chain(f"c{port}", [], bandwidth_mbps=20, match=match, **bound))
    admit = relocation.admit
    monkeypatch.setattr(relocation, "admit", lambda *args: solves.append(1) or admit(*args))
    net.set_link("A", "C", up=False)
    rows = net.controller.view.rows()
    assert [row["name"] for row in rows if row["state"] != "active"] == ["c2"]
    routes = Counter("".join(row["segments"][0]) for row in rows)
    assert 40 < routes["ABC"] < 50
    assert routes["ABC"] + routes["ADC"] == 59
    assert len(solves) < 40


def test_old_rules_are_removed_only_once_the_last_batch_is_mended(net, monkeypatch):
    monkeypatch.setattr(repairs_module, "_BATCH_S", 0)
    for port in (1, 2, 3):
        net.submit(chain(f"c{port}", [], match={"protocol": "udp", "dst_port": port}))
    hops = {key for key, rule in net.tables["B"].items() if rule.priority == 500}
    mended_at_removal = set()

    def note():
        if not hops <= net.tables["B"].keys():
            mended_at_removal.add(net.controller.view.count("active"))

    net.on_flow_mod = note
    net.set_link("A", "B", up=False)
    assert (mended_at_removal, len(hops), hops & net.tables["B"].keys()) == ({3}, 3, set())


def test_a_down_chain_takes_capacity_that_is_given_back(net):
    net.submit(chain(functions=[], bandwidth_mbps=600))
    net.submit(chain("other", [], destination="D", bandwidth_mbps=600))
    net.set_link("A", "B", up=False)
    assert net.row()["state"] == "down"
    net.controller.delete("other")
    net.controller.reconcile()
    assert carried(net)


def test_a_switch_gets_a_grace_and_is_then_routed_round(net):
    before = net.submit(chain(functions=[EITHER]))
    net.halt("B")
    net.wait(4)
    assert (net.row()["state"], ids(net.row())) == ("pending", ids(before))
    net.wait(1)
    assert (carried(net), net.row()["nodes"], repairs(net, "switch")) == (True, ["D"], 1)
    assert net.send("h3", "h1").switches == ["C", "D", "A"]
    assert net.send("h1", "h2").switches == ["A", "B"]
    assert net.submit(chain("waits", [on("B")], priority=1))["state"] == "pending"
    net.connect("B")
    assert carried(net, "waits")
    assert set(net.driver.instances) == {*ids(net.row()), *ids(net.row("waits"))}


def test_a_chain_that_needs_a_lost_switch_is_down_until_it_returns(net):
    net.submit(chain(functions=[on("B")]))
    net.submit(chain("local", [], source="B", destination="B"))
    net.halt("B")
    net.wait(6)
    assert [net.row(name)["state"] for name in ("web", "local")] == ["down", "down"]
    assert net.send("h1", "h3").switches == ["A"]
    net.connect("B")
    assert carried(net)


def test_a_controller_that_is_cut_off_changes_nothing_when_it_is_back(net):
    net.submit(chain(functions=[EITHER]))
    before = net.snapshot()
    for switch in net.switches.values():
        switch.close()
    net.wait(60)
    net.on_flow_mod = lambda: pytest.fail("a rule was changed")
    for node in "ACDB":
        net.connect(node)
        net.wait(7)
    assert net.snapshot() == before


def test_a_switch_that_never_connects_is_routed_round_in_the_end():
    net = FakeNetwork(ring(), connect=False)
    net.submit(chain(functions=[EITHER]))
    net.connect(*"ACD")
    net.wait(14)
    assert net.row()["state"] == "pending"
    net.wait(1)
    assert carried(net)


def test_the_functions_of_a_silent_agent_stay_until_their_ports_go(net):
    """A12."""
    before = net.submit(chain(functions=[EITHER]))
    net.driver.silent_nodes.add("B")
    net.wait(60)
    assert (carried(net), ids(net.row())) == (True, ids(before))
    assert net.row()["warnings"] == [
        "its functions on B cannot be watched or restarted: the agent does not answer"
    ]
    net.set_link("A", "B", up=False)
    assert (carried(net), ids(net.row())) == (True, ids(before))
    net.driver.instances.clear()
    net.wait(1)
    assert (carried(net), net.row()["nodes"], repairs(net, "agent")) == (True, ["D"], 1)
    assert net.controller.view.network()["nodes"][1]["server"]["state"] == "down"
    with pytest.raises(AdmissionError, match="out of service: link A - B, server B"):
        net.submit(chain("new", [on("B")], priority=1))
    net.driver.silent_nodes.clear()
    net.wait(1)
    assert set(net.driver.instances) == set(ids(net.row()))


def test_agents_are_asked_at_once_so_that_frozen_ones_cost_one_wait():
    net = FakeNetwork(ring(), connect=False)
    together, report = threading.Barrier(4, timeout=10), net.driver.report
    net.driver.report = lambda node: (together.wait(), report(node))[1]
    net.connect(*"ABCD")
    assert net.submit(chain())["state"] == "active"


def test_what_a_silent_agent_could_not_stop_is_stopped_when_it_is_back(net):
    net.submit(chain(functions=[on("B")]))
    net.driver.silent_nodes.add("B")
    net.wait(3)
    net.controller.delete("web")
    assert net.driver.instances
    net.driver.silent_nodes.clear()
    net.wait(1)
    assert not net.driver.instances


@pytest.mark.parametrize("can_restart", [True, False])
def test_a_dead_function_is_started_again_there_or_elsewhere(net, can_restart):
    before = net.submit(chain(functions=[EITHER, on("B")]))
    del net.driver.instances[ids(before)[0]]
    if not can_restart:
        net.driver.broken_nodes.add("B")
    net.wait(1)
    assert carried(net)
    assert net.row()["nodes"] == (["B", "B"] if can_restart else ["D", "B"])
    assert ids(net.row())[1] == ids(before)[1]


@pytest.mark.parametrize("damage", ["cleared", "one rule gone", "one rule changed"])
def test_a_damaged_table_is_repaired_and_no_packet_slips_through(net, damage):
    net.submit(chain())
    before, table = net.snapshot(), net.tables["A"]
    key = next(key for key, rule in table.items() if rule.stage == Stage.CLASSIFIER)
    if damage == "one rule changed":
        cookie, table[key] = table[key].cookie, replace(table[key], actions=(("goto", 1),))
        vars(table[key])["cookie"] = cookie
        net.controller._reconciler.tables.audit("A", lambda: None)
    else:
        for gone in list(table) if damage == "cleared" else [key]:
            net.controller.rule_removed("A", table.pop(gone).cookie)
    seen = set()
    net.on_flow_mod = lambda: seen.add((net.send("h1", "h3").host, *net.send("h1", "h3").types))
    net.controller.reconcile()
    assert seen <= {(None,), ("h3", "firewall", "monitor")}
    assert (net.snapshot(), repairs(net, "table")) == (before, 1)


def test_lldp_finds_a_link_that_fails_in_silence_and_a_restart_remembers_it(tmp_path):
    net = FakeNetwork(ring(), tmp_path / "state.db")
    net.submit(chain(functions=[]))
    net.wait(1)
    assert net.controller.wiring_report()["differences"] == []
    one_way = net.cables.pop(("A", 2))
    net.wait(5)
    assert net.row()["segments"] == [list("ABC")]
    net.wait(1)
    assert (carried(net), net.row()["segments"]) == (True, [list("ADC")])
    assert net.controller.wiring_report()["differences"] == [
        "LLDP from port 2 of A does not reach port 2 of B"
    ]
    before = net.snapshot()
    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    net.on_flow_mod = lambda: pytest.fail("a restart sent a flow-mod")
    for node in "DCBA":
        net.connect(node)
    net.wait(1)
    assert net.snapshot() == before
    net.on_flow_mod, net.cables["A", 2] = lambda: None, one_way
    net.wait(1)
    assert net.send("h1", "h2").switches == ["A", "B"]


def test_a_silent_link_is_stored_as_format_2_has_it_whatever_its_wording(tmp_path):
    network, path = FakeNetwork(ring(), connect=False).network, tmp_path / "state.db"
    with contextlib.closing(Store(path)) as store:
        store.note_down_links(network, {0: LinkFault("reworded", silent=True), 1: LinkFault("cut")})
    with contextlib.closing(Store(path)) as store:
        assert store.facts.down_links[0] == ("A", "B", "LLDP no longer crosses it")
        assert store.down_links(network) == {0: SILENT, 1: LinkFault("cut")}


def test_lldp_waits_longer_on_a_link_that_is_declared_to_lose_frames():
    document = ring()
    document["network"]["links"][0]["loss"] = 0.3
    net = FakeNetwork(document)
    net.submit(chain(functions=[]))
    net.wait(1)
    comparison = net.controller.comparison
    assert comparison.is_calm(net.switches)
    del net.cables["A", 2]
    net.wait(1)
    assert not comparison.is_calm(net.switches)
    net.wait(17)
    assert net.row()["segments"] == [list("ABC")]
    net.wait(1)
    assert net.row()["segments"] == [list("ADC")]


def test_swapped_cables_are_reported_and_not_used(net):
    net.submit(chain(functions=[]))
    for a, b in ((("A", 2), ("D", 3)), (("A", 3), ("B", 2))):
        net.cables |= {a: b, b: a}
    net.wait(1)
    assert net.controller.node_of(0x99) is None
    assert net.controller.wiring_report()["differences"] == [
        "datapath 0x0000000000000099 has connected, and is not in the file",
        "port 2 of A is cabled to port 3 of D, where the file has the link to B and the link to A",
        "port 3 of A is cabled to port 2 of B, where the file has the link to D and the link to A",
    ]
    assert (net.row()["state"], net.send("h1", "h3").switches) == ("down", ["A"])


def test_a_forged_or_replayed_lldp_frame_is_ignored(net):
    frames = []
    net.switches["A"].send = lambda port, frame: frames.append(frame)
    net.wait(1)
    frames = [frame for frame in frames if is_lldp(frame)]
    net.controller.packet_in("B", 2, frames[2])
    for frame in (frames[2], frames[3][:-6] + b"ffff" + bytes(2), frames[3][:14]):
        net.controller.packet_in("C", 1, frame)
    assert net.controller.wiring_report()["differences"] == [
        "LLDP from port 3 of A has not reached port 3 of D yet"
    ]


def test_a_failure_is_repaired_during_a_solve_which_then_avoids_it(net, stall_solves):
    net.submit(chain())
    solving, release = stall_solves()
    with ThreadPoolExecutor() as pool:
        adding = pool.submit(net.submit, chain("new", [], destination="B"))
        assert solving.wait(30)
        net.set_link("A", "B", up=False)
        assert carried(net)
        release.set()
        assert adding.result()["segments"] == [list("ADCB")]


def test_a_returning_switch_s_old_rules_never_lead_into_another_chain(net):
    def web(functions):
        return chain(functions=functions, match={"protocol": "tcp", "dst_port": 80})

    net.submit(web([on("B", "firewall")]))
    net.switches["A"].close()
    net.submit(web([on("D", "firewall")]), replace=True)
    net.now += QUARANTINE_S
    net.submit(chain("open", [], match={"protocol": "udp"}))
    assert net.controller.view.deployment("open").tags[0] == 1  # as A's old classifier has it
    seen = set()
    net.on_flow_mod = lambda: seen.add((net.send("h1", "h3").host, *net.send("h1", "h3").types))
    net.connect("A")
    assert {each for each in seen if each[0]} == {("h3", "firewall")}
