"""Real packets through real functions on Open vSwitch. Hosts h1 to h4 are at nodes A to D."""

import random
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest

from sfclab import load_scenario
from sfclab.client import ApiError
from sfclab.controlled_network import ControllerSettings, open_controlled_network
from tests.e2e.traffic import (
    address,
    descendants,
    eventually,
    open_socket,
    pings,
    tcp_echo,
    udp_delivered,
)
from tests.samples import chain, on, ring, write

pytestmark = pytest.mark.testbed

ALL_TYPES = ["firewall", "ids", "monitor", "rate-limiter", "nat"]
DATA = random.Random(0).randbytes(300_000)
BRIDGE = """
import json, os, select, socket, subprocess
subprocess.Popen(["sleep", "600"], start_new_session=True)
ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for port, side in zip(ports, ("INSIDE", "OUTSIDE")):
    port.bind((os.environ["SFCLAB_" + side], 3))
with open(os.environ["SFCLAB_COUNTERS"], "w") as file:
    json.dump({"level": json.loads(os.environ["SFCLAB_CONFIG"])["level"]}, file)
print("up", flush=True)
while True:
    for port in select.select(ports, [], [])[0]:
        ports[port is ports[0]].send(port.recv(65535))
"""


@pytest.fixture(scope="module")
def running_lab(tmp_path_factory):
    types = {
        "bridge": {"command": [sys.executable, "-c", BRIDGE], "ready": "up"},
        "broken": {"command": ["sh", "-c", "echo no licence; exit 7"]},
    }
    config = write(tmp_path_factory.mktemp("config") / "types.json", {"function_types": types})
    document = ring()
    document["network"]["hosts"] = [
        {"name": f"h{number}", "node": node} for number, node in enumerate("ABCDB", start=1)
    ]
    with open_controlled_network(load_scenario(document), ControllerSettings(config=config)) as lab:
        yield lab


@pytest.fixture
def client(running_lab):
    yield running_lab.client
    for row in running_lab.client.chains():
        running_lab.client.remove(row["name"])


@pytest.fixture
def testbed(running_lab):
    return running_lab.testbed


def counters(client, name="web"):
    return {each["name"]: each["counters"] for each in client.show(name)["instances"]}


def machine_state(testbed):
    switches = {
        node: (
            sorted(switch.dpctl("dump-flows", "--no-stats").splitlines()),
            switch.vsctl("list-ports", switch.name),
            switch.cmd("ip -brief link"),
        )
        for node, switch in testbed.switches.items()
    }
    with testbed.cables.namespace.entered():
        switches["cables"] = socket.if_nameindex()
    switches["all ports"] = sorted(
        testbed.switches["A"].vsctl("--bare", "--columns=name", "list", "Port").split()
    )
    return switches, {pid: line for pid, line in descendants().items() if "socat" not in line}


def test_hosts_reach_each_other_on_a_loop_without_any_chain(testbed):
    assert all(pings(testbed, a, b) for a, b in permutations(testbed.hosts, 2))


def test_tcp_udp_icmp_and_full_size_packets_cross_a_chain_that_doubles_back(client, testbed):
    functions = [on(node, kind) for node, kind in zip("CBBDB", ALL_TYPES, strict=True)]
    row = client.add(chain(functions=functions, symmetric=True, bandwidth_mbps=100))
    assert row["state"] == "active"
    assert pings(testbed, "h1", "h3", "-s", "1472", "-M", "do")
    for each in counters(client).values():
        assert (each["bytes_in"], each["bytes_out"], each["reverse_bytes_out"]) == (
            1514,
            1514,
            1514,
        )
    datagrams = [b"small", DATA[:1472], DATA[:5000]]
    assert udp_delivered(testbed, "h1", "h3", 5000, datagrams, due=3) == datagrams
    assert tcp_echo(testbed, "h1", "h3", 80, DATA)[0] == DATA
    seen = counters(client)
    assert all(each["bytes_out"] > len(DATA) < each["reverse_bytes_out"] for each in seen.values())
    assert (seen["monitor"]["icmp_packets"], seen["monitor"]["udp_packets"]) == (2, 6)


def test_a_one_way_chain_carries_tcp_and_its_replies_go_plainly(client, testbed):
    client.add(chain(functions=["firewall", "ids"]))
    assert tcp_echo(testbed, "h1", "h3", 80, DATA)[0] == DATA
    for each in counters(client).values():
        assert each["bytes_out"] > len(DATA)
        assert each["reverse_packets_in"] == 0


def test_client_functions_and_server_on_one_switch(client, testbed):
    functions = [on("B", "firewall"), on("B", "nat")]
    match = {"protocol": "tcp", "dst_port": 80}
    row = client.add(
        chain(functions=functions, source="B", destination="B", match=match, symmetric=True)
    )
    assert row["segments"] == [["B"]] * 3
    assert tcp_echo(testbed, "h2", "h5", 80, b"hello") == (
        b"hello",
        row["instances"][1]["source_address"],
    )


def test_the_firewall_drops_what_it_should_and_keeps_state(client, testbed):
    deny = [{"protocol": "tcp", "dst_port": 23}, {"protocol": "udp", "dst_port": "6000-6010"}]
    client.add(chain(functions=[{"type": "firewall", "config": {"deny": deny}}], symmetric=True))
    assert tcp_echo(testbed, "h1", "h3", 22, b"hello")[0] == b"hello"
    assert udp_delivered(testbed, "h1", "h3", 6011, [b"x"], due=1) == [b"x"]
    assert counters(client)["firewall"]["dropped"] == 0
    assert udp_delivered(testbed, "h1", "h3", 6010, [b"x"]) == []
    assert counters(client)["firewall"]["dropped"] == 1
    with pytest.raises(TimeoutError):
        tcp_echo(testbed, "h1", "h3", 23, b"hello", timeout_s=0.7)
    assert pings(testbed, "h1", "h3")
    assert not pings(testbed, "h3", "h1", wait_s=1)


def test_a_firewall_that_drops_by_default(client, testbed):
    config = {"default": "drop", "allow": [{"protocol": "udp", "src": "10.0.0.0/30", "dscp": 0}]}
    client.add(chain(functions=[{"type": "firewall", "config": config}]))
    assert udp_delivered(testbed, "h1", "h3", 53, [b"x"], due=1) == [b"x"]
    assert not pings(testbed, "h1", "h3", wait_s=1)


def test_nat_rewrites_the_source_and_the_reply_returns(client, testbed):
    functions = ["nat", {"type": "nat", "config": {"address": "100.64.7.7"}}]
    client.add(
        chain(functions=functions, symmetric=True, match={"protocol": "udp", "dst_port": 53})
    )
    with (
        open_socket(testbed, "h3", socket.SOCK_DGRAM, 53) as server,
        open_socket(testbed, "h1", socket.SOCK_DGRAM) as asker,
    ):
        asker.sendto(b"question", (address(testbed, "h3"), 53))
        question, peer = server.recvfrom(100)
        assert (question, peer[0]) == (b"question", "100.64.7.7")
        server.sendto(b"answer", peer)
        assert asker.recvfrom(100) == (b"answer", (address(testbed, "h3"), 53))
    assert counters(client)["nat-2"]["connections"] == 1


@pytest.mark.parametrize(("action", "delivered"), [("count", 3), ("drop", 1)])
def test_the_ids_finds_a_signature_anywhere_in_a_payload(client, testbed, action, delivered):
    config = {"signature": ["EVIL", "'; $(reboot)"], "action": action}
    client.add(chain(functions=[{"type": "ids", "config": config}]))
    datagrams = [b"harmless", bytes(900) + b"EVIL", b"x'; $(reboot)"]
    assert udp_delivered(testbed, "h1", "h3", 9, datagrams, due=delivered) == datagrams[:delivered]
    seen = counters(client)["ids"]
    assert (seen["alerts"], seen["dropped"]) == (2, 3 - delivered)


@pytest.mark.quiet
def test_the_rate_limiter_drops_the_excess(client, testbed):
    client.add(chain(functions=[{"type": "rate-limiter", "config": {"rate_mbps": 0.08}}]))
    arrived = len(udp_delivered(testbed, "h1", "h3", 9, [bytes(958)] * 200))
    assert 19 <= arrived < 100  # 20 frames in the bucket, and 10 more a second
    assert counters(client)["rate-limiter"]["dropped"] == 200 - arrived


def test_fragments_do_not_slip_round_a_port_matched_chain(client, testbed):
    assert udp_delivered(testbed, "h1", "h3", 2000, [DATA[:4000]], due=1) == [DATA[:4000]]
    firewall = {"type": "firewall", "config": {"default": "drop"}}
    client.add(chain(functions=[firewall], match={"protocol": "udp", "dst_port": "1024-4999"}))
    assert udp_delivered(testbed, "h1", "h3", 2000, [b"small", DATA[:4000]]) == []
    assert udp_delivered(testbed, "h1", "h3", 5000, [b"small"], due=1) == [b"small"]


def test_a_deleted_chain_leaves_no_rule_port_or_process(client, testbed):
    testbed.switches["A"].dpctl("add-flow", "cookie=0x77,priority=3,in_port=99,actions=drop")
    before = machine_state(testbed)
    functions = [*ALL_TYPES, {"type": "bridge", "config": {"level": 3}}]
    client.add(chain(functions=functions, symmetric=True))
    assert pings(testbed, "h1", "h3")
    assert counters(client)["bridge"]["level"] == 3
    assert any(line.startswith("sleep 600") for line in machine_state(testbed)[1].values())
    client.remove("web")
    assert machine_state(testbed) == before
    assert "cookie=0x77" in testbed.switches["A"].dpctl("dump-flows")


def test_a_function_that_does_not_start_rolls_the_request_back(client, testbed):
    before = machine_state(testbed)
    with pytest.raises(ApiError, match="status 7: no licence") as raised:
        client.add(chain(functions=["ids", "broken"]))
    assert (raised.value.status, client.chains()) == (502, [])
    assert machine_state(testbed) == before


def test_a_real_switch_error_reaches_the_caller(client, testbed):
    switch, before = testbed.switches["C"], machine_state(testbed)
    limit = ["--id=@t", "create", "Flow_Table", "flow_limit=1", "overflow_policy=refuse"]
    switch.vsctl("--", *limit, "--", "set", "Bridge", switch.name, "flow_tables=0=@t")
    try:
        with pytest.raises(ApiError, match=r"switch C refused a rule: .*TABLE_FULL"):
            client.add(chain())
    finally:
        switch.vsctl("clear", "Bridge", switch.name, "flow_tables")
    assert machine_state(testbed) == before


@pytest.mark.quiet
def test_a_route_moves_without_losing_a_packet(client, testbed):
    client.add(chain(functions=[on("B", "firewall"), on("B")]))
    datagrams = [b"%d" % number for number in range(500)]
    with ThreadPoolExecutor() as pool:
        stream = pool.submit(udp_delivered, testbed, "h1", "h3", 9, datagrams, 0.004)
        for node in "DCB":
            assert (
                client.update(chain(functions=[on("B", "firewall"), on(node)]))["nodes"][1] == node
            )
        assert sorted(stream.result()) == sorted(datagrams)
    assert counters(client)["firewall"]["accepted"] == 500


def test_a_switch_keeps_forwarding_alone_and_is_repaired_when_it_returns(client, testbed):
    client.add(chain(functions=[on("B", "firewall")]))
    switch, before = testbed.switches["B"], machine_state(testbed)
    target = switch.vsctl("get", "Controller", switch.name, "target").strip()
    switch.vsctl("set", "Controller", switch.name, 'target="unix:absent.sock"')
    try:
        assert eventually(lambda: client.show("web")["state"] == "pending")
        assert pings(testbed, "h1", "h3")
        switch.dpctl("del-flows")
        assert eventually(lambda: not pings(testbed, "h1", "h3", wait_s=1))  # once not cached
    finally:
        switch.vsctl("set", "Controller", switch.name, f"target={target}")
    assert eventually(lambda: client.show("web")["state"] == "active")
    assert machine_state(testbed)[0] == before[0]
    assert pings(testbed, "h1", "h3")
