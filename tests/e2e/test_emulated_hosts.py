"""Hosts in the testbed: their own links, their addresses, gateways and leases."""

import json
import os
import re

import pytest

import sfclab
from tests import samples
from tests.samples import chain, ring, write

pytestmark = pytest.mark.testbed

HOSTS = [
    {"name": "slow", "node": "A", "ip": "10.0.0.1", "delay_ms": 8, "bandwidth_mbps": 2},
    {"name": "far", "node": "C", "ip": "10.0.0.2", "delay_ms": 7},
    {"name": "many", "node": "B", "ip": ["10.0.0.3", "10.0.1.3"], "ip6": ["fd00::3", "fd00::13"]},
    {
        **{"name": "gw", "node": "D", "ip": "10.0.0.4", "ip6": "fd00::4", "dhcp_server": True},
        "routes": ["0.0.0.0/0", "10.9.0.0/16", "fd09::/64"],
    },
    {"name": "guest", "node": "B"},
]


@pytest.fixture(scope="module")
def testbed():
    with sfclab.open_testbed(sfclab.load_scenario(ring(hosts=HOSTS))) as testbed:
        yield testbed


def least_round_trip_ms(testbed, host, address, *options):
    argv = ["ping", "-c", "5", "-i", "0.05", *options, address]
    return float(re.search(r"= ([\d.]+)/", testbed.run(host, argv, check=True).stdout)[1])


def test_ordinary_traffic_crosses_a_host_s_link_both_ways(testbed):
    assert least_round_trip_ms(testbed, "slow", "10.0.0.2") > 2 * (8 + 5 + 7)
    sending_ms = 1400 * 8 / 2000
    assert least_round_trip_ms(testbed, "slow", "10.0.0.2", "-s", "1400") > 2 * (20 + sending_ms)


@pytest.mark.parametrize("direction", ["", "--reverse"])
def test_tcp_gets_no_more_than_a_host_s_bandwidth(testbed, direction):
    with testbed.mininet["far"].popen("iperf3 --server --one-off --forceflush") as server:
        try:
            server.stdout.readline()  # its banner: it is listening
            done = testbed.run("slow", f"iperf3 --client 10.0.0.2 --time 1 --json {direction}")
        finally:
            server.kill()
    assert 0.2 < json.loads(done.stdout)["end"]["sum_received"]["bits_per_second"] / 1e6 < 2.1


def test_a_host_answers_at_each_of_its_addresses(testbed):
    for address in ("10.0.0.3", "10.0.1.3", "fd00::3", "fd00::13"):
        assert testbed.run("gw", ["ping", "-c", "1", "-W", "5", address]).returncode == 0
    assert " src fd00::3 " in testbed.run("many", "ip route get fd00::4").stdout


def test_the_others_use_a_gateway_for_its_prefixes_only(testbed):
    def next_hop(address):
        route = testbed.run("many", ["ip", "--json", "route", "get", address], check=True)
        return json.loads(route.stdout)[0].get("gateway")

    assert [next_hop(each) for each in ("10.9.0.7", "192.0.2.1", "fd09::7")] == [
        *("10.0.0.4", "10.0.0.4", "fd00::4")
    ]
    assert [next_hop(each) for each in ("10.0.0.1", "10.0.0.150", "fd00::4")] == [None] * 3
    assert testbed.run("gw", "cat /proc/sys/net/ipv4/ip_forward").stdout == "1\n"


def test_a_host_that_takes_a_lease_has_no_address_and_a_resolver_of_its_own(testbed):
    assert "inet" not in testbed.run("guest", "ip address show eth0").stdout
    own = testbed.run("guest", "stat --dereference --format %d:%i /etc/resolv.conf; pwd").stdout
    machine = os.stat("/etc/resolv.conf")
    assert own.split()[0] != f"{machine.st_dev}:{machine.st_ino}"
    assert own.split()[1] == os.getcwd()


def test_the_prompt_on_a_network_that_drops_what_no_chain_takes(tmp_path):
    hosts = [HOSTS[0], HOSTS[1] | {"dhcp_server": True}, HOSTS[4]]
    document = ring(hosts=hosts, unchained="drop") | {
        "chains": [chain(functions=[], symmetric=True)]
    }
    path = write(tmp_path / "scenario.json", document)
    script = "pingall 10\niperf slow guest\n"
    printed = samples.sfclab("emulate", path, "--datapath", "userspace", input=script).stdout
    assert "guest (by DHCP)" in printed
    assert printed.count("guest has no address yet") == 2
    assert "(2/2 received)" in printed
