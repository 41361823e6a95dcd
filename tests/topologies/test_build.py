import pytest

from placement.model.scenario import load_scenario
from topologies.build import build_network, describe_network
from topologies.network import Server
from topologies.reading.errors import InputError
from topologies.reading.schema import validate
from topologies.spec import NetworkSpec
from topologies.wiring import wiring_of

LINK = {"link": {"bandwidth_mbps": 100}}
PAIR = {"nodes": [{"name": "A"}, {"name": "B"}]}
A_B = {"a": "A", "b": "B", "bandwidth_mbps": 10, "delay_ms": 1}


def build(**spec):
    return build_network(validate(NetworkSpec, spec, "network"))


def test_geant_has_its_real_lengths():
    network = build(topology="sndlib/geant", defaults=LINK)
    assert (len(network.nodes), len(network.links), len(network.hosts)) == (22, 36, 22)
    assert network.link("at1.at", "ch1.ch").delay_ms == pytest.approx(804.05 / 200)
    assert (network.node("at1.at").lon, network.node("at1.at").lat) == (16.37, 48.21)


def test_overrides_then_defaults_fill_a_topology():
    network = build(
        topology="sndlib/geant",
        defaults=LINK | {"server": {"cpu": 24, "cpu_price": 5}},
        nodes=[
            {"name": "de1.de", "server": {"cpu": 64}},
            {"name": "ny1.ny", "server": None},
            {"name": "lab"},
        ],
        links=[
            {"a": "ch1.ch", "b": "at1.at", "bandwidth_mbps": 7},
            {"a": "lab", "b": "de1.de", "length_km": 50},
        ],
    )
    assert network.node("fr1.fr").server == network.node("lab").server == Server(24, cpu_price=5)
    assert network.node("de1.de").server == Server(64, cpu_price=5)
    assert network.node("de1.de").lon is not None
    assert network.node("ny1.ny").server is None
    overridden = network.link("at1.at", "ch1.ch")
    assert (overridden.bandwidth_mbps, overridden.delay_ms) == (7, pytest.approx(804.05 / 200))
    assert network.link("de1.de", "lab").delay_ms == 0.25
    assert len(network.links) == 37


def test_coordinates_give_the_great_circle_delay():
    nodes = [{"name": "A", "lon": 0, "lat": 0}, {"name": "B", "lon": 0, "lat": 90}]
    network = build(nodes=nodes, links=[{"a": "A", "b": "B"}], defaults=LINK)
    assert network.links[0].delay_ms == pytest.approx(10_007.5 / 200, rel=1e-4)


@pytest.mark.parametrize("name", ["sndlib/atlanta", "sndlib/india35"])
def test_pixel_coordinates_give_no_delay(name):
    with pytest.raises(InputError, match=r"set network\.defaults\.link\.delay_ms"):
        build(topology=name, defaults=LINK)
    network = build(topology=name, defaults={"link": {"bandwidth_mbps": 1, "delay_ms": 3}})
    assert {link.delay_ms for link in network.links} == {3}


@pytest.mark.parametrize("name", ["backbone/africa", "topozoo/Abilene", "gabriel/25/0"])
def test_a_described_network_builds_again(name):
    network = build(topology=name, defaults=LINK | {"server": {"cpu": 4, "types": ["nat"]}})
    assert len(network.node_index) == len(network.nodes)
    assert build(**describe_network(network)) == network


def test_listed_hosts_replace_the_default_ones():
    network = build(
        **PAIR,
        links=[A_B],
        hosts=[
            {"name": "one", "node": "B"},
            {"name": "two", "node": "B", "ip": "10.0.0.1", "mac": "02-AA-00-00-00-01"},
        ],
    )
    assert [(str(host.ip), host.mac) for host in network.hosts] == [
        ("10.0.0.2", "02:00:0a:00:00:02"),
        ("10.0.0.1", "02:aa:00:00:00:01"),
    ]
    wiring = wiring_of(network)
    assert wiring.datapath_id == {"A": 1, "B": 2}
    assert wiring.host_port == {"one": 1, "two": 2}
    assert wiring.link_port == {"A": {"B": 1}, "B": {"A": 3}}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "network: has no nodes"),
        ({"topology": "sndlib/gaent"}, 'did you mean "sndlib/geant"'),
        ({"topology": "sndlib/../sndlib/none"}, "no network"),
        ({"topology": "sndlib/geant"}, r"set network\.defaults\.link\.bandwidth_mbps"),
        ({"topology": "sndlib/geant", "nodes": [{"name": "de1.dd"}]}, 'did you mean "de1.de"'),
        ({"nodes": [{"name": "A"}, {"name": "A"}]}, r"nodes\[1\]\.name: .* already the name"),
        ({"nodes": [{"name": "A", "server": {}}]}, r"nodes\[0\]\.server\.cpu: is required"),
        ({"nodes": [{"name": "A", "server": {"cpus": 1}}]}, r'server\.cpus: .*did you mean "cpu"'),
        ({"nodes": [{"name": "A", "server": {"cpu": True}}]}, "should be a number, not true"),
        ({"nodes": [{"name": "A", "server": {"cpu": "nan"}}]}, r"server\.cpu: should be"),
        ({"nodes": [{"name": "A\n\x1b[2JB"}]}, "cannot be printed"),
        (PAIR | {"links": [A_B | {"b": "C"}]}, r'links\[0\]\.b: no node "C"'),
        (PAIR | {"links": [A_B | {"b": "A"}]}, "to itself"),
        (PAIR | {"links": [A_B | {"delay_ms": -1}]}, r"delay_ms: should be greater than or equal"),
        (PAIR | {"links": [A_B, A_B | {"a": "B", "b": "A"}]}, r"same nodes as network\.links\[0\]"),
        (PAIR | {"duplex": "half"}, "duplex: should be 'full' or 'shared'"),
        (PAIR | {"hosts": [{"name": "h", "node": "A", "ip": "224.0.0.1"}]}, "address of a host"),
        (PAIR | {"hosts": [{"name": "h", "node": "A", "mac": "ff:ff"}]}, "unicast MAC"),
    ],
)
def test_a_bad_network_is_refused_with_its_place_and_cause(spec, message):
    with pytest.raises(InputError, match=message):
        build(**spec)


def lossy(**figures):
    link = {"a": "A", "b": "B", "bandwidth_mbps": 10, "delay_ms": 2}
    nodes = [{"name": "A"}, {"name": "B"}]
    return {"network": {"nodes": nodes, "links": [link | figures]}}


@pytest.mark.parametrize(
    ("given", "share"),
    [(0.01, 0.01), ("0.01", 0.01), ("1%", 0.01), (" 0,5 % ", 0.005), ("100%", 1), (0, 0)],
)
def test_loss_is_a_share_or_a_percentage(given, share):
    scenario = load_scenario(lossy(loss=given, jitter_ms="500us", buffer_packets=20))
    (link,) = scenario.network.links
    assert (link.loss, link.jitter_ms, link.buffer_packets) == (share, 0.5, 20)
    assert load_scenario(scenario.document()).network == scenario.network


@pytest.mark.parametrize(
    ("figures", "said"),
    [
        *[
            ({"loss": bad}, r"links\[0\].loss: .* from 0 to 1")
            for bad in (5, -0.1, "101%", "1 ms", True)
        ],
        ({"loss": "1,500%"}, "could be 1500"),
        ({"jitter_ms": 3}, "A - B has a jitter_ms of 3, more than its delay_ms of 2"),
        ({"buffer_packets": 0}, "buffer_packets"),
        ({"buffer_packets": 1.5}, "whole number"),
    ],
)
def test_an_impossible_loss_jitter_or_buffer_is_refused(figures, said):
    with pytest.raises(InputError, match=said):
        load_scenario(lossy(**figures))


def test_a_link_s_own_loss_of_zero_overrides_the_default():
    document = lossy(loss=0)
    document["network"]["defaults"] = {"link": {"loss": "2%", "buffer_packets": 5}}
    (link,) = load_scenario(document).network.links
    assert (link.loss, link.buffer_packets) == (0, 5)
