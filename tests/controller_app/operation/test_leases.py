"""DHCP through the controller, and the rules that follow a lease."""

import random

import pytest

from controller_app.steering.following.trace import Packet
from controller_app.steering.plain.dhcp import Kind, read_message
from tests.controller_app.machines import SPARE_PORT, MachineNetwork, dhcp_frame
from tests.samples import chain, ring
from topologies.reading.errors import InputError

X, Y, SERVER = "10.0.0.50", "10.0.0.51", "10.0.0.2"
MAC = "02:00:00:00:00:c1"


def lab(state=None, gateway="D", **keys):
    """The gateway's default route passes the node of c1 and c2, or ends there."""
    hosts = [
        {"name": "h1", "node": "A", "ip": "10.0.0.1"},
        {"name": "server", "node": "B", "ip": SERVER, "dhcp_server": True},
        {"name": "c1", "node": "C", "port": 5},
        {"name": "c2", "node": "C", "port": 6},
        {"name": "gateway", "node": gateway, "ip": "10.0.0.4", "routes": "0.0.0.0/0"},
    ]
    net = MachineNetwork(ring(hosts=hosts, **keys), state)
    net.machines[net.place["c1"]].mac = MAC
    return net


def guard(name, function="firewall"):
    return chain(name, [function], source="h1", destination=name, symmetric=True)


def leases(net):
    hosts = net.controller.view.network()["hosts"]
    return {host["name"]: host["ip"] for host in hosts if host["name"] in ("c1", "c2")}


def release(net, name, address, kind=Kind.RELEASE):
    net.dhcp(net.place[name], dhcp_frame(kind, MAC, held=address, to=SERVER))
    net.controller.reconcile()


@pytest.mark.parametrize("unchained", ["forward", "drop"])
def test_requests_reach_only_the_server_and_answers_only_the_client(unchained):
    net = lab(unchained=unchained)
    net.submit(chain(source="*", destination="server", symmetric=True))
    client, server = net.place["c1"], net.place["server"]
    offer = dhcp_frame(Kind.OFFER, MAC, given=X)
    assert net.dhcp(server, offer) == {}
    for request in (dhcp_frame(Kind.DISCOVER, MAC), dhcp_frame(Kind.REQUEST, MAC, to=SERVER)):
        assert net.dhcp(client, request) == {server: [request]}
    assert net.dhcp(server, offer) == {client: [offer]}
    assert net.dhcp(server, dhcp_frame(Kind.OFFER, MAC, transaction=8)) == {}
    assert net.dhcp(("A", SPARE_PORT), dhcp_frame(Kind.DISCOVER, MAC)) == {}


def test_no_other_host_can_answer_and_nothing_else_passes_as_dhcp():
    net = lab()
    net.submit(chain(source="h1", destination="server"))
    net.lease("c1", X)
    net.dhcp(net.place["c1"], dhcp_frame(Kind.REQUEST, MAC))
    forged = dhcp_frame(Kind.ACK, MAC, given=Y, to=X)
    assert net.dhcp(net.place["h1"], forged) == {}
    assert net.controller.packet_in(*net.place["h1"], forged) is None
    assert net.send("h1", X, "udp", 1234, 68).host is None
    net.controller.reconcile()
    assert (leases(net)["c1"], dict(net.dhcp_heard)) == (X, {})

    other = dhcp_frame(Kind.REQUEST, MAC, to=SERVER)[:42] + b"not DHCP" * 40
    assert net.dhcp(net.place["h1"], other) == {}
    assert net.send("h1", "server", "udp", 68, 67).host is None
    for ports in ((68, 53), (1234, 67)):
        assert net.send("h1", "server", "udp", *ports).types == ["firewall", "monitor"]


def test_routes_chains_and_traces_follow_a_lease_once_its_ack_arrives():
    net = lab()
    net.submit(guard("c1"))
    assert net.row("c1")["warnings"] == ["host c1 has no lease yet, so no IPv4 reaches it"]
    assert (leases(net), net.send("server", X).host) == ({"c1": None, "c2": None}, "gateway")

    for ends in ({"host": "h1", "dst": "c1"}, {"host": "c1", "dst": "h1"}):
        with pytest.raises(InputError, match=r"c1.* lease"):
            net.controller.trace(Packet(**ends))

    def ack_is_held():
        assert not net.dhcp_heard[net.place["c1"]]

    net.on_flow_mod = ack_is_held
    assert net.lease("c1", X)
    assert (leases(net)["c1"], net.row("c1")["warnings"]) == (X, [])
    for source, types in (("h1", ["firewall"]), ("server", []), ("c2", [])):
        journey = net.send(source, X)
        assert (journey.host, journey.types, journey.packet["eth_dst"]) == ("c1", types, MAC)
    assert net.send("c1", "h1", ipv4_src=X).types == ["firewall"]
    traced = net.controller.trace(Packet(host="h1", dst="c1"))
    assert (traced["host"], traced["functions"]) == ("c1", ["firewall"])
    assert net.controller.trace(Packet(host="server", dst="c1"))["host"] == "c1"


def test_a_gateway_s_chain_gives_up_an_address_that_is_leased():
    net = lab()
    net.submit(chain(source="h1", destination="gateway"))
    assert net.send("h1", X).host == "gateway"
    net.lease("c1", X)
    assert (net.send("h1", X).host, net.send("h1", X).types) == ("c1", [])
    release(net, "c1", X)
    assert net.send("h1", X).types == ["firewall", "monitor"]


@pytest.mark.parametrize("protection", ["none", "link"])
def test_no_flow_mod_of_a_lease_opens_a_way_round_its_firewall(protection):
    net, arrivals = lab(gateway="C", protection=protection), set()
    net.submit(guard("c1"))
    net.submit(guard("c2", "ids"))

    def look():
        for address in (X, Y):
            journey = net.send("h1", address)
            arrivals.add((journey.host, *journey.types))
        journey = net.send("c1", "h1", ipv4_src=X)
        assert journey.host is None or journey.types == ["firewall"]

    net.on_flow_mod = look
    net.lease("c1", X)
    net.lease("c1", Y)
    net.lease("c2", Y)
    assert leases(net) == {"c1": None, "c2": Y}
    net.lease("c1", X, lease_s=60)
    release(net, "c2", Y)
    net.now += 60
    net.controller.reconcile()
    assert leases(net) == {"c1": None, "c2": None}
    # A new lease and a new route at once, and then a switch that has lost its rules.
    net.down_ports.add(("A", net.wiring.link_port["A"]["B"]))
    net.lease("c1", X)
    net.tables["A"].clear()
    net.connect("A")
    assert net.send("h1", X).host == "c1"
    assert arrivals - {(None,), (None, "firewall"), (None, "ids")} == {
        ("gateway",),
        ("c1", "firewall"),
        ("c2", "ids"),
    }


@pytest.mark.parametrize("earlier", [None, "c2"])
def test_a_switch_that_misses_a_lease_cannot_reach_its_host(earlier):
    net = lab(gateway="C")
    net.submit(guard("c1"))
    if earlier:
        net.lease(earlier, X)
    net.switches["A"].close()
    net.lease("c1", X)
    assert net.send("server", X).host == "c1"

    def look():
        journey = net.send("h1", X)
        assert journey.host != "c1" or journey.types == ["firewall"]

    look()
    net.on_flow_mod = look
    net.connect("A")
    assert net.send("h1", X).host == "c1"

    net.switches["A"].close()
    release(net, "c1", X)
    net.connect("A")
    assert net.send("h1", X).host == "gateway"


def test_a_lease_is_rerouted_with_the_other_routes_before_any_chain_is_repaired(monkeypatch):
    net, reached = lab(), []
    net.lease("c1", X)
    monkeypatch.setattr(
        net.controller.repairs, "step", lambda **_: bool(reached.append(net.send("h1", X).host))
    )
    net.set_link("B", "C", up=False)
    assert reached == ["c1"]


def test_a_lease_outlives_the_controller_and_its_rules_are_not_touched(tmp_path):
    net = lab(tmp_path / "state")
    net.submit(guard("c1"))
    net.lease("c1", X)
    net.lease("c2", Y, lease_s=100)
    net.controller.close()
    net.on_flow_mod = lambda: pytest.fail("a rule was changed")
    net.start_controller(tmp_path / "state")
    for node in net.tables:
        net.connect(node)
    assert (leases(net), net.send("h1", X).types) == ({"c1": X, "c2": Y}, ["firewall"])
    net.on_flow_mod = lambda: None
    net.now += 200
    net.controller.reconcile()
    assert leases(net) == {"c1": X, "c2": None}


def test_a_stored_lease_gives_way_to_a_new_lab_file(tmp_path):
    net = lab(tmp_path / "state")
    net.lease("c1", "10.0.0.3")
    net.lease("c2", Y)
    net.controller.close()
    hosts = [{"name": "c1", "node": "C"}, {"name": "server", "node": "B", "ip": "10.0.0.3"}]
    hosts[1]["dhcp_server"] = True
    assert leases(MachineNetwork(ring(hosts=hosts), tmp_path / "state")) == {"c1": None}


def test_a_renewal_extends_a_lease_and_only_its_holder_or_the_server_ends_it():
    net = lab()
    net.lease("c1", X, lease_s=100)
    net.now += 90
    net.lease("c1", X, lease_s=100, held=X)
    net.now += 90
    release(net, "c2", X)
    net.dhcp(net.place["server"], dhcp_frame(Kind.NAK, MAC))
    net.controller.reconcile()
    assert leases(net)["c1"] == X
    release(net, "c1", X, Kind.DECLINE)
    assert leases(net)["c1"] is None

    net.lease("c1", X)
    net.dhcp(net.place["c1"], dhcp_frame(Kind.REQUEST, MAC, held=X))
    assert net.place["c1"] in net.dhcp(net.place["server"], dhcp_frame(Kind.NAK, MAC))
    net.controller.reconcile()
    assert leases(net)["c1"] is None


def test_the_server_can_resolve_a_client_that_renews_a_lease_unknown_here():
    hosts = [{"name": "c1", "node": "C"}, {"name": "server", "node": "B", "ip": SERVER}]
    hosts[1]["dhcp_server"] = True
    net = MachineNetwork(ring(hosts=hosts))
    assert net.arp(net.place["server"], X) is None
    net.dhcp(net.place["c1"], dhcp_frame(Kind.REQUEST, MAC, held=X))
    assert net.arp(net.place["server"], X) is not None


def test_a_lease_of_a_listed_address_is_withheld_and_reported():
    net = lab()
    net.submit(guard("c1"))
    assert not net.lease("c1", "10.0.0.1")
    assert not net.lease("c2", "224.0.0.1")
    assert (leases(net), net.send("server", "h1").host) == ({"c1": None, "c2": None}, "h1")
    first, _ = net.controller.wiring_report()["warnings"]
    assert "host c1 is refused the lease of 10.0.0.1, which the file gives to host h1" in first
    assert first in net.row("c1")["warnings"]
    assert net.lease("c1", X)
    assert net.lease("h1", "10.0.0.1")  # its own
    net.now += 120
    assert net.controller.wiring_report()["warnings"] == []


def test_a_new_address_is_not_probed_while_its_host_may_be_checking_it():
    net = lab()
    net.lease("c1", X)
    net.wait(9)
    assert X not in {address for _, address in net.probed}
    net.wait(2)
    assert (net.place["c1"], X) in net.probed


def test_a_flood_is_cut_short_and_starves_no_other_client():
    net = lab()
    net.dhcp(net.place["c1"], dhcp_frame(Kind.DISCOVER, MAC))
    flood = (dhcp_frame(Kind.DISCOVER, "02:00:00:00:00:66", transaction=n) for n in range(500))
    assert sum(bool(net.dhcp(net.place["c2"], frame)) for frame in flood) == 20
    server = net.place["server"]
    assert net.place["c1"] in net.dhcp(server, dhcp_frame(Kind.OFFER, MAC, given=X))


def test_damaged_frames_do_no_harm():
    net, rng = lab(), random.Random(0)
    request, ack = dhcp_frame(Kind.REQUEST, MAC), dhcp_frame(Kind.ACK, MAC, given=X)
    assert not any(read_message(ack[:size]) for size in range(len(ack)))
    read = set()
    for number in range(2000):
        net.now += 0.1
        for name, whole in (("c1", request), ("server", ack)):
            frame = bytearray(whole)
            for at in rng.sample([*range(76), *range(len(whole) - 22, len(whole))], 2):
                frame[at] = rng.choice([0, 52, 127, 255, rng.randrange(256)])
            read.add(read_message(bytes(frame)) is None)
            assert net.controller.packet_in(*net.place[name], bytes(frame)) is None
        if number % 100 == 0:
            net.controller.reconcile()
    assert read == {True, False}
    assert net.lease("c1", Y)
    assert net.send("h1", Y).host == "c1"
