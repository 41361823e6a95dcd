"""Packets that a chain's match cannot be checked on: ICMP errors, and fragments."""

import random

import pytest

from controller_app.intent.planner import AdmissionError
from tests.controller_app.fakes import FakeNetwork, error_frame
from tests.samples import chain, dual_stack, ids, on, ring

WEB, DNS = {"protocol": "tcp", "dst_port": 80}, {"protocol": "udp", "dst_port": 53}
FAR = "198.51.100.7"


def lab(**keys):
    hosts = [*dual_stack(), {"name": "h5", "node": "A"}]
    hosts[2]["routes"] = ["0.0.0.0/0", "::/0"]
    return FakeNetwork(ring(hosts=hosts, **keys))


@pytest.mark.parametrize("match", [WEB, {"dst": "198.51.100.0/24"}, {"dscp": 0}, {}], ids=str)
@pytest.mark.parametrize("router", [None, "203.0.113.1"])
def test_an_error_returns_through_the_nat_of_its_connection(match, router):
    net = lab()
    row = net.submit(chain(functions=["firewall", "nat"], match=match, symmetric=True))
    error = net.send_error("h3", net.send("h1", FAR).packet, router)
    assert (error.host, error.instances) == ("h1", ids(row)[::-1])
    assert error.packet["quoted"]["ipv4_src"] == error.packet["ipv4_dst"] == "10.0.0.1"
    assert error.relayed == bool(match)


@pytest.mark.parametrize("version", [4, 6])
def test_each_error_takes_the_chain_of_the_packet_that_it_quotes(version):
    net = lab()
    rest = net.submit(chain("rest", symmetric=True))
    web = net.submit(chain("web", match=WEB, symmetric=True, priority=1))
    for port, row in ((80, web), (81, rest)):
        there = net.send("h1", "h3", dst_port=port, version=version)
        assert net.send_error("h3", there.packet).instances == ids(row)[::-1]
        back = net.send("h3", "h1", src_port=port, dst_port=40000, version=version)
        error = net.send_error("h1", back.packet)
        assert (error.host, error.instances) == ("h3", ids(row))


def test_errors_that_plain_forwarding_delivers_need_no_controller():
    net = lab()
    net.submit(chain(match=WEB, symmetric=True))
    error = net.send_error("h3", net.send("h1", FAR).packet)
    assert (error.host, error.relayed) == ("h1", 0)


def test_a_forged_quotation_leads_round_no_function():
    net = lab(unchained="drop")
    ping = net.submit(chain("ping", match={"protocol": "icmp"}, source="h3", destination="h1"))
    net.submit(chain(match=WEB, source="h1"))
    quoted = net.send("h1", "h3").packet
    for forged in (quoted, quoted | {"tcp_dst": 22}):
        assert net.send_error("h3", forged).instances == ids(ping)
    net.controller.delete("ping")
    assert net.send_error("h3", quoted).host == "h1"
    assert net.send_error("h3", quoted | {"tcp_dst": 22}).host is None
    assert net.send_error("h2", quoted).host is None
    assert net.send_error("h3", quoted | {"ipv4_src": "10.0.0.5"}).host is None


def test_a_forged_quotation_does_not_change_chains_at_a_shared_function():
    net = FakeNetwork(ring(shared_instances=[{"type": "monitor", "capacity_mbps": 500}]))
    strict = net.submit(chain("strict", [on("B"), "firewall"], source="h1", symmetric=True))
    lax = net.submit(chain("lax", [on("B")], source="h2", match=WEB, symmetric=True))
    assert ids(lax)[0] == ids(strict)[0]
    forged = net.send("h3", "h2", src_port=80, dst_port=40000).packet
    error = net.send_error("h1", forged)
    assert (error.host, error.instances, error.relayed) == ("h3", ids(strict), 1)


def test_damaged_errors_raise_nothing_and_a_flood_is_shed():
    net, rng = lab(), random.Random(0)
    net.submit(chain(functions=["nat"], match=WEB, symmetric=True))
    error = net.send_error("h3", net.send("h1", FAR).packet).packet
    error["ipv4_dst"] = error["quoted"]["ipv4_src"] = net.row()["instances"][0]["source_address"]
    frame = error_frame(error)
    for length in range(len(frame)):
        net.controller.packet_in("C", 1, frame[:length])
        net.controller.packet_in("C", 1, frame[:length] + rng.randbytes(1) + frame[length + 1 :])

    passed = []

    def slow_send(port, frame):
        net.now += 0.01
        passed.append(frame)

    net.switches["C"].send = slow_send
    for _ in range(2000):  # for 20 s
        net.now += 0.01
        net.controller.packet_in("C", 1, frame)
    assert 200 < len(passed) < 300


def fragment(net, source="h1", destination="h3", version=4, *, later=False):
    fields = {"ip_proto": 44} if later and version == 6 else {}
    return net.send(source, destination, "udp", 0, 0, version, **fields)


@pytest.mark.parametrize("shared", [[], [{"type": "monitor", "capacity_mbps": 500}]])
def test_a_chain_takes_fragments_both_ways_beside_one_for_another_protocol(shared):
    net = lab(shared_instances=shared)
    net.submit(chain("web", ["firewall"], match=WEB, symmetric=True))
    dns = net.submit(chain("dns", match=DNS, symmetric=True, fragments=True))
    for version in (4, 6):
        for later in (False, True):
            there = fragment(net, version=version, later=later)
            back = fragment(net, "h3", "h1", version, later=later)
            assert (there.host, there.instances) == ("h3", ids(dns))
            assert (back.host, back.instances) == ("h1", ids(dns)[::-1])
        assert net.send("h1", "h3", "tcp", 0, 0, version).host is None


@pytest.mark.parametrize(
    "other",
    [
        {"match": {"protocol": "udp", "dst_port": 123}},
        {"match": {"protocol": "udp", "dst_port": 123}, "priority": 2},
        {"priority": 0},
        {"match": {"protocol": "tcp"}},  # for IPv6's later fragments
        {"match": WEB, "fragments": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("order", [1, -1])
def test_no_chain_takes_fragments_that_may_be_another_s(other, order):
    net = lab()
    dns = chain("dns", match=DNS, fragments=True, priority=1)
    first, second = [dns, chain("other", **{"priority": 1} | other)][::order]
    net.submit(first)
    with pytest.raises(AdmissionError, match=f"fragments from those of chain {first['name']}"):
        net.submit(second)


def test_chains_from_other_hosts_leave_the_fragments_free():
    net = lab()
    rows = [
        net.submit(chain(host, source=host, match=DNS, fragments=True)) for host in ("h1", "h5")
    ]
    assert [fragment(net, host).instances for host in ("h1", "h5")] == list(map(ids, rows))
