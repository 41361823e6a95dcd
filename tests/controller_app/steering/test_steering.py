import random

import pytest

from controller_app.openflow.rules import ARP, TAG_PRESENT
from tests.controller_app.fakes import FakeNetwork
from tests.controller_app.machines import MachineNetwork
from tests.samples import ROOT, appliance, chain, dual_stack, ids, ring


@pytest.mark.parametrize(
    "packet",
    [
        {"eth_type": 0x86DD},
        {"eth_type": 0x0800, "ipv4_dst": "255.255.255.255"},
        {"eth_type": ARP, "arp_op": 1, "arp_tpa": "10.9.9.9"},
        {"eth_type": 0x0800, "ipv4_dst": "10.0.0.3", "vlan_vid": TAG_PRESENT | 1},
    ],
    ids=["ipv6", "broadcast", "unknown-arp", "forged-tag"],
)
def test_nothing_floods_and_a_host_cannot_forge_a_tag(net, packet):
    net.submit(chain())
    journey = net.trace("h1", packet)
    assert (journey.switches, journey.host) == (["A"], None)


@pytest.mark.parametrize(
    ("first", "last"),
    [(80, 80), (1000, 1063), (1000, 2023), (1000, 2024), (1, 65535), (1023, 40001)],
)
def test_a_port_range_matches_exactly(net, first, last):
    net.submit(chain(match={"protocol": "udp", "dst_port": f"{first}-{last}"}))
    ports = {first - 1, first, last, last + 1, *random.Random(0).sample(range(65536), 100)}
    for port in (port for port in ports if 0 < port < 65536):
        assert bool(net.send("h1", "h3", "udp", dst_port=port).instances) == (first <= port <= last)


def test_addresses_and_dscp_narrow_a_match(net):
    net.submit(chain(match={"src": "192.168.0.0/16", "dst": "172.16.0.0/12", "dscp": 46}))
    fields = {"ipv4_src": "192.168.3.4", "ip_dscp": 46}
    assert net.send("h1", "172.20.0.1", **fields).host == "h3"
    assert net.send("h1", "172.32.0.1", **fields).host is None
    assert net.send("h1", "172.20.0.1", **fields | {"ip_dscp": 0}).host is None
    assert net.send("h1", "172.20.0.1", **fields | {"ipv4_src": "192.169.0.1"}).host is None


def test_a_forged_source_does_not_escape_the_default_match(net):
    row = net.submit(chain())
    assert net.send("h1", "h3", ipv4_src="10.0.0.2").instances == ids(row)


def test_fragments_never_slip_round_a_port_matched_chain(net):
    def fragment():
        return net.send("h1", "h3", "udp", src_port=0, dst_port=0)

    for name, port in (("dns", 53), ("ntp", 123)):
        net.submit(chain(name, match={"protocol": "udp", "dst_port": port}, priority=1))
    net.submit(chain("rest"))
    assert fragment().host is None
    net.controller.delete("dns")
    assert fragment().host is None
    net.controller.delete("ntp")
    assert fragment().host == "h3"


def test_the_higher_priority_takes_a_packet(net):
    rest = net.submit(chain("rest"))
    web = net.submit(chain("web", match={"protocol": "tcp", "dst_port": 80}, priority=1000))
    assert net.send("h1", "h3", dst_port=80).instances == ids(web)
    assert net.send("h1", "h3", dst_port=81).instances == ids(rest)
    assert max(rule.priority for rule in net.tables["A"].values()) < 2**16


def test_arp_is_answered_only_for_an_address_that_a_chain_leads_to():
    net = FakeNetwork(ring())
    net.submit(
        chain(functions=[{"type": "nat", "config": {"address": "100.64.9.9"}}], symmetric=True)
    )
    asker = bytes.fromhex("02000a000003") + bytes([10, 0, 0, 3])

    def ask(node, address):
        header = b"\xff" * 6 + asker[:6] + bytes.fromhex("0806 0001 0800 06 04 0001")
        return net.controller.packet_in(node, 1, header + asker + bytes(6) + bytes(address))

    reply = ask("C", [100, 64, 9, 9])
    assert (reply[:6], reply[21], reply[28:32], reply[32:42]) == (
        asker[:6],
        2,
        bytes([100, 64, 9, 9]),
        asker,
    )
    assert ask("C", [100, 64, 9, 8]) is ask("B", [100, 64, 9, 9]) is None
    assert net.controller.packet_in("C", 1, b"short") is None


def test_a_match_without_addresses_takes_both_ip_versions_but_not_neighbour_discovery():
    hosts = [*dual_stack(), {"name": "h5", "node": "C", "ip6": "2001:db8::5"}]
    net = FakeNetwork(ring(hosts=hosts))
    row = net.submit(chain(symmetric=True))
    for host in ("h3", "h5"):
        for version in (4, 6):
            there, back = (
                net.send(*ends, "icmp", version=version) for ends in (("h1", host), (host, "h1"))
            )
            assert (there.host, there.instances) == (host, ids(row))
            assert (back.host, back.instances) == ("h1", ids(row)[::-1])
    asking = net.send("h1", "h3", "icmp", version=6, icmpv6_type=135, ipv6_nd_target="2001:db8::3")
    assert (asking.host, asking.instances) == ("h3", [])
    assert net.send("h1", "ff02::1", "icmp", version=6).switches == ["A"]


@pytest.mark.parametrize("protection", ["none", "link"])
def test_rules_use_only_what_the_lab_guide_lists(protection):
    boxes = [appliance("box", "B", inside_mac="02:00:00:00:00:99")]
    keys = {"appliances": boxes, "masked_ports": False, "protection": protection}
    hosts = [host | {"ip": f"10.0.0.{n}"} for n, host in enumerate(dual_stack(), start=1)]
    hosts[1] |= {"routes": ["0.0.0.0/0", "fd00::/8"], "dhcp_server": True}
    net = MachineNetwork(ring(hosts=[*hosts, {"name": "client", "node": "D"}], **keys))
    assert net.lease("client", "10.0.0.50", server="h2")
    for protocol, address in (("tcp", "10.0.0.0/8"), ("udp", "2001:db8::/32")):
        match = {
            "protocol": protocol,
            "src": address,
            "dst": address,
            "dst_port": "1-100",
            "src_port": 7,
            "dscp": 1,
        }
        net.submit(chain(protocol, ["dpi", "ids"], match=match, symmetric=True))
    needs = (ROOT / "docs/lab.md").read_text().partition("## What a switch needs")[2]
    cells = [line.split("|")[2:4] for line in needs.splitlines() if line.startswith("| ")]
    more = needs.partition("With link protection")[2] if protection == "link" else ""
    for rule in (r for rules in net.tables.values() for r in rules.values() if r.table >= 0):
        listed = more + " ".join(row[rule.table == 1] for row in cells)
        for key, value in rule.match:
            assert f"`{key}`" in listed
            is_prefix = key.startswith("ipv") and (rule.table != 1 or key.endswith("dst"))
            assert not isinstance(value, tuple) or is_prefix or f"masked `{key}`" in more
