"""The controller's picture against the network's. Hosts h1 to h4 are at A to D."""

import pytest

from controller_app.intent import instances
from controller_app.intent.planner import AdmissionError
from controller_app.intent.reconciler import DeployError
from controller_app.openflow.roster import SUCCESSION_S
from controller_app.openflow.rules import ARP, IPV4, PLAIN_TABLE, ForeignRule, Stage
from controller_app.steering.following.trace import Packet
from controller_app.steering.health import HOLD_DOWN_S
from tests.controller_app.fakes import FakeNetwork, FakeSwitch
from tests.samples import appliance, chain, dual_stack, ids, on, ring

WEB = {"protocol": "tcp", "dst_port": 80}
NEW_MAC = "02:00:00:00:00:77"


def trace(net, **packet):
    return net.controller.trace(Packet(host="h1", dst="h3", **WEB | packet))


def network_warnings(net):
    return net.controller.wiring_report()["warnings"]


def gauge(net, name, **labels):
    return net.controller.metrics.registry.get_sample_value(f"sfclab_{name}", labels)


@pytest.mark.parametrize("muted", ["A", "B", "AC", "ABCD"])
@pytest.mark.parametrize("seconds", [4, 6, 9, 14, 40])
@pytest.mark.parametrize("watched_before", [0, 3])
def test_losing_the_control_channel_changes_nothing(net, muted, seconds, watched_before):
    """A1."""
    net.submit(chain(functions=[{"type": "firewall", "allowed_nodes": ["B", "D"]}]))
    net.wait(watched_before)
    before = net.snapshot()
    net.on_flow_mod = lambda: pytest.fail("a rule was changed")
    net.muted |= set(muted)
    net.wait(seconds)
    assert not net.controller.faults().links
    net.muted.clear()
    net.connect(*(node for node in muted if not net.switches[node].connected))
    net.wait(8)
    assert net.snapshot() == before


@pytest.mark.parametrize(("muted", "blamed"), [("B", "B does not answer"), ("", "another switch")])
def test_ports_that_never_come_are_blamed_on_the_agent_only_if_the_switch_answers(
    net, monkeypatch, muted, blamed
):
    monkeypatch.setattr(instances, "_PORTS_TIMEOUT_S", 0.05)
    net.down_ports |= {("B", 10_000)}
    net.muted |= set(muted)
    with pytest.raises(DeployError, match=blamed):
        net.submit(chain(functions=[on("B")]))


def test_a_switch_that_dies_while_it_is_out_of_sight_is_routed_round(net):
    net.submit(chain(functions=[]))
    net.muted.add("B")
    net.wait(30)
    assert net.row()["segments"] == [list("ABC")]
    net.halted.add("B")
    net.wait(5)
    assert net.send("h1", "h3").switches == list("ADC")


def test_plain_routes_that_changed_while_a_switch_was_out_of_sight_are_never_missing(net):
    net.set_link("B", "C", up=False)
    net.switches["A"].close()
    net.set_link("B", "C", up=True)
    seen = set()
    net.on_flow_mod = lambda: seen.add("".join(net.send("h1", "h3").switches))
    net.connect("A")
    assert seen <= {"ADC", "ABC"}
    assert net.send("h1", "h3").switches == list("ABC")


def test_a_chain_that_cannot_be_blocked_says_so_until_it_is():
    """A4."""
    net = FakeNetwork(ring(), connect=False)
    net.connect(*"ACD")
    net.switches["A"].refuses = lambda rule: rule.stage == Stage.CLASSIFIER
    net.submit(chain(functions=[on("B", "firewall")]))
    net.connect("B")
    assert (net.row()["state"], net.send("h1", "h3").host) == ("down", "h3")
    assert net.row()["warnings"][0].startswith("ITS TRAFFIC IS NOT BLOCKED")
    assert trace(net)["warnings"]
    net.switches["A"].refuses = lambda rule: False
    net.wait(6)
    assert (net.send("h1", "h3").types, net.row()["warnings"]) == (["firewall"], [])


def test_a_retry_that_a_full_table_half_takes_leaves_the_drops_in_place(net):
    """A full table lets a rule replace another, which is then gone with no message."""
    net.submit(chain(match=WEB | {"dst_port": "80-81"}))
    table = net.tables["A"]
    lost = next(key for key, rule in table.items() if ("tcp_dst", 81) in rule.match)
    net.switches["A"].refuses = lambda rule: (rule.table, rule.priority, rule.match) == lost
    net.controller.rule_removed("A", table.pop(lost).cookie)
    net.controller.reconcile()
    for _ in range(12):
        net.wait(1)
        assert (net.row()["state"], net.send("h1", "h3").host) == ("down", None)
        assert net.row()["warnings"][0].startswith("ITS TRAFFIC IS NOT BLOCKED")


def test_a_refused_request_leaves_no_warning_behind(net):
    net.switches["A"].refuses = lambda rule: True
    with pytest.raises(DeployError, match="the table is full"):
        net.submit(chain())
    assert network_warnings(net) == []


def test_refused_forwarding_rules_are_named_and_tried_again():
    """A5."""
    net = FakeNetwork(ring(), connect=False)
    net.switches["B"] = full = FakeSwitch(net, "B")
    full.refuses = lambda rule: rule.table == PLAIN_TABLE
    net.controller.switch_connected("B", full)
    net.connect(*"ACD")
    row = net.submit(chain())
    net.submit(chain("elsewhere", [], destination="D", match=WEB))
    assert net.send("h3", "h1").host is None
    assert row["warnings"] == [
        "switch B refused a rule that its hosts' packets need: the table is full"
    ]
    assert net.row("elsewhere")["warnings"] == []
    (warning,) = network_warnings(net)
    assert warning.startswith("switch B refused ")
    assert (gauge(net, "network_warnings"), gauge(net, "chain_warnings", chain="web")) == (1, 1)
    full.refuses = lambda rule: False
    net.wait(1)
    assert (net.send("h3", "h1").host, network_warnings(net)) == ("h1", [])


@pytest.mark.parametrize(
    ("node", "table", "priority", "match", "takes"),
    [
        ("A", 0, 32768, {"in_port": 1}, "its packets"),
        ("B", 0, 32768, {}, "its packets"),
        ("A", 0, 32768, {"eth_type": IPV4, "ipv4_dst": ("10.0.0.0", "255.0.0.0")}, "its packets"),
        ("A", 0, 32768, {"eth_type": ARP}, "its hosts' ARP packets"),
        ("A", 0, 32768, {"eth_type": IPV4, "ip_proto": 17}, None),
        ("A", 0, 32768, {"in_port": 9}, None),
        ("A", 0, 0, {}, None),
        ("A", 7, 32768, {}, None),
        ("D", 0, 32768, {}, None),
    ],
)
def test_a_foreign_rule_is_named_by_the_chains_that_it_may_shadow(
    net, node, table, priority, match, takes
):
    """A6."""
    net.submit(chain(functions=[on("B", "firewall")], match=WEB))
    net.foreign.append(ForeignRule(node, table, priority, tuple(match.items())))
    net.on_flow_mod = lambda: pytest.fail("a rule was changed")
    net.wait(1)
    warnings = net.row()["warnings"]
    assert trace(net)["outcome"] == ("unknown" if takes == "its packets" else "delivered")
    if takes:
        assert f"table {table} of {node} (priority {priority}, " in warnings[0]
        assert warnings[0].endswith(f"may take {takes}")
        assert network_warnings(net)
    else:
        assert warnings == []
    net.foreign.clear()
    net.wait(1)
    assert net.row()["warnings"] == network_warnings(net) == []


def test_a_rule_that_overwrites_one_of_ours_unannounced_is_replaced(net):
    net.submit(chain())
    before, table = net.snapshot(), net.tables["A"]
    del table[next(key for key, rule in table.items() if rule.stage == Stage.CLASSIFIER)]
    net.wait(2)
    assert net.snapshot() == before


def test_an_unsafe_fail_mode_is_warned_of(net):
    """A7."""
    net.submit(chain(functions=[on("B")]))
    net.driver.fail_modes |= {"B": "standalone", "C": "secure"}
    net.wait(1)
    (warning,) = net.row()["warnings"]
    assert warning.startswith("switch B is in fail mode standalone")
    assert network_warnings(net) == [warning]


def test_a_flow_that_a_switch_still_caches_never_leads_into_another_chain(net):
    """A8. The old classifier goes on acting after it is deleted."""
    net.submit(chain(functions=[on("B", "firewall")], match=WEB))
    cached = {key: r for key, r in net.tables["A"].items() if r.stage == Stage.CLASSIFIER}
    net.controller.delete("web")
    net.submit(chain("other", [on("B", "monitor")], match={"protocol": "udp"}))
    net.tables["A"] |= cached
    journey = net.send("h1", "h3")
    assert (journey.host, journey.types) == (None, [])


def impostor(net, node):
    switch = FakeSwitch(net, node)
    switch.table, switch.identity, switch.address = {}, "other", "other:6653"
    net.controller.switch_connected(node, switch)
    return switch


def test_a_second_switch_with_the_same_datapath_id_is_named_and_ignored(net):
    """A9."""
    net.submit(chain())
    second = impostor(net, "B")
    net.wait(2)
    assert (net.row()["state"], net.switches["B"].connected, second.table) == ("active", True, {})
    (warning,) = network_warnings(net)
    assert "B:6653 is taken as B, and other:6653 is ignored" in warning
    assert net.row()["warnings"] == [warning]
    net.switches["B"].close()
    net.wait(2)
    net.connect("B")
    assert (net.row()["state"], second.table) == ("active", {})
    net.switches["B"].close()
    net.wait(int(SUCCESSION_S) + 2)
    assert second.table
    assert network_warnings(net) == []


def test_a_switch_takes_the_place_of_one_that_died_with_its_connection_open(net):
    net.submit(chain())
    net.switches["B"].network = FakeNetwork(ring(), connect=False)
    net.switches["B"].network.muted.add("B")
    second = impostor(net, "B")
    net.wait(7)
    assert (net.row()["state"], network_warnings(net)) == ("active", [])
    assert second.table == net.tables["B"]


def test_an_agent_s_doubt_about_a_function_is_its_chain_s_warning(net):
    (instance,) = ids(net.submit(chain(functions=[on("B", "ids")])))
    net.driver.warnings[instance] = "passes nothing"
    net.wait(1)
    assert net.row()["warnings"] == ["function ids on B passes nothing"]


def test_an_appliance_that_swallows_packets_is_warned_of_and_an_idle_one_is_not():
    net = FakeNetwork(ring(appliances=[appliance("box", "B")]))
    net.submit(chain(functions=["dpi"]))

    def warnings_after_traffic():
        for _ in range(4):
            net.send("h1", "h3")
            net.wait(1)
        return net.row()["warnings"]

    assert warnings_after_traffic() == []
    net.halted.add("box")
    net.wait(10)
    assert net.row()["warnings"] == []
    assert "box has passed none of the last 4 packets" in warnings_after_traffic()[0]
    net.halted.clear()
    assert warnings_after_traffic() == []


@pytest.mark.parametrize("listed", [{}, {"mac": "02:00:00:00:00:33"}])
def test_a_host_s_mac_address_is_learned_and_remembered(tmp_path, listed):
    """A13."""
    hosts = dual_stack()
    hosts[2] |= {"port": 1, "ip": "10.0.0.3"} | listed
    net = FakeNetwork(ring(hosts=hosts), tmp_path / "state.db")
    net.submit(chain())
    assert net.send("h1", "h3", eth_dst="own").packet["eth_dst"] == listed.get("mac", "own")
    net.macs["h3"] = NEW_MAC
    net.wait(1)
    journey = net.send("h1", "h3")
    assert (journey.host, journey.packet["eth_dst"]) == ("h3", NEW_MAC)
    assert net.controller.view.network()["hosts"][2]["mac"] == NEW_MAC
    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    net.on_flow_mod = lambda: pytest.fail("a restart sent a flow-mod")
    net.connect(*"ABCD")


def test_a_host_that_has_gone_is_warned_of(net):
    net.submit(chain())
    net.submit(chain("elsewhere", [], destination="D"))
    mac, net.macs["h3"] = net.macs["h3"], None
    net.wait(5)
    assert net.row()["warnings"] == ["host h3 does not answer ARP for 10.0.0.3 on port 1 of C"]
    assert (net.row("elsewhere")["warnings"], trace(net)["warnings"]) == ([], net.row()["warnings"])
    net.macs["h3"] = mac
    net.wait(1)
    assert net.row()["warnings"] == []


def test_a_flapping_link_is_held_down_until_it_is_steady(net):
    """A14."""
    used = []
    for _ in range(20):
        for up in (False, True):
            net.now += 0.2
            net.set_link("A", "B", up=up)
        used.append(net.send("h1", "h2").switches == ["A", "B"])
    assert used == [True, True] + [False] * 18
    assert "held down" in net.controller.view.network()["links"][0]["reason"]
    net.wait(int(HOLD_DOWN_S) - 1)
    assert net.send("h1", "h2").switches == list("ADCB")
    net.wait(2)
    assert net.send("h1", "h2").switches == list("AB")


def test_the_advice_for_a_chain_that_would_take_another_s_replies_is_sound(net):
    """A15."""
    net.submit(chain(functions=["firewall"], symmetric=True))
    back = chain("back", ["monitor"], source="C", destination="A")
    with pytest.raises(AdmissionError) as refusal:
        net.submit(back)
    assert "replies" in str(refusal.value)
    assert "give one" not in str(refusal.value)
    (warning,) = net.submit(back | {"priority": 1})["warnings"]
    assert "chain back has the higher priority and takes replies of chain web at C" in warning
    assert net.row()["warnings"] == [warning]
    net.controller.delete("back")
    assert net.row()["warnings"] == []
