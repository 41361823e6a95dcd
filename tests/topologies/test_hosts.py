"""The keys of a host, and `unchained`."""

import json
from dataclasses import replace

import pytest

from sfclab import load_scenario
from tests.samples import ring
from topologies.build import describe_network
from topologies.reading.errors import InputError

ROUTER = {"name": "router", "node": "A", "ip": "10.0.0.254", "routes": ["0.0.0.0/0"]}


def network_with(keys, **network):
    hosts = [ROUTER, {"name": "h", "node": "B"} | keys]
    return load_scenario(ring(hosts=hosts, **network)).network


def test_each_key_is_described_so_that_it_reads_back():
    keys = {
        "ip": ["10.0.0.9", "10.1.0.9"],
        "ip6": ["fd00::9", "fd01::9"],
        "routes": ["10.9.0.0/16", "::/0"],
        "dhcp_server": True,
        "delay_ms": "500us",
        "bandwidth_mbps": "1 Gbit/s",
    }
    leasing = [{"name": "emulated", "node": "C"}, {"name": "real", "node": "C", "port": 7}]
    hosts = [ROUTER, {"name": "h", "node": "B"} | keys, *leasing]
    network = load_scenario(ring(hosts=hosts, unchained="drop")).network
    _, host, emulated, real = network.hosts
    assert set(map(str, host.addresses)) == {*keys["ip"], *keys["ip6"]}
    assert (host.delay_ms, host.bandwidth_mbps, emulated.ip, real.ip) == (0.5, 1000, None, None)
    described = json.loads(json.dumps(describe_network(network)))
    again = load_scenario({"network": described}).network
    assert (again.hosts, again.unchained) == (network.hosts, "drop")


def test_one_value_stands_for_a_list_of_it():
    one = network_with({"ip": "10.0.0.9", "routes": "10.9.0.0/16"}).hosts[1]
    assert one == network_with({"ip": ["10.0.0.9"], "routes": ["10.9.0.0/16"]}).hosts[1]
    assert replace(one, routes=()) == network_with({"ip": "10.0.0.9"}).hosts[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ip": []}, r"ip: should not be empty"),
        ({"ip": ["10.0.0.1", "10.0.0.300"]}, r"ip\[1\]: .*IPv4.*10.0.0.300"),
        ({"ip": "10.0.0.1/24"}, r"ip: should be 10.0.0.1, without the prefix length[^\n]*$"),
        ({"ip": "dhcp"}, r"ip: .*dhcp_server"),
        ({"ip": ["10.0.0.1", "fd00::1"]}, r"ip\[1\]: .*ip6"),
        ({"ip": ["10.0.0.1", "10.0.0.1"]}, r"ip: .*given twice"),
        ({"ip": ["10.0.0.1", "10.0.0.254"]}, r"ip: .*already the ip of network.hosts\[0\]"),
        ({"ip6": ["fd00::1", "ff02::1"]}, r"ip6\[1\]: .*address of a host"),
        ({"routes": ["default"]}, r"routes\[0\]: .*such as 0.0.0.0/0"),
        ({"routes": ["10.9.0.0/16", "10.8.0.1/16"]}, r"routes\[1\]: .*did you mean 10.8.0.0/16"),
        ({"routes": ["10.9.0.0/33"]}, r"routes\[0\]: should be a prefix"),
        ({"routes": [{"to": "10.9.0.0/16"}]}, r"routes\[0\]: should be a prefix"),
        ({"routes": ["224.0.0.0/4"]}, r"routes\[0\]: .*cannot lie behind a gateway"),
        ({"routes": ["fe80::/64"]}, r"routes\[0\]: .*cannot lie behind a gateway"),
        ({"routes": ["0.0.0.0/0"]}, r"routes: .*already .*network.hosts\[0\]"),
        ({"route": ["10.9.0.0/16"]}, r"route: .*routes"),
        ({"dhcp_server": "10.0.0.254"}, r"dhcp_server: .*true or false"),
        ({"dhcp_server": True}, r"ip: is required of a DHCP server"),
        ({"port": 7}, r"ip: .*unless another host is a dhcp_server"),
        ({"delay_ms": -1}, r"delay_ms: .*0"),
        ({"bandwidth_mbps": 0}, r"bandwidth_mbps: .*0"),
    ],
)
def test_a_bad_value_is_named_with_its_place(keys, message):
    with pytest.raises(InputError, match=rf"network\.hosts\[1\]\.{message}"):
        network_with(keys)


def test_unchained_names_its_choices():
    with pytest.raises(InputError, match=r"network\.unchained: .*forward.*drop"):
        network_with({}, unchained="deny")
