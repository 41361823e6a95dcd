import random
from itertools import permutations

import pytest

from controller_app.openflow.rules import ARP, TAG_PRESENT
from tests.controller_app.fakes import FakeNetwork
from tests.samples import ROOT, appliance, chain, dual_stack, ids, on, ring


def random_network(rng):
    names = [f"n{index}" for index in range(rng.randint(1, 7))]
    ends = {(rng.choice(names[:index]), names[index]) for index in range(1, len(names))}
    ends |= {tuple(sorted(rng.sample(names, 2))) for _ in range(len(names) - 1)}
    return {
        "network": {
            "defaults": {"server": {"cpu": 1000}, "link": {"bandwidth_mbps": 1e5}},
            "nodes": [{"name": name} for name in names],
            "links": [{"a": a, "b": b, "delay_ms": rng.randint(0, 2)} for a, b in sorted(ends)],
            "hosts": [
                {"name": f"{name}-{index}", "node": name}
                for name in names
                for index in range(rng.randint(1, 2))
            ],
        }
    }


@pytest.mark.parametrize("seed", range(40))
def test_random_chains_take_their_placed_route_and_leave_nothing(seed):
    rng = random.Random(seed)
    net = FakeNetwork(random_network(rng))
    nodes, hosts_at, empty = list(net.tables), net.network.hosts_at, net.snapshot()
    rows = []
    for number in range(6):
        types = rng.choices(["firewall", "nat", "ids"], k=rng.randint(0, 5))
        request = chain(
            f"c{number}",
            [on(rng.choice(nodes), function_type) for function_type in types],
            source=rng.choice(nodes),
            destination=rng.choice(nodes),
            symmetric=rng.random() < 0.5,
            match={"protocol": "tcp", "dst_port": 1000 + number, "src_port": "30000-50000"},
        )
        rows.append(net.submit(request))

    for number, row in enumerate(rows):
        request, walk = row["request"], [node for path in row["segments"] for node in path]
        source, destination = (
            rng.choice(hosts_at[request[end]]) for end in ("source", "destination")
        )
        there = net.send(source.name, destination.name, dst_port=1000 + number)
        assert (there.host, there.instances, there.switches) == (destination.name, ids(row), walk)
        assert there.packet["eth_dst"] == destination.mac
        if request["symmetric"]:
            back = net.send(destination.name, there.packet["ipv4_src"], "tcp", 1000 + number, 40000)
            assert (back.host, back.instances, back.switches) == (
                source.name,
                ids(row)[::-1],
                walk[::-1],
            )
            assert back.packet["ipv4_dst"] == str(source.ip)

    for source, destination in permutations(net.network.hosts, 2):
        plain = net.send(source.name, destination.name, "udp")
        assert (plain.host, plain.instances) == (destination.name, [])
        assert len(set(plain.switches)) == len(plain.switches)
        request = {"eth_type": ARP, "arp_op": 1, "arp_tpa": str(destination.ip)}
        assert net.trace(source.name, request).host == destination.name

    for row in rng.sample(rows, len(rows)):
        net.controller.delete(row["name"])
    assert net.snapshot() == empty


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
    net = FakeNetwork(ring(hosts=dual_stack(), **keys))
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
            is_prefix = key.startswith("ipv") and rule.table != 1
            assert not isinstance(value, tuple) or is_prefix or f"masked `{key}`" in more
