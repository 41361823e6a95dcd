"""Plain forwarding to a host's further addresses and to gateways, and `unchained: drop`."""

import random
from ipaddress import ip_address, ip_network

import pytest

from controller_app.openflow.framework import arp, build_frame
from controller_app.openflow.rules import ARP
from tests.controller_app.fakes import FakeNetwork
from tests.samples import chain, dual_stack, ring

BROADCAST = "ff:ff:ff:ff:ff:ff"


def lab(**keys):
    """h2 is the default gateway, h3 has a part of that, and h4 a part of h3's."""
    h1, h2, h3, h4 = dual_stack()
    h1 |= {"ip": ["10.0.0.1", "10.9.0.1"], "ip6": ["2001:db8::1", "fd00:9::1"]}
    h2 |= {"routes": ["0.0.0.0/0", "::/0"]}
    h3 |= {"routes": ["10.9.0.0/16", "fd00:9::/32"]}
    h4 |= {"routes": ["10.9.4.0/24", "10.9.5.5/32", "fd00:9::4/128"]}
    return FakeNetwork(ring(hosts=[h1, h2, h3, h4], **keys))


def send(net, source, address, **fields):
    return net.send(source, address, version=ip_address(address).version, **fields)


def answers_arp(net, name, address):
    host = net.network.host_named[name]
    request = arp.arp_ip(arp.ARP_REQUEST, host.mac, str(host.ip), "00:00:00:00:00:00", address)
    frame = build_frame(BROADCAST, host.mac, ARP, request)
    return net.controller.packet_in(host.node, net.wiring.host_port[name], frame) is not None


@pytest.mark.parametrize("protection", ["none", "link"])
def test_the_longest_prefix_wins_and_a_host_s_own_address_before_any(protection):
    net = lab(protection=protection)
    owners = {
        "h1": ["10.0.0.1", "10.9.0.1", "2001:db8::1", "fd00:9::1"],
        "h2": ["8.8.8.8", "10.0.0.77", "2001:db8:5::1"],
        "h3": ["10.9.0.2", "10.9.5.4", "fd00:9::5", "10.0.0.3"],
        "h4": ["10.9.4.200", "10.9.5.5", "fd00:9::4"],
    }
    for is_cut in (False, True):
        net.set_link("B", "C", up=not is_cut)
        for owner, addresses in owners.items():
            for address in addresses:
                for source in owners:
                    journey = send(net, source, address, eth_dst=net.macs["h1"])
                    assert journey.host == (None if source == owner else owner), (source, address)
                    if journey.host and address != "10.0.0.3":
                        assert journey.packet["eth_dst"] == net.macs[owner]


def test_random_routes_agree_with_a_search_of_them():
    rng = random.Random(0)
    near = [ip_address("172.16.0.0") + rng.getrandbits(rng.randint(1, 20)) for _ in range(60)]
    prefixes = {ip_network((each, rng.randint(8, 32)), strict=False) for each in near[:40]}
    gateways = {prefix: rng.choice(["h2", "h3", "h4"]) for prefix in sorted(prefixes)}
    hosts = [
        host | {"routes": [str(p) for p, name in gateways.items() if name == host["name"]]}
        for host in dual_stack()
    ]
    net = FakeNetwork(ring(hosts=hosts))
    for address in (*near, ip_address("173.0.0.1")):
        best = max((p for p in prefixes if address in p), key=lambda p: p.prefixlen, default=None)
        assert net.send("h1", str(address)).host == gateways.get(best)


def test_what_stays_on_its_link_follows_no_route():
    net = lab()
    for address in ("224.0.0.251", "239.1.1.1", "255.255.255.255", "ff02::1", "fe80::1"):
        journey = send(net, "h1", address)
        assert (journey.switches, journey.host) == (["A"], None), address
    assert net.send("h1", "10.0.0.255", eth_dst=BROADCAST).host is None


def test_arp_is_answered_for_a_routed_address_but_not_to_its_own_gateway():
    net = lab()
    assert answers_arp(net, "h1", "8.8.8.8")
    assert answers_arp(net, "h2", "10.9.4.1")
    assert not answers_arp(net, "h2", "8.8.8.8")
    assert not answers_arp(net, "h1", "10.0.0.3")
    assert not answers_arp(net, "h1", "224.0.0.1")
    assert net.trace("h3", {"eth_type": ARP, "arp_op": 1, "arp_tpa": "10.9.0.1"}).host == "h1"


@pytest.mark.parametrize("unchained", ["forward", "drop"])
def test_neighbour_discovery_reaches_a_gateway_but_not_what_is_behind_it(unchained):
    net = lab(unchained=unchained)
    asking = {"protocol": "icmp", "icmpv6_type": 135, "ipv6_nd_target": "2001:db8::2"}
    answering = {"protocol": "icmp", "icmpv6_type": 136, "eth_dst": net.macs["h2"]}
    for fields, own in ((asking, "ff02::1:ff00:2"), (answering, "fe80::2")):
        assert send(net, "h1", own, **fields).host == "h2"
        assert send(net, "h1", "2001:db8::2", **fields).host == "h2"
        assert send(net, "h1", "2001:db8:5::1", **fields).host is None


def test_only_chains_and_address_resolution_pass_where_unchained_traffic_is_dropped():
    net = lab(unchained="drop")
    net.submit(chain(match={"protocol": "tcp", "dst_port": 80}, symmetric=True))
    assert net.send("h1", "h3").types == ["firewall", "monitor"]
    assert net.send("h3", "h1", src_port=80, dst_port=40000).host == "h1"
    assert net.send("h1", "h3", dst_port=22).host is None
    for address in ("10.0.0.3", "10.9.0.1", "8.8.8.8", "2001:db8::3", "fd00:9::5"):
        for protocol in ("tcp", "udp", "icmp"):
            assert send(net, "h4", address, protocol=protocol).host is None
    assert net.trace("h4", {"eth_type": ARP, "arp_op": 1, "arp_tpa": "10.0.0.3"}).host == "h3"
    assert answers_arp(net, "h4", "8.8.8.8")
