"""Hosts that the lab file does not list, or has elsewhere."""

from ipaddress import ip_address

import pytest

from controller_app.discovery.explorer import Explorer
from controller_app.openflow.rules import ForeignRule
from controller_app.steering.plain.dhcp import Kind
from tests.controller_app.machines import SPARE_PORT, Machine, MachineNetwork, dhcp_frame
from tests.controller_app.steering.test_frames import REQUEST, SOLICITATION, changed
from tests.samples import chain, dual_stack, ring

SPARE, MAC = ("B", SPARE_PORT), "02:00:00:00:00:77"


@pytest.fixture
def net():
    """h4 is a gateway. Chain web leads from h1 to h3, and chain other from h4 to h3."""
    hosts = dual_stack()
    hosts[3]["routes"] = ["10.9.0.0/16"]
    net = MachineNetwork(ring(hosts=hosts))
    net.submit(chain("web", ["firewall", "nat"], symmetric=True))
    net.submit(chain("other", source="D"))
    net.wait(2)
    return net


def strays(net):
    report = net.controller.wiring_report()
    assert len(report["differences"]) >= len(report["strays"])
    keys = "node", "port", "address", "listed", "moved"
    return [tuple(stray[key] for key in keys) for stray in report["strays"]]


def test_an_unlisted_host_is_reported_for_as_long_as_it_is_there(net):
    net.machines[SPARE] = Machine(MAC, ["10.0.0.77"])
    assert net.arp(SPARE, "10.9.0.1") is None
    net.wait(10)
    text = f"unlisted host: 10.0.0.77 ({MAC}) is on port 9 of B, where the file has nothing"
    assert net.controller.wiring_report()["differences"] == [text]
    assert net.controller.view.network()["warnings"] == [text]
    assert net.row()["warnings"] == []
    del net.machines[SPARE]
    net.wait(4)
    assert net.controller.wiring_report()["differences"] == []


def test_an_unlisted_address_is_found_when_another_host_has_sought_it(net):
    net.machines[net.place["h1"]].addresses.append("10.0.0.11")
    net.arp(net.place["h2"], "10.0.0.11")
    net.wait(2)
    assert "10.0.0.11" not in {address for _, address in net.probed}
    assert strays(net) == [("A", 1, "10.0.0.11", "h1", None)]
    assert "unlisted address: 10.0.0.11" in net.row()["warnings"][0]
    assert net.row("other")["warnings"] == []


def test_two_silent_hosts_that_swap_cables_are_found_and_their_chain_is_warned(net):
    net.swap(net.place["h1"], net.place["h2"])
    net.probed.clear()
    net.wait(3)
    assert strays(net) == [("A", 1, "10.0.0.2", "h1", "h2"), ("B", 1, "10.0.0.1", "h2", "h1")]
    assert {address for place, address in net.probed if place == net.place["h3"]} == {"10.0.0.3"}
    assert any("host h1 has moved" in text and "miss" in text for text in net.row()["warnings"])
    assert net.row("other")["warnings"] == []
    net.swap(net.place["h1"], net.place["h2"])
    net.wait(4)
    assert (strays(net), net.row()["warnings"]) == ([], [])


def test_a_host_that_moves_to_an_unlisted_port_is_found(net):
    net.swap(net.place["h1"], SPARE)
    net.down_ports.add(net.place["h1"])
    net.wait(1)
    assert strays(net) == [(*SPARE, "10.0.0.1", None, "h1")]
    net.down_ports.add(SPARE)
    net.wait(1)
    assert strays(net) == []


def test_routed_translated_and_link_local_addresses_are_not_reported(net):
    net.machines[net.place["h4"]].addresses.append("10.9.0.1")
    net.arp(net.place["h4"], "10.0.0.99", sender="10.9.0.1")
    assert net.arp(net.place["h1"], "10.9.0.1")
    assert net.arp(net.place["h3"], net.row()["instances"][1]["source_address"])
    net.arp(net.place["h1"], "10.0.0.99", sender="0.0.0.0")
    net.controller.packet_in(*SPARE, changed(SOLICITATION, 22, ip_address("fe80::1").packed.hex()))
    for port in (net.wiring.link_port["A"]["B"], 10_000):
        net.controller.packet_in("A", port, REQUEST)
    assert strays(net) == []
    net.controller.packet_in(*SPARE, SOLICITATION)
    assert strays(net) == [(*SPARE, "2001:db8::3", None, "h3")]


def test_dhcp_clients_are_reported_on_an_unlisted_port_and_on_another_s():
    hosts = [
        {"name": "server", "node": "A", "ip": "10.0.0.1", "dhcp_server": True},
        {"name": "c1", "node": "B", "port": 5, "mac": MAC},
        {"name": "c2", "node": "C", "port": 5},
    ]
    net = MachineNetwork(ring(hosts=hosts))
    net.dhcp(SPARE, dhcp_frame(Kind.DISCOVER, "02:00:00:00:00:88"))
    assert strays(net) == [(*SPARE, None, None, None)]
    net.wait(71)
    net.swap(net.place["c1"], net.place["c2"])
    net.lease("c2", "10.0.0.50")
    assert strays(net) == [("C", 5, "10.0.0.50", "c2", "c1")]


def test_a_flood_of_addresses_is_kept_and_probed_within_bounds(net):
    net.machines[SPARE] = Machine(MAC)
    for number in range(1000):
        address = str(ip_address("10.1.0.0") + number)
        net.arp(SPARE, "10.0.0.1", sender=address)
        net.arp(net.place["h1"], address)
    net.probed.clear()
    assert len(strays(net)) == 8
    assert len({address for _, address in net.probed}) == 32
    net.wait(4)
    assert strays(net) == []


def test_listening_on_unlisted_ports_is_no_cause_to_warn_of_others_rules(net):
    net.foreign.append(ForeignRule("A", 0, 50, (("in_port", SPARE_PORT),)))
    assert net.controller.wiring_report()["warnings"] == []


def test_a_draft_lists_each_address_of_a_host(net):
    explorer = Explorer()
    explorer.switch_connected(explorer.node_of(1), net.switches["A"])
    explorer.explore(0.01)
    for frame in (REQUEST, changed(REQUEST, 28, "0a000009"), REQUEST, SOLICITATION):
        explorer.packet_in("s1", 1, frame)
    (host,) = explorer.draft()[0]["network"]["hosts"]
    assert (host["ip"], host["ip6"]) == (["10.0.0.3", "10.0.0.9"], "2001:db8::3")
