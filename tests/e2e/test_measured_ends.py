"""Measuring chains that name hosts, have several sources, or end at a gateway or a balancer.

The network drops what no chain takes. Margins are generous: a probe is never early, and only the
least of several need be near the model.
"""

import json

import pytest

import sfclab
from sfclab.measuring.lab_network import measure_on_lab_network
from sfclab.measuring.remote import HostShell
from sfclab.progress import Progress
from sfclab.report import write_report
from tests.e2e.traffic import eventually
from tests.samples import chain, on, ring, write

pytestmark = pytest.mark.testbed

LINK = {"delay_ms": 52, "bandwidth_mbps": 1}  # a probe takes 60 ms over it
HOSTS = [
    {"name": "slow", "node": "A", "ip": "10.0.0.1", **LINK},
    {"name": "near", "node": "B", "ip": "10.0.0.2"},
    {"name": "www1", "node": "C", "ip": "10.0.0.3", "delay_ms": 50},
    {"name": "www2", "node": "C", "ip": "10.0.0.4", "delay_ms": 50},
    {"name": "gw", "node": "D", "ip": "10.0.0.5", "routes": ["10.9.0.0/16"], "dhcp_server": True},
    {"name": "guest", "node": "D"},
]
TYPES = {
    "sniffer": {"mode": "tap", "command": ["tcpdump", "-qni", "inside", "-w", "/dev/null"]},
    "proxy": {
        **{"mode": "routed", "translates_destination": True},
        "command": ["socat", "TCP-LISTEN:80,fork", "/dev/null"],
    },
}
BALANCER = on("B", "load-balancer", config={"virtual_address": "10.0.1.1", "port": 8080})
PROXY = on("B", "proxy", config={"virtual_address": "10.0.1.2"})
NEAR_MS = 45  # less than any host's link


def udp(port, **keys):
    return {"protocol": "udp", "dst_port": port, **keys}


def small(name, source, destination, functions=(), **keys):
    keys |= {"source": source, "destination": destination, "bandwidth_mbps": 0.4}
    return chain(name, functions, **keys)


GUARD = small(
    "guard", ["near", "slow"], "www1", [on("B", "firewall")], match=udp(1), symmetric=True
)
BALANCED = small("balanced", ["near", "A"], "C", [BALANCER], match=udp(2), symmetric=True)
BY_NODE = small("by-node", "A", "C", match=udp(3))
TAPPED = small("tapped", "near", "C", [on("B", "sniffer", work_ms=6400), on("C")], match=udp(4))
ROUTED = small("routed", "near", "gw", match=udp(5, dst="10.9.0.0/16"))
LEASED = small("leased", "guest", "near", match={"protocol": "icmp"}, symmetric=True)
PROXIED = small(
    "proxied", "near", "www1", [PROXY], match={"protocol": "tcp", "dst_port": 80}, symmetric=True
)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    config = write(tmp_path_factory.mktemp("types") / "types.json", {"function_types": TYPES})
    scenario = sfclab.load_scenario(ring(hosts=HOSTS, unchained="drop", queue_model="md1"))
    with sfclab.open_testbed(scenario, config=config) as testbed:
        yield testbed


@pytest.fixture
def testbed(running):
    yield running
    for name in running.chains():
        running.remove(name)


def rows_of(measurement):
    return {row["name"]: row for row in json.loads(json.dumps(measurement.document()))["chains"]}


def assert_agrees(figures, least_ms, most_ms, ways=1):
    """Both the model and the quickest probe are within what the links and servers add up to."""
    assert figures["faults"] == []
    assert least_ms <= figures["model_ms"] <= most_ms
    assert -0.5 < figures["measured"]["min_ms"] - figures["model_ms"] < ways * NEAR_MS


def test_every_source_is_held_against_its_own_prediction(testbed, tmp_path):
    for each in (GUARD, BALANCED, BY_NODE, TAPPED, ROUTED, LEASED, PROXIED):
        testbed.add(each)
    measurement = testbed.measure(duration_s=0.1)
    rows = rows_of(measurement)

    near, slow = rows["guard"]["sources"]
    assert_agrees(near, 3 + 50, 54)
    assert_agrees(slow, 60 + 5 + 50, 116)
    assert (rows["guard"]["worst_source"], rows["guard"]["measured"]) == ("slow", slow["measured"])
    assert_agrees(rows["by-node"], 5, 5.1)
    for source in rows["balanced"]["sources"]:
        assert_agrees(source, 3, 6)
        assert (source["probe"]["dst"], source["visited"]) == ("10.0.1.1", ["load-balancer"])
    assert_agrees(rows["routed"], 7, 7.1)
    assert rows["routed"]["probe"]["dst"] == "10.9.0.1"

    tapped = rows["tapped"]
    assert_agrees(tapped, 3, 4)
    assert tapped["idle_latency_ms"] > 200
    assert (tapped["visited"], tapped["taps"]) == (["monitor"], ["sniffer"])
    assert "guest has no lease" in rows["leased"]["faults"][0]
    assert "no probe came out of proxy. A proxy" in rows["proxied"]["faults"][0]

    reading = testbed.chains()["guard"]["measurement"]
    assert [each["source"] for each in reading["sources"]] == ["near", "slow"]
    page = write_report(measurement.document(), testbed.scenario.network, "", tmp_path).read_text()
    assert "guard from slow (worst)" in page
    assert "leaves out sniffer" in page


def test_load_comes_from_every_source_and_queues_on_a_named_host_s_link(testbed):
    tapped = TAPPED | {
        "functions": [on("B", "sniffer"), on("C")],
        "bandwidth_mbps": [0.4, 0.4, 0.2],
    }
    for each in (GUARD, BALANCED, tapped):
        testbed.add(each)
    measurement = testbed.measure("declared", duration_s=3, dilation=2)
    rows = rows_of(measurement)
    for source in (*rows["guard"]["sources"], *rows["balanced"]["sources"]):
        assert source["faults"] == []
        assert 0.2 < source["measured"]["offered_mbps"] < 0.7
        assert 0.2 < source["measured"]["offered_reply_mbps"] < 0.7
    slow, by_node = (
        rows["guard"]["sources"][1]["measured"],
        rows["balanced"]["sources"][1]["measured"],
    )
    assert (rows["tapped"]["faults"], rows["tapped"]["visited"]) == ([], ["monitor"])
    assert slow["min_ms"] > 115
    assert slow["p95_ms"] > 115 + 3, "some frames wait for one that takes 8 ms to send"
    assert by_node["min_ms"] < 5 + NEAR_MS
    for queue in ("link slow -> A", "link A -> slow"):
        modelled, measured = measurement.load.queues[queue]
        assert (modelled, measured) == (pytest.approx(0.4), pytest.approx(0.4, abs=0.2))


def test_round_trips_as_on_a_lab_network(testbed, tmp_path):
    for each in (GUARD, BALANCED, BY_NODE, ROUTED, PROXIED):
        testbed.add(each)
    for name, host in testbed._controlled.testbed.hosts.items():
        (tmp_path / name).symlink_to(host.namespace.path)
    shell, client = HostShell(f"nsenter --net={tmp_path}/{{host}}"), testbed._controlled.client
    rows = rows_of(
        measure_on_lab_network(testbed.scenario, client, shell, duration_s=0.1, progress=Progress())
    )
    near, slow = rows["guard"]["sources"]
    assert_agrees(near, 2 * 53, 2 * 54, ways=2)
    assert_agrees(slow, 2 * 115, 2 * 116, ways=2)
    by_node = rows["balanced"]["sources"][1]
    assert_agrees(by_node, 2 * 115, 2 * 116, ways=2)  # real probes cross both links
    assert "`unchained: drop`, so there is no round trip" in rows["by-node"]["faults"][0]
    assert "Nothing behind gw is probed" in rows["routed"]["faults"][0]
    assert "may be a proxy" in rows["proxied"]["faults"][0]


def test_a_host_is_probed_at_its_lease(testbed, tmp_path):
    testbed.add(LEASED)
    for call in (lambda: testbed.probe("leased"), lambda: testbed.measure("declared")):
        with pytest.raises(sfclab.InputError, match="guest has no lease"):
            call()
    argv = ["dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping"]
    argv += [f"--dhcp-leasefile={tmp_path}/leases", "--dhcp-range=10.0.0.150,10.0.0.150"]
    with testbed.mininet["gw"].popen(argv) as server:
        try:
            testbed.run("guest", "busybox udhcpc -q -n -T 1 -t 30 -s /bin/true", check=True)
        finally:
            server.kill()
    assert eventually(lambda: testbed._controlled.client.network()["hosts"][-1]["ip"])
    assert eventually(lambda: testbed.probe("leased", 2).lost == 0)
