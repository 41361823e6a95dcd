"""Appliances and shared instances."""

import pytest

from controller_app.intent.planner import AdmissionError
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, dual_stack, ids, on, ring
from topologies.reading.errors import InputError


def port(number):
    return {"protocol": "tcp", "dst_port": number}


def lab(*appliances, state=None, **network):
    return FakeNetwork(ring(appliances=list(appliances), **network), state)


@pytest.mark.parametrize("node", "ABC")
def test_chains_that_share_an_appliance_part_again_after_it(node):
    net = lab(appliance("dpi1", node), appliance("cache1", node, "cache", 31), hosts=dual_stack())
    rows = {
        ("h1", 80): net.submit(chain("a", ["dpi", on("D")], match=port(80), symmetric=True)),
        ("h1", 81): net.submit(
            chain("b", [on("C", "ids"), "dpi", "cache"], match=port(81), symmetric=True)
        ),
        ("h4", 80): net.submit(chain("c", ["dpi"], match=port(80), source="D", symmetric=True)),
    }
    assert net.driver.instances.keys() == {ids(rows["h1", 80])[1], ids(rows["h1", 81])[0]}
    for (host, number), row in rows.items():
        for version in (4, 6):
            there = net.send(host, "h3", dst_port=number, version=version)
            back = net.send("h3", host, src_port=number, dst_port=4000, version=version)
            assert (there.host, there.instances) == ("h3", ids(row))
            assert (back.host, back.instances) == (host, ids(row)[::-1])
    # With chain c's source it would come back as c's, and miss chain a's second function.
    forged = net.send("h1", "h3", ipv4_src="10.0.0.4")
    assert (forged.host, forged.instances) == (None, [])
    shown = net.controller.view.network()["appliances"][0]
    assert (shown["state"], shown["chains"], shown["load_mbps"]) == ("up", 3, 300)


def test_placement_chooses_among_appliances_by_distance_capacity_and_health():
    net = lab(appliance("near", "B", capacity_mbps=120), appliance("far", "D"))
    rows = [net.submit(chain(f"c{n}", ["dpi"], match=port(80 + n))) for n in range(3)]
    assert [row["nodes"] for row in rows] == [["near"], ["near"], ["far"]]
    assert rows[0]["segments"] == [["A", "B", "near"], ["near", "B", "C"]]
    net.down_ports.add(("B", 22))
    net.controller.reconcile()
    assert net.send("h1", "h3").instances == ids(rows[2])
    assert net.controller.view.network()["appliances"][0]["reason"] == "port 22 of B is down"


def test_a_nat_appliance_serves_one_chain_and_its_replies_return():
    net = lab(appliance("nat1", "B", "nat", source_address="192.0.2.9"), appliance("dpi1", "D"))
    row = net.submit(chain(functions=["nat", "dpi"], symmetric=True))
    there, back = net.send("h1", "h3"), net.send("h3", "192.0.2.9")
    assert (there.host, there.instances, there.packet["ipv4_src"]) == ("h3", ids(row), "192.0.2.9")
    assert (back.host, back.instances) == ("h1", ids(row)[::-1])
    with pytest.raises(AdmissionError, match="is taken, and not shared"):
        net.submit(chain("second", ["nat"], source="D"))


def test_packets_that_could_not_be_told_apart_use_another_appliance_or_are_refused():
    net = lab(appliance("near", "B"), appliance("far", "D"), appliance("nat1", "C", "nat"))
    match = {"src": "192.168.0.0/16"}
    assert net.submit(chain("a", ["dpi"], match=match))["nodes"] == ["near"]
    assert net.submit(chain("b", ["dpi"], match=match, source="B", priority=1))["nodes"] == ["far"]
    with pytest.raises(AdmissionError, match="could not be told from chain"):
        net.submit(chain("c", ["dpi"], match=match, source="D"))
    narrower = net.submit(chain("d", ["dpi", on("C")], match=match | port(22), priority=1))
    assert net.send("h1", "h3", dst_port=22, ipv4_src="192.168.0.1").instances == ids(narrower)
    assert net.send("h1", "h3", ipv4_src="192.168.0.1").types == ["dpi"]
    with pytest.raises(AdmissionError, match="appliance nat1 has rewritten"):
        net.submit(chain("e", ["nat", "dpi"], destination="D"))


def test_one_chain_never_passes_an_appliance_twice_and_cannot_configure_it():
    net = lab(appliance("near", "B"), appliance("far", "D"))
    row = net.submit(chain(functions=["dpi", "dpi"]))
    assert (sorted(row["nodes"]), net.send("h1", "h3").instances) == (["far", "near"], ids(row))
    assert net.submit(chain(functions=["dpi", "dpi"]), replace=True) == row
    with pytest.raises(InputError, match="config: cannot be applied"):
        net.submit(chain("x", [{"type": "dpi", "config": {"level": 1}}]))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize(
    ("functions", "lossless"),
    [([on("B", "ids"), "dpi", on("D")], True), (["dpi", on("D", "ids")], False)],
)
def test_a_change_round_an_appliance_never_lets_a_packet_skip_a_function(
    shared, functions, lossless
):
    net = lab(appliance("dpi1", "B", shared=shared))
    net.submit(chain(functions=[on("B", "ids"), "dpi"]))
    seen = set()

    def trace():
        journey = net.send("h1", "h3")
        seen.add(journey.host and tuple(journey.types))

    net.on_flow_mod = trace
    row = net.submit(chain(functions=functions), replace=True)
    assert seen - {None} <= {("ids", "dpi"), tuple(each["type"] for each in row["instances"])}
    assert (None not in seen, net.send("h1", "h3").instances) == (lossless, ids(row))


def test_an_appliance_that_was_cabled_anew_is_followed_after_a_restart(tmp_path):
    net = lab(appliance("dpi1", "B"), state=tmp_path / "state.db")
    net.submit(chain(functions=["dpi"]))
    net.controller.close()
    net = lab(appliance("dpi1", "B", port=41), state=tmp_path / "state.db")
    assert net.send("h1", "h3").types == ["dpi"]


POOL = [{"type": "firewall", "capacity_mbps": 100, "cpu": 10}]


def test_a_shared_instance_serves_chains_up_to_its_capacity_and_goes_with_the_last():
    net = lab(shared_instances=POOL)
    rows = [net.submit(chain(f"c{n}", [on("B", "firewall")], match=port(80 + n))) for n in range(3)]
    assert ids(rows[0]) == ids(rows[1]) != ids(rows[2])
    assert net.controller.view.network()["nodes"][1]["server"]["cpu_load"] == 20
    for number, row in enumerate(rows):
        assert net.send("h1", "h3", dst_port=80 + number).instances == ids(row)
    net.controller.delete("c0")
    assert (len(net.driver.instances), net.send("h1", "h3", dst_port=81).types) == (2, ["firewall"])
    del net.driver.instances[ids(rows[1])[0]]
    net.wait(1)
    assert net.send("h1", "h3", dst_port=81).instances == ids(rows[1])
    for name in ("c1", "c2"):
        net.controller.delete(name)
    assert not net.driver.instances


def test_instances_that_differ_are_not_shared_and_never_overbook_a_server():
    net = lab(shared_instances=POOL)

    def add(number, nodes):
        function = {"type": "firewall", "allowed_nodes": nodes, "config": {"deny": [port(number)]}}
        return net.submit(
            chain(f"c{number}", [function], match=port(80 + number), bandwidth_mbps=1)
        )

    assert len({ids(add(number, ["B"]))[0] for number in (1, 2, 3)}) == 3
    with pytest.raises(AdmissionError, match="server B lacks the cpu"):
        add(4, ["B"])
    assert add(4, ["B", "D"])["nodes"] == ["D"]


def test_a_nat_is_never_shared():
    net = lab(shared_instances=[{"type": "nat", "capacity_mbps": 100}])
    with pytest.raises(InputError, match="rewrites headers, so its instances cannot be shared"):
        net.submit(chain(functions=["nat"]))
