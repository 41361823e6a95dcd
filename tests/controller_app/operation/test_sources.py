"""Chains with several sources, host ends and taps, as the network fails and changes."""

import pytest

from controller_app.intent.planner import AdmissionError
from controller_app.steering.following.trace import Packet
from tests.controller_app.fakes import TAP, FakeNetwork
from tests.samples import chain, ids, on, ring
from topologies.reading.errors import InputError


def lab(*more, **keys):
    """The ring, with E hanging from A. The server h3 shares C with h6."""
    hosts = [{"name": f"h{n}", "node": node} for n, node in enumerate("ABCDEC", start=1)]
    document = ring(hosts=[*hosts, *more], **keys)
    document["network"]["nodes"].append({"name": "E"})
    document["network"]["links"].append({"a": "A", "b": "E", "delay_ms": 1, "bandwidth_mbps": 500})
    return document


def guard(functions=(), **keys):
    keys = {"source": "*", "destination": "h3", "symmetric": True} | keys
    return chain("guard", functions or [on("C", "firewall")], **keys)


def served(net):
    """The hosts whose packets pass the chain's functions both ways."""
    passed, found = ids(net.row("guard")), []
    for host in (each.name for each in net.network.hosts if each.name != "h3"):
        there, back = net.send(host, "h3"), net.send("h3", host, src_port=80, dst_port=40000)
        assert there.host is None or there.instances == passed
        if (there.host, back.host, back.instances) == ("h3", host, passed[::-1]):
            found.append(host)
    return found


EVERYONE = ["h1", "h2", "h4", "h5", "h6"]


@pytest.mark.parametrize("protection", ["none", "link"])
def test_a_broken_branch_is_mended_and_the_instance_stays(protection):
    net = FakeNetwork(lab(protection=protection))
    before = net.submit(guard())
    assert served(net) == EVERYONE
    net.set_link("B", "C", up=False)
    after = net.row("guard")
    assert (served(net), ids(after), after["warnings"]) == (EVERYONE, ids(before), [])
    assert ["D", "C"] in after["branches"]


@pytest.mark.parametrize("fault", ["link", "switch"])
def test_a_source_that_is_cut_off_stops_no_other_even_after_a_second_failure(fault):
    net = FakeNetwork(lab())
    net.submit(guard([on("B", "firewall")]))
    net.set_link("A", "E", up=False) if fault == "link" else net.halt("E")
    net.wait(7)
    net.set_link("B", "C", up=False)
    row = net.row("guard")
    assert (row["state"], served(net)) == ("active", ["h1", "h2", "h4", "h6"])
    assert any("it takes nothing from h5: " in each for each in row["warnings"])

    net.set_link("A", "E", up=True) if fault == "link" else net.connect("E")
    net.wait(2)
    assert (served(net), net.row("guard")["warnings"]) == (EVERYONE, [])


def test_a_chain_is_admitted_while_a_source_is_cut_off_and_is_down_when_all_are():
    net = FakeNetwork(lab())
    net.set_link("A", "E", up=False)
    assert net.submit(guard(source=["h1", "h5"]))["state"] == "active"
    assert net.send("h1", "h3").host == "h3"
    net.set_link("A", "B", up=False)
    net.set_link("A", "D", up=False)
    assert net.row("guard")["state"] == "down"


def test_every_host_includes_one_that_the_lab_file_has_gained(tmp_path):
    net = FakeNetwork(lab(), tmp_path / "state.db")
    net.submit(guard())
    net.controller.close()
    for _ in range(2):
        net = FakeNetwork(lab({"name": "h7", "node": "D"}), tmp_path / "state.db")
        assert served(net) == [*EVERYONE, "h7"]
        net.controller.close()
    assert served(FakeNetwork(lab(), tmp_path / "state.db")) == EVERYONE


def test_chains_from_two_hosts_of_one_switch_do_not_overlap_but_one_from_the_switch_does():
    net = FakeNetwork(lab())
    rows = [net.submit(chain(host, source=host, destination="h1")) for host in ("h3", "h6")]
    assert [net.send(host, "h1").instances for host in ("h3", "h6")] == list(map(ids, rows))
    with pytest.raises(AdmissionError, match="overlaps the match of chain h3 at C"):
        net.submit(chain(source="C", destination="h1"))


def test_chains_to_a_host_without_a_lease_clash_as_they_will_once_it_has_one():
    dhcp = {"name": "dhcp", "node": "D", "ip": "10.0.0.9", "dhcp_server": True}
    net = FakeNetwork(lab(dhcp))
    for host in ("h3", "h6"):
        net.submit(chain(host, destination=host))
    for keys in ({"destination": "h3"}, {"match": {"dst": "10.0.0.0/24"}}):
        with pytest.raises(AdmissionError, match="a lease may be any address"):
            net.submit(chain(**keys))


def test_the_traffic_goes_on_when_the_server_of_a_tap_is_lost():
    net = FakeNetwork(lab(), catalogue=TAP)
    net.submit(guard([on("B", "tap"), on("C", "firewall")]))
    net.driver.silent_nodes.add("B")
    net.driver.instances = {k: v for k, v in net.driver.instances.items() if v.node != "B"}
    net.wait(5)
    journey = net.send("h1", "h3")
    assert (net.row("guard")["state"], journey.host, journey.types) == (
        "active",
        "h3",
        ["firewall"],
    )


def test_trace_follows_each_source_a_tap_and_a_virtual_address():
    net = FakeNetwork(lab(unchained="drop"), catalogue=TAP)
    balancer = {"type": "load-balancer", "config": {"virtual_address": "192.0.2.1", "port": 8080}}
    match = {"protocol": "tcp", "dst_port": 80}
    net.submit(guard(["tap", balancer], source=["h1", "h4"], destination="C", match=match))

    def trace(host, dst, **ports):
        traced = net.controller.trace(Packet(host=host, dst=dst, protocol="tcp", **ports))
        return traced["host"] or traced["reason"], traced["functions"]

    for host in ("h1", "h4"):
        assert trace(host, "192.0.2.1", dst_port=80) == ("h3", ["tap", "load-balancer"])
        assert trace("h6", host, src_port=8080) == (host, ["load-balancer", "tap"])
    shut_out = "no chain takes it, and network.unchained is drop", []
    assert trace("h2", "192.0.2.1", dst_port=80) == trace("h6", "h1", src_port=80) == shut_out


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"match": {"dst": "10.0.0.0/24"}}, r"\[0\].config.virtual_address: .* takes no packet to"),
        ({"times": 2}, r"functions\[1\].type: only one function may translate the destination"),
    ],
)
def test_a_virtual_address_that_cannot_be_steered_is_refused(keys, message):
    balancer = {"type": "load-balancer", "config": {"virtual_address": "192.0.2.1"}}
    request = chain(functions=[balancer] * keys.get("times", 1), match=keys.get("match"))
    with pytest.raises(InputError, match=message):
        FakeNetwork(lab()).submit(request)
