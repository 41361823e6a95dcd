import pytest

from sfclab import InputError, load_scenario
from tests.samples import appliance, block, chain, ring
from topologies.reading.yaml_dialect import dump_yaml
from topologies.wiring import wiring_of


def test_the_guide_s_file_gives_its_wiring_and_survives_export(tmp_path):
    (tmp_path / "lab.yaml").write_text(block("docs/lab.md", "yaml"))
    scenario = load_scenario(tmp_path / "lab.yaml")
    wiring = wiring_of(scenario.network)
    assert wiring.datapath_id == {"sa1": 0xA1, "sa2": 0xA2, "sa3": 0xA3}
    assert wiring.link_port["sa2"] == {"sa1": 1, "sa3": 2}
    assert wiring.cabled["sa2"][6] == "the outside of appliance box"
    assert not scenario.network.masked_ports
    (tmp_path / "again.yaml").write_text(dump_yaml(scenario.document()))
    assert load_scenario(tmp_path / "again.yaml") == scenario


def test_numbers_that_are_left_out_avoid_those_that_are_stated():
    document = ring(appliances=[appliance("box", "A", port=2)])
    document["network"]["nodes"][2]["datapath_id"] = 1
    document["network"]["links"][3]["b_port"] = 1
    wiring = wiring_of(load_scenario(document).network)
    assert wiring.datapath_id == {"A": 2, "B": 3, "C": 1, "D": 4}
    assert (wiring.host_port["h1"], wiring.link_port["A"]) == (4, {"B": 5, "D": 1})


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("26", 26),
        ("0x1A", 26),
        ("000000000000001a", 26),
        ("0000000000000010", 16),
        ("00:00:00:00:00:00:00:10", 16),
        ("'1000000000000001'", 2**60 + 1),
        ("00000000000001e3", 0x1E3),
        ("0xffffffffffffffff", 2**64 - 1),
        *((bad, None) for bad in ("1000000000000001", "010", "1e3", "-1", "true", "1a", 2**64)),
    ],
)
def test_a_datapath_id_is_read_as_switches_print_it_or_refused(tmp_path, text, number):
    path = tmp_path / "lab.yaml"
    path.write_text(f"network:\n  nodes:\n    - name: A\n      datapath_id: {text}\n")
    if number is None:
        with pytest.raises(InputError, match=r"nodes\[0\].datapath_id"):
            load_scenario(path)
    else:
        assert load_scenario(path).network.nodes[0].datapath_id == number


HOST = {"name": "h", "node": "A"}


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"hosts": [HOST | {"port": 1}]}, r"hosts\[0\].ip: is required"),
        ({"hosts": [HOST | {"ip6": "fe80::1"}]}, "cannot be the address of a host"),
        ({"appliances": [appliance("x", "A"), appliance("y", "A", port=22)]}, "port 22 of A has"),
        ({"appliances": [appliance("x", "A") | {"outside_port": 21}]}, "port 21 of A has"),
        ({"appliances": [appliance("B", "A")]}, "already the name of a node"),
        ({"appliances": [appliance("x", "Z")]}, 'no node "Z"'),
        ({"appliances": [appliance("x", "A", "nat", shared=True)]}, "cannot be shared"),
        (
            {"appliances": [appliance("x", "A", shared=True, rewrites_headers=True)]},
            "cannot be shared",
        ),
        (
            {"nodes": [{"name": n, "datapath_id": 7} for n in "ABCD"]},
            "A and B have one datapath_id",
        ),
        ({"nodes": [{"name": "A", "agent": "http://a:1"}]}, "should be HOST:PORT or tls://"),
    ],
)
def test_a_bad_lab_file_says_where(network, words):
    with pytest.raises(InputError, match=words):
        load_scenario(ring(**network))


def test_a_chain_cannot_end_at_an_appliance_or_mix_ip_versions():
    document = ring(appliances=[appliance("box", "A")])
    for keys, words in (
        ({"source": "box"}, "is an appliance"),
        ({"match": {"src": "10.0.0.0/8", "dst": "::/0"}}, "dst: is IPv6, and src is IPv4"),
    ):
        with pytest.raises(InputError, match=words):
            load_scenario(document | {"chains": [chain(**keys)]})
