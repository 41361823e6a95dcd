"""Link protection, on the ring with a chord from B to D. Hosts h1 to h4 are at A to D."""

from itertools import permutations, product

import pytest

from controller_app.openflow.rules import is_group
from tests.controller_app.fakes import FakeNetwork, FakeSwitch
from tests.samples import appliance, chain, dual_stack, ids, on, ring

LINKS = ["AB", "BC", "CD", "DA", "BD"]
HOSTS = ["h1", "h2", "h3", "h4"]


def lab(protection="link", chord_mbps=1000, **network):
    document = ring(protection=protection, hosts=dual_stack(), **network)
    chord = {"a": "B", "b": "D", "delay_ms": 4, "bandwidth_mbps": chord_mbps}
    document["network"]["links"].append(chord)
    return document


def cut_unnoticed(net, a, b):
    net.down_ports = {(a, net.wiring.link_port[a][b]), (b, net.wiring.link_port[b][a])}


def groups(net):
    return {r for table in net.tables.values() for r in table.values() if is_group(r.cookie)}


@pytest.mark.parametrize("nodes", ["", "B", "D", "DB", "CB", "BDB", "CDC"])
def test_a_chain_passes_all_its_functions_whichever_link_is_cut(nodes):
    net = FakeNetwork(lab())
    row = net.submit(chain(functions=map(on, nodes), symmetric=True))
    net.on_flow_mod = lambda: pytest.fail("the controller was needed")
    for link, version in product(LINKS, (4, 6)):
        cut_unnoticed(net, *link)
        there, back = net.send("h1", "h3", version=version), net.send("h3", "h1", version=version)
        assert (there.host, there.instances) == ("h3", ids(row)), link
        assert (back.host, back.instances) == ("h1", ids(row)[::-1]), link


def test_plain_forwarding_is_protected_and_enters_no_chain():
    net = FakeNetwork(lab(appliances=[appliance("box", "D")]))
    net.submit(chain(functions=["dpi", on("B", "nat")], match={"protocol": "udp"}))
    for link, (source, destination) in product(LINKS, permutations(HOSTS, 2)):
        cut_unnoticed(net, *link)
        journey = net.send(source, destination)
        assert (journey.host, journey.types) == (destination, [])
        assert net.send("h1", "h3", "udp").types == ["dpi", "nat"]


def test_two_cuts_never_make_a_loop_or_a_bypass():
    net = FakeNetwork(lab())
    row = net.submit(chain(functions=[on("D"), on("B")]))
    outcomes = set()
    for one, other in permutations(LINKS, 2):
        cut_unnoticed(net, *one)
        first = net.down_ports
        cut_unnoticed(net, *other)
        net.down_ports |= first
        journey = net.send("h1", "h3")
        assert journey.host is None or journey.instances == ids(row)
        outcomes.add(journey.host)
    assert outcomes == {"h3", None}


def test_a_host_cannot_pass_round_a_chain_by_forging_a_label():
    net = FakeNetwork(lab())
    net.submit(chain())
    labels = {
        action[2]
        for group in groups(net)
        for _, _, actions in group.actions
        for action in actions
        if action[0] == "set"
    }
    assert len(labels) == 2 * len(LINKS)
    assert {net.send("h1", "h3", eth_src=label).host for label in labels} == {None}


@pytest.mark.parametrize("link", LINKS)
def test_no_packet_is_lost_while_the_controller_moves_traffic_off_a_detour(link):
    net = FakeNetwork(lab())
    row = net.submit(chain(functions=[on("D"), on("B")], symmetric=True, match={"protocol": "udp"}))

    def all_arrive():
        assert net.send("h1", "h3", "udp").instances == ids(row)
        assert (net.send("h1", "h3", "udp").host, net.send("h3", "h1", "udp").host) == ("h3", "h1")
        assert all(net.send(a, b).host == b for a, b in permutations(HOSTS, 2))

    net.on_flow_mod = all_arrive
    net.set_link(*link, up=False)
    segments = ["".join(each) for each in net.row()["segments"]]
    assert not any(link in each or link[::-1] in each for each in segments)
    assert (net.row()["state"], net.row()["warnings"]) == ("active", [])
    net.set_link(*link, up=True)
    assert groups(net) == groups(FakeNetwork(lab()))


def test_a_second_cut_is_protected_once_the_first_is_known():
    net = FakeNetwork(lab())
    net.set_link("B", "D", up=False)
    known = net.down_ports
    for link in LINKS[:4]:
        cut_unnoticed(net, *link)
        net.down_ports |= known
        assert all(net.send(a, b).host == b for a, b in permutations(HOSTS, 2))


def test_a_chain_that_has_no_better_route_stays_on_the_detour_and_says_so():
    net = FakeNetwork(lab())
    row = net.submit(chain(max_latency_ms=7))
    net.set_link("A", "B", up=False)
    assert (net.row()["state"], net.send("h1", "h3").instances) == ("active", ids(row))
    assert net.row()["warnings"][0].startswith("its packets take a detour, as link A - B is down")


def test_a_link_that_fails_in_silence_is_taken_out_of_its_groups():
    net = FakeNetwork(lab())
    row = net.submit(chain(max_latency_ms=7))
    net.wait(1)
    del net.cables["A", net.wiring.link_port["A"]["B"]]
    net.wait(6)
    journey = net.send("h1", "h3")
    assert (journey.host, journey.instances) == ("h3", ids(row))


def test_groups_are_adopted_repaired_and_cleaned_up(tmp_path):
    net = FakeNetwork(lab(), tmp_path / "state.db")
    net.submit(chain())
    before = net.snapshot()
    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    net.on_flow_mod = lambda: pytest.fail("a restart sent a flow-mod")
    net.connect(*"ABCD")
    net.on_flow_mod = lambda: None
    for key in [key for key, rule in net.tables["A"].items() if is_group(rule.cookie)]:
        del net.tables["A"][key]
    net.controller._reconciler.tables.audit("A", lambda: None)
    net.controller.reconcile()
    assert net.snapshot() == before

    net.controller.close()
    unprotected = FakeNetwork(lab("none"), tmp_path / "state.db", connect=False)
    unprotected.tables, unprotected.driver = net.tables, net.driver
    unprotected.connect(*"ABCD")
    assert not groups(unprotected)
    assert {rule.table for table in net.tables.values() for rule in table.values()} == {0, 1}
    assert unprotected.send("h1", "h3").types == ["firewall", "monitor"]


def test_a_link_with_no_detour_or_too_narrow_a_one_is_listed():
    document = lab()
    document["network"]["nodes"].append({"name": "E"})
    document["network"]["links"].append({"a": "C", "b": "E", "delay_ms": 1, "bandwidth_mbps": 1000})
    net = FakeNetwork(document)
    no_detour = {"a": "C", "b": "E", "reason": "it has no detour"}
    assert net.controller.view.network()["unprotected"] == [no_detour]
    net.submit(chain("one", [], destination="B", bandwidth_mbps=600))
    assert net.controller.view.network()["unprotected"] == [no_detour]
    net.submit(chain("two", [], destination="D", bandwidth_mbps=600))
    listed = net.controller.wiring_report()["unprotected"]
    assert [each["a"] + each["b"] for each in listed] == ["AB", "DA", "CE"]
    assert "it carries 600 Mbit/s from A, and A -> D has 400 to spare" in listed[0]["reason"]


def test_a_detour_avoids_links_that_are_narrower_than_its_own():
    def detour(**keys):
        return FakeNetwork(lab(**keys)).controller.view.network()["links"][0]["detour"]

    assert (detour(), detour(chord_mbps=100)) == (list("ADB"), list("ADCB"))


def test_a_switch_without_groups_forwards_and_its_links_are_listed():
    net = FakeNetwork(lab(), connect=False)
    net.switches["A"] = plain = FakeSwitch(net, "A")
    plain.refuses = lambda rule: is_group(rule.cookie)
    net.controller.switch_connected("A", plain)
    net.connect(*"BCD")
    row = net.submit(chain())
    assert net.send("h1", "h3").instances == ids(row)
    listed = net.controller.view.network()["unprotected"]
    assert [each["a"] + each["b"] for each in listed] == ["AB", "DA"]
    net.set_link("A", "B", up=False)
    assert net.send("h1", "h3").host == "h3"
