"""Faults that only real switches show, on a lab that sfclab did not build, and link protection."""

import contextlib
import re
import socket
import struct
import threading
import time

import pytest

from scripts.benchmarks.lab import faults
from scripts.benchmarks.lab.network import wait_until
from scripts.benchmarks.lab.ring import SWITCHES, chain, firewall, ring, stamp
from scripts.benchmarks.lab.site import open_site
from scripts.benchmarks.lab.streams import lost, streaming

pytestmark = pytest.mark.testbed

PLAIN, ALLOWED, DENIED = 4000, 5000, 5001
# Each function may run elsewhere, so a false fault would move it.
WEB = chain(
    "web", "s1", "s3", f"{ALLOWED}-{DENIED}", [firewall(DENIED, "s2", "s4"), stamp("a", "s2", "s4")]
)


@pytest.fixture(scope="module")
def plain_ring(tmp_path_factory):
    with open_site(ring(), tmp_path_factory.mktemp("ring")) as site:
        yield site


@pytest.fixture(scope="module")
def protected_ring(tmp_path_factory):
    document = ring("link")
    del document["network"]["hosts"][3]["mac"]
    with open_site(document, tmp_path_factory.mktemp("protected")) as site:
        yield site


def borrowed(site):
    site.wait_until_whole()
    yield site
    site.wait_until_whole()
    for name in site.chains():
        site.remove(name)
    assert "Traceback" not in site.log()


@pytest.fixture
def site(plain_ring):
    yield from borrowed(plain_ring)


@pytest.fixture
def protected(protected_ring):
    yield from borrowed(protected_ring)


@pytest.fixture
def stream():
    """Starts a stream that lasts for the test, and by default waits until it arrives."""

    def start(site, port, source="h1", destination="h3", *, arrives=True, per_s=100):
        started = held.enter_context(streaming(site.lab, source, destination, port, per_s))
        if arrives:
            started.wait_for_arrival(20)
        return started

    with contextlib.ExitStack() as held:
        yield start


def row(site, name="web"):
    return site.chains()[name]


def place_of(row):
    return row["segments"], [instance["id"] for instance in row["instances"]]


def saying(document, *words):
    return [each for each in document["warnings"] if all(word in each for word in words)]


def wait_for_warning(read, *words):
    return wait_until(lambda: saying(read(), *words), f"a warning with {words}", 30)[0]


def wait_until_well(site):
    def is_well():
        rows = site.chains().values()
        working = all(each["state"] == "active" and not each["warnings"] for each in rows)
        return working and not site.network()["warnings"] and site.is_whole()

    wait_until(is_well, "every chain to be active, with no warning left", 45)


def assert_undisturbed(site, added, since, *streams):
    wait_until_well(site)
    for each in streams:
        packets = each.until_now(since)
        assert len(packets) > 100
        assert lost(packets) == 0, site.log()
    assert place_of(row(site)) == place_of(added)


@pytest.mark.quiet
@pytest.mark.parametrize("nodes", [["s2"], SWITCHES], ids=["one", "all"])
def test_a_muted_control_channel_costs_no_packet(site, stream, nodes):
    added = site.add(WEB)
    streams = stream(site, ALLOWED), stream(site, PLAIN)
    since = time.monotonic()
    with faults.muted(site.lab, nodes):
        wait_until(lambda: row(site)["state"] == "pending", "the chain to be pending")
        time.sleep(max(since + 12 - time.monotonic(), 0))  # beyond the switch's grace too
    assert_undisturbed(site, added, since, *streams)


@pytest.mark.quiet
def test_reading_51200_rules_makes_no_false_fault(tmp_path):
    document = ring()
    document["network"]["hosts"] = [
        {"name": f"{node}h{n}", "node": node, "port": 10 + n, "mac": f"02:00:00:00:0{side}:0{n}"}
        | {"ip": f"10.7.{side}.{n}", "ip6": f"fd00:7::{side}:{n}"}
        for side, node in ((1, "s1"), (3, "s3"))
        for n in range(1, 6)
    ]
    with open_site(document, tmp_path) as site, streaming(site.lab, "s1h1", "s3h1", ALLOWED) as web:
        added = site.add(WEB)
        since = web.wait_for_arrival()
        assert site.add(chain("wide", "s1", "s3", "20001-21024"))["state"] == "active"
        rules = re.search(r"flow_count=(\d+)", site.lab.ofctl("dump-aggregate", "s1"))
        assert int(rules[1]) > 51_200
        for _ in range(2):
            assert 'sfclab_chain_packets_total{chain="web"' in site.call("GET", "/metrics")
        assert site.call("GET", "/v1/chains/web")["traffic"]["packets"] > 0
        assert_undisturbed(site, added, since, web)
        assert not re.search("out of service: link|disconnected", site.log())


@pytest.mark.quiet
def test_a_slow_switch_takes_a_wide_chain_and_nothing_else_notices(site, stream):
    added, logged = site.add(WEB), len(site.log())
    web, since = stream(site, ALLOWED), time.monotonic()
    with faults.slowed(site.lab, "s1"):
        wait_until(lambda: "switch s1 connected" in site.log()[logged:], "s1 to use the relay")
        wait_until_well(site)
        logged = len(site.log())
        site.add(chain("wide", "s1", "s3", "20001-21024"))
        wait_until(lambda: row(site, "wide")["state"] == "active", "the wide chain")
        assert site.lab.ofctl("dump-flows", "s1", "udp,tp_dst=21024").count("actions=push") == 1
        assert not re.search("out of service|disconnected", site.log()[logged:])
    assert_undisturbed(site, added, since, web)


@pytest.mark.quiet
def test_frozen_agents_stop_no_chain(site, stream):
    added = site.add(WEB)
    web, since = stream(site, ALLOWED), time.monotonic()
    with faults.frozen(agent.pid for agent in site.agents.values()):
        wait_for_warning(lambda: row(site), "agent")
        time.sleep(2)
        assert row(site)["state"] == "active"
    assert_undisturbed(site, added, since, web)


@pytest.mark.quiet
def test_a_second_bridge_with_a_datapath_id_is_named_and_the_first_keeps_working(site, stream):
    added = site.add(WEB)
    web, since, logged = stream(site, ALLOWED), time.monotonic(), len(site.log())
    with faults.duplicated(site.lab, "s2"):
        words = "a2", "127.0.0.1", site.lab.controller_address("s2")
        wait_for_warning(site.network, *words)
        assert saying(site.call("GET", "/v1/discovery"), *words)
        time.sleep(2)  # it tries again every second
        assert row(site)["state"] == "active"
    assert_undisturbed(site, added, since, web)
    assert "switch s2 disconnected" not in site.log()[logged:]


def test_a_pending_chain_that_a_full_table_refuses_is_blocked_or_says_so(site, stream):
    lab, denied = site.lab, stream(site, DENIED)
    address = lab.controller_address("s1")
    with faults.full_table(lab, "s1", 0):
        lab.point("s1", address, port=1)
        try:
            wait_until(lambda: site.network()["nodes"][0]["state"] == "down", "s1 to be away")
            assert site.add(WEB)["state"] == "pending"
        finally:
            lab.point("s1", address)
        wait_for_warning(site.network, "s1", "refused")
        passing = denied.until_now()[-1].arrived_at
        assert row(site)["state"] != "active"
        assert not passing or saying(row(site), "refused")
    wait_until_well(site)
    since = stream(site, ALLOWED).wait_for_arrival()
    assert denied.until_now(since)
    assert not denied.arrivals(since)


def test_rules_that_a_full_forwarding_table_refuses_are_shown_and_tried_again(site, stream):
    plain = stream(site, PLAIN)
    with faults.full_table(site.lab, "s3", 1):
        site.lab.ofctl("del-flows", "s3", "table=1,ip")
        wait_for_warning(site.network, "s3", "refused")
        assert saying(site.call("GET", "/v1/discovery"), "s3", "refused")
        assert not plain.until_now()[-1].arrived_at
    plain.wait_for_arrival(45)
    wait_until_well(site)


def test_a_foreign_rule_that_bypasses_a_firewall_is_named_and_left_alone(site, stream):
    site.add(WEB)
    site.add(chain("other", "s4", "s3", 6000))
    denied = stream(site, DENIED, arrives=False)
    assert not denied.until_now()[-1].arrived_at
    with faults.foreign_rule(site.lab, "s1", "in_port=1", "output:2"):
        denied.wait_for_arrival(20)
        words = str(faults.FOREIGN_PRIORITY), "in_port=1"
        wait_for_warning(lambda: row(site), *words)
        trace = f"/v1/trace?host=h1&dst=10.7.0.3&protocol=udp&dst_port={DENIED}"
        assert saying(site.call("GET", trace), *words)
        assert saying(site.call("GET", "/v1/discovery"), *words)
        assert row(site, "other")["warnings"] == []
        denied.wait_for_arrival(20)
    wait_until_well(site)


def test_a_bridge_in_the_default_fail_mode_is_warned_of(site):
    site.add(WEB)
    with faults.standalone(site.lab, "s1"):
        wait_for_warning(lambda: row(site), "s1", "standalone")
        assert saying(site.call("GET", "/v1/discovery"), "s1", "standalone")
    wait_until_well(site)


def send_frames(site, ports_and_macs):
    """UDP from h1 to h3, at most 10,000 frames a second."""
    ends = socket.inet_aton("10.7.0.1") + socket.inet_aton("10.7.0.3")
    with site.lab.host_namespaces["h1"].entered():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
    with raw:
        for number, (port, mac) in enumerate(ports_and_macs):
            header = struct.pack("!BxH4xBB2x8s", 0x45, 28, 64, 17, ends)
            checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
            packet = header[:10] + struct.pack("!H8sHHH2x", checksum, ends, port, port, 8)
            raw.sendto(packet, ("eth0", 0x0800, 0, 0, b"\x02\x01" + mac.to_bytes(4, "big")))
            if number % 50 == 0:
                time.sleep(0.005)


def test_a_stale_cached_flow_leads_into_no_other_chain(site):
    """One chain leaves the link s1 - s2 just before another, with no traffic, moves onto it."""

    def route_idle(*path):
        idle = chain("idle", "s1", "s3", 6000, [{"type": "monitor"}])
        placement = {"nodes": ["s2"], "segments": [path, ["s2", "s3"]]}
        site.call("PUT", "/v1/chains/idle", idle | {"placement": placement})

    def counted():
        (instance,) = site.call("GET", "/v1/chains/idle")["instances"]
        return instance["counters"]["udp_packets"]

    # The last hop rewrites the destination MAC, so each one is a flow of its own there.
    site.add(chain("filler", "s1", "s3", 7000))
    for _ in range(3):
        route_idle("s1", "s4", "s3", "s2")
        site.add(chain("busy", "s1", "s3", "5000-5015"))
        send_frames(site, ((7000, mac) for mac in range(20_000)))
        busy = ((5000 + number % 16, 0) for number in range(8000))
        sending = threading.Thread(target=send_frames, args=(site, busy))
        sending.start()
        cache = site.lab.run("ovs-appctl", "-t", f"{site.lab.folder}/vswitchd.ctl", "dpctl/show")
        time.sleep(0.1)
        site.remove("busy")
        route_idle("s1", "s2")
        sending.join()
        assert int(re.search(r"flows: (\d+)", cache)[1]) > 2000
        assert counted() == 0
    send_frames(site, [(6000, 0)])
    wait_until(counted, "the monitor to count its own chain's packet", 10)


def test_a_chain_follows_its_hosts_new_mac_also_across_a_restart(site, stream):
    site.add(WEB)
    web = stream(site, ALLOWED)
    faults.change_mac(site.lab, "h3", "02:00:00:00:01:03")
    web.wait_for_arrival(20)
    assert site.network()["hosts"][2]["mac"] == "02:00:00:00:01:03"
    with faults.killed_controller(site):
        pass
    site.wait_until_whole()
    web.wait_for_arrival(20)
    faults.change_mac(site.lab, "h3", "02:00:00:00:00:03")
    web.wait_for_arrival(20)


@pytest.mark.quiet
def test_a_flapping_link_is_held_down(site, stream):
    assert site.add(WEB)["segments"][0] == ["s1", "s2"]
    streams = stream(site, ALLOWED), stream(site, PLAIN)
    faults.flap(site.lab, "s1", "s2", times=5)
    since = max(each.wait_for_arrival(5) for each in streams)
    faults.flap(site.lab, "s1", "s2", times=15)
    time.sleep(1)
    assert "held down" in site.link("s1", "s2")["reason"]
    wait_until_well(site)
    assert [lost(each.until_now(since)) for each in streams] == [0, 0]


def test_a_host_needs_no_mac_in_the_lab_file(protected, stream):
    protected.add(chain("web", "s1", "s4", ALLOWED, [stamp("a", "s2")]))
    assert stream(protected, ALLOWED, destination="h4").arrivals()[-1].marks == "a"
    shown = protected.lab.run("ip", "link", inside=protected.lab.host_namespaces["h4"])
    assert f"link/ether {protected.network()['hosts'][3]['mac']} " in shown


@pytest.mark.quiet
@pytest.mark.parametrize("link", [("s1", "s2"), ("s2", "s3")], ids="-".join)
def test_a_detour_passes_every_function_in_order_without_the_controller(protected, stream, link):
    """The route is s1 [a], s2 [b], s1 [c], s2, s3.

    The detour of s1 - s2 reaches s2 from s3, where the packet goes next. That of s2 - s3 leaves s2
    for s1, where the packet came from.
    """
    site = protected
    functions = [stamp("a", "s1"), stamp("b", "s2"), stamp("c", "s1")]
    added = site.add(chain("web", "s1", "s3", ALLOWED, functions))
    assert added["segments"] == [["s1"], ["s1", "s2"], ["s2", "s1"], ["s1", "s2", "s3"]]
    assert site.network()["unprotected"] == []
    web = stream(site, ALLOWED)
    streams = web, stream(site, PLAIN), stream(site, PLAIN, "h3", "h1")
    since = web.wait_for_arrival()
    with contextlib.ExitStack() as broken:
        with faults.frozen([site.controller.pid]):
            broken.enter_context(faults.cut(site.lab, *link))
            resumed_at = max(each.wait_for_arrival(3) for each in streams)
            site.lab.run("ip", "neighbour", "flush", "all", inside=site.lab.host_namespaces["h1"])
            web.wait_for_arrival(3)  # so ARP takes the detour too
        wait_until(lambda: site.link(*link)["load_mbps"] == 0, "the chain to leave the link")
        wait_until(lambda: not site.network()["repairing"], "the repair to end")
    wait_until_well(site)
    for each in streams:
        lost_at_s = [p.sent_at - resumed_at for p in each.until_now(resumed_at) if not p.arrived_at]
        assert lost_at_s == [], site.log()
    assert {packet.marks for packet in web.arrivals(since)} == {"abc"}
    assert place_of(row(site))[1] == place_of(added)[1]


def groups(site):
    """The description of each, and its age in seconds, by its switch and id."""
    found = {}
    for node in SWITCHES:
        stats = site.lab.ofctl("dump-group-stats", node)
        ages = dict(re.findall(r"group_id=(\d+),duration=([\d.]+)s", stats))
        for number, text in re.findall(r"group_id=(\d+),(.*)", site.lab.ofctl("dump-groups", node)):
            found[node, int(number)] = text, float(ages.get(number, 0))
    return found


def described(site):
    return {key: text for key, (text, _) in groups(site).items()}


@pytest.mark.quiet
def test_groups_are_restored_adopted_and_cleaned_up(tmp_path):
    with open_site(ring("link"), tmp_path) as site, streaming(site.lab, "h1", "h3", ALLOWED) as web:
        added, ours = site.add(WEB), described(site)
        assert {node for node, _ in ours} == set(SWITCHES)
        assert all("type=ff" in text for text in ours.values())

        site.lab.ofctl("del-groups", "s2")
        site.lab.ofctl("add-group", "s2", "group_id=7,type=all,bucket=output:1")
        foreign = {("s2", 7): described(site)["s2", 7]}
        wait_until(lambda: described(site) == ours | foreign, "the groups to be restored")
        wait_until_well(site)
        since = web.wait_for_arrival(20)

        with faults.killed_controller(site):
            killed_at = time.monotonic()
        site.wait_until_whole()
        away_s = time.monotonic() - killed_at
        assert described(site) == ours | foreign
        assert min(age_s for _, age_s in groups(site).values()) > away_s
        assert_undisturbed(site, added, since, web)

        with faults.killed_controller(site):
            site.write_lab_file(ring())
        site.wait_until_whole()
        wait_until(lambda: described(site) == foreign, "the groups to be removed", 20)
        # That changes every rule, and stops the chain for a moment.
        web.wait_for_arrival(20)
        assert place_of(row(site)) == place_of(added)
        assert {packet.marks for packet in web.arrivals(since)} == {"a"}
