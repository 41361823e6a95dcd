"""The datapaths, what the testbed adds, its links' impairments, and captures."""

import json
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

import sfclab
from emulation import cables
from emulation.switches import trunk
from tests import samples
from tests.e2e.traffic import address, eventually, open_socket
from tests.samples import chain, on, ring, write

pytestmark = pytest.mark.testbed

UDP = {"protocol": "udp", "dst_port": 7000}
# Calibration chains use low ports, and so pass this function at once.
SLOW_FOR_ONE_PORT = """
import os, select, socket, time
ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for port, side in zip(ports, ("INSIDE", "OUTSIDE")):
    port.bind((os.environ["SFCLAB_" + side], 3))
print("up", flush=True)
while True:
    for port in select.select(ports, [], [])[0]:
        frame = port.recv(65535)
        if frame[36:38] == (7000).to_bytes(2, "big"):
            time.sleep(0.02)
        ports[port is ports[0]].send(frame)
"""


@contextmanager
def opened(document, **options):
    with sfclab.open_testbed(sfclab.load_scenario(document), **options) as testbed:
        yield testbed


@pytest.fixture(scope="module", params=["xdp", "userspace"])
def running(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cables, "PORTS", range(4090, 2**14))  # past what a VLAN id alone can name
        with opened(ring(), datapath=request.param) as testbed:
            yield testbed


@pytest.fixture
def testbed(running):
    yield running
    for name in running.chains():
        running.remove(name)


def tcpdump(path, *options):
    argv = ["tcpdump", "-nn", "-e", "-r", "-", *options]
    done = subprocess.run(argv, input=Path(path).read_bytes(), capture_output=True, check=True)
    return done.stdout.decode()


@pytest.mark.quiet
def test_the_testbed_adds_far_less_than_a_tenth_of_a_millisecond_a_pass():
    """It is about 0.03 ms. The least of many probes is steady, however noisy the machine."""
    functions = [
        on(node, kind) for node, kind in zip("BCD", ("firewall", "ids", "nat"), strict=True)
    ]
    with opened(ring() | {"chains": [chain(functions=functions, destination="D")]}) as testbed:
        testbed.deploy()
        report = testbed.measure(duration_s=1).document()
    (row,) = report["chains"]
    passes = sum(map(len, row["segments"]))
    assert (report["datapath"], report["calibration"]["per_port_ms"], passes) == ("xdp", 0, 7)
    assert 0 < (row["measured"]["p5_ms"] - row["model_ms"]) / passes < 0.12


def test_calibration_does_not_explain_what_only_the_measured_chain_meets(tmp_path):
    types = {"slow": {"command": [sys.executable, "-c", SLOW_FOR_ONE_PORT], "ready": "up"}}
    config = write(tmp_path / "types.json", {"function_types": types})
    scenario = sfclab.load_scenario(ring() | {"chains": [chain(functions=["slow"], match=UDP)]})
    report = sfclab.measure(scenario, config=config, duration_s=0.5).document()
    (row,), fitted = report["chains"], report["calibration"]
    overhead_ms = 3 * fitted["per_switch_ms"] + fitted["per_function_ms"] + fitted["per_process_ms"]
    assert row["calibrated_model_ms"] == pytest.approx(row["model_ms"] + overhead_ms)
    assert row["measured"]["median_ms"] > row["model_ms"] + 20
    assert row["calibrated_error"] > 0.2


def test_auto_falls_back_and_says_what_that_costs_and_xdp_is_refused(monkeypatch):
    """A port of a type that it does not know is what Open vSwitch without AF_XDP makes of ours."""
    adding_port = trunk.adding_port
    monkeypatch.setattr(trunk, "adding_port", lambda *given: adding_port(*given[:3], "unknown"))
    document = ring() | {"chains": [chain()]}
    with ExitStack() as held:
        with pytest.warns(sfclab.InputWarning, match=r"not used: .*tap.* datapath (adds|starts)"):
            testbed = held.enter_context(opened(document))
        testbed.deploy()
        assert (testbed.datapath != "xdp", testbed.probe("web", 3).lost) == (True, 0)
    with pytest.raises(sfclab.MachineError, match="use --datapath auto"):
        sfclab.measure(sfclab.load_scenario(document), datapath="xdp")


def test_doctor_names_the_datapath():
    assert json.loads(samples.sfclab("doctor", "--json").stdout)["datapath"] == "xdp"
    argv = ["taskset", "-c", "0", *samples.command("doctor")]
    said = subprocess.check_output(argv, text=True)
    assert re.search(r"(?s)needs two cores.*Its datapath is (userspace|kernel)", said)


def test_a_rule_applies_and_is_counted_by_the_time_that_a_call_returns(testbed):
    """Each time, the flow cache holds what the last datagram did."""
    network = testbed._controlled.testbed
    blocking = chain(functions=[{"type": "firewall", "config": {"default": "drop"}}], match=UDP)
    with (
        open_socket(network, "h3", socket.SOCK_DGRAM, 7000) as server,
        open_socket(network, "h1", socket.SOCK_DGRAM) as client,
    ):
        client.connect((address(network, "h3"), 7000))
        for _ in range(5):
            client.send(b"plain")
            assert server.recv(100) == b"plain"
            testbed.add(blocking)
            client.send(b"blocked")
            assert eventually(
                lambda: testbed._controlled.client.show("web")["traffic"]["packets"] == 1, 2
            )
            testbed.remove("web")
        testbed.add(chain(functions=[], match=UDP))
        for count in range(1, 6):
            client.send(b"chained")
            assert server.recv(100) == b"chained"
            assert testbed._controlled.client.show("web")["traffic"]["packets"] == count


def test_the_flow_cache_keeps_a_chain_s_frames_apart_from_plain_ones_on_the_same_link(testbed):
    """h2's packets to h3 enter C by the port that the chain's do, on their way to D and back."""
    route = sfclab.Placement(("D",), (tuple("ABCD"), tuple("DC")))
    testbed.add(chain(functions=["firewall"]), route)
    testbed.run("h2", "ping -c 1 10.0.0.3", check=True)
    probes = testbed.probe("web", 3)
    assert (probes.lost, set(probes.visited)) == (0, {("firewall",)})


def test_no_cached_flow_outlives_its_rule_when_chains_take_turns_with_a_tag(testbed):
    """At C, one rule looks at the destination's MAC and the other does not."""
    names = [str(port) for port in range(7000, 7010)]
    for path in ("ABC", "ABCD", "ABC"):
        for name in names:
            match = {"protocol": "udp", "dst_port": int(name)}
            request = chain(name, [], destination=path[-1], match=match)
            testbed.add(request, sfclab.Placement((), (tuple(path),)))
        assert [testbed.probe(name, 5).lost for name in names] == [0] * len(names)
        time.sleep(1.1)  # the switch sorts its cache by hits once a second
        for name in names:
            testbed.remove(name)


def test_mininet_s_own_calls_work(testbed):
    net = testbed.mininet
    (link,) = net.linksBetween(net["s1"], net["s2"])
    testbed.add(chain(functions=[]))
    assert (net.pingAll(timeout="5"), link.status(), link.intf1.isUp()) == (0, "(OK OK)", True)
    assert eventually(lambda: all(switch.connected() for switch in net.switches))
    for here, there, route in (("s1", "s2", "ADC"), ("s1", "s4", "ABC")):
        net.configLinkStatus(here, there, "down")
        assert link.intf1.isUp() == (there != "s2")
        assert eventually(lambda r=route: testbed.chains()["web"]["segments"] == [list(r)])
        net.configLinkStatus(here, there, "up")
        net.configLinkStatus(here, there, "up")
    testbed.restore("A", "D")
    assert "s1-eth2" in net["s1"].dpctl("dump-ports-desc")


def test_no_packet_waits_for_arp_and_any_port_can_be_captured(testbed, tmp_path):
    testbed.add(chain(functions=[on("B", "nat")], symmetric=True, match={"protocol": "icmp"}))
    translated = testbed.chains()["web"]["instances"][0]["source_address"]
    places = {
        "host": {"host": "h1"},
        "link": {"link": ("A", "B")},
        "idle": {"link": ("C", "D")},
        "inside": {"function": ("web", "nat")},
        "outside": {"function": ("web", "nat"), "port": "outside"},
    }
    captures = [testbed.capture(tmp_path / name, **place) for name, place in places.items()]
    testbed.run("h1", "ping -c 3 -i 0.05 10.0.0.3", check=True)
    for capture in captures:
        capture.stop()
    assert [capture.frames for capture in captures] == [6, 6, 0, 6, 6]
    for name, source in (("host", "10.0.0.1"), ("link", "10.0.0.1"), ("outside", translated)):
        read = tcpdump(tmp_path / name)
        assert read.count(f"{source} > 10.0.0.3: ICMP echo request") == 3
        assert read.count(f"10.0.0.3 > {source}: ICMP echo reply") == 3
        assert (read.count("vlan "), "88a8" in read) == (6 * (name == "link"), False)
    times = [float(line.split()[0]) for line in tcpdump(tmp_path / "host", "-tt").splitlines()]
    assert times[1] - times[0] > 0.01


@pytest.mark.parametrize("match", [{"protocol": "tcp"}, UDP, {"protocol": "icmp"}])
def test_every_generated_frame_has_a_good_checksum(testbed, tmp_path, match):
    testbed.add(chain(functions=[], match=match))
    with testbed.capture(tmp_path / "probes", host="C") as capture:
        assert testbed.probe("web", 5).lost == 0
    read = tcpdump(tmp_path / "probes", "-vv")
    assert (capture.frames, re.findall("bad|wrong|incorrect", read)) == (6, [])
    assert len(re.findall(r"\(correct\)|sum ok|echo request", read)) == 6


def test_a_bad_capture_is_refused_and_overwrites_nothing(testbed, tmp_path):
    testbed.add(chain())
    kept = tmp_path / "kept"
    kept.write_text("kept")
    for place, said in (
        ({}, "just one"),
        ({"host": "h9"}, "no host"),
        ({"link": ("A", "C")}, "no link"),
        ({"link": "AB"}, "a pair"),
        ({"function": ("web", "firewal")}, 'did you mean "firewall"'),
        ({"function": ("web", "firewall"), "port": "left"}, "inside, outside"),
    ):
        with pytest.raises(sfclab.InputError, match=said):
            testbed.capture(kept, **place)
    for path in (tmp_path / "absent" / "file", "/dev/full"):
        with pytest.raises(sfclab.InputError, match="cannot be written"):
            testbed.capture(path, host="h1")
    assert kept.read_text() == "kept"


def test_captures_at_the_prompt(tmp_path):
    path = write(tmp_path / "s.json", ring() | {"chains": [chain(symmetric=True)]})
    script = """
        capture a.pcap h1
        capture a.pcap h2
        capture b.pcap s1 B
        capture "c d.pcap" web/firewall outside
        capture e.pcap web/fw
        capture
        h1 ping -c 2 -i 0.2 h3
        capture stop a.pcap
        h1 ping -c 1 h3
        exit
    """
    done = samples.sfclab("emulate", path, input=re.sub(r"\n +", "\n", script), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    written = len(tcpdump(tmp_path / "a.pcap").splitlines())  # with any LLDP
    for said in (
        "is being written",
        'no function "fw"',
        "Usage: capture",
        f"{written} frames to a.",
    ):
        assert said in done.stdout
    counts = [tcpdump(tmp_path / f"{name}.pcap").count("ICMP echo") for name in ("a", "b", "c d")]
    assert counts == [4, 6, 6]


@pytest.mark.quiet
def test_declared_loss_is_expected_and_is_no_fault_idle_or_under_load():
    document = ring() | {"chains": [chain(functions=[on("B", "firewall")], symmetric=True)]}
    document["network"]["links"][0] |= {"loss": "10%", "jitter_ms": 1}
    document["network"]["links"][1] |= {"loss": 0.2}
    with opened(document) as testbed:
        testbed.deploy()
        runs = testbed.measure(duration_s=2), testbed.measure("declared", duration_s=2, dilation=10)
    for run in runs:
        measured = run.document()["chains"][0]["measured"]
        assert (run.chains["web"].faults(), measured["expected_loss"]) == ([], pytest.approx(0.28))
        assert measured["loss"] == pytest.approx(0.28, abs=0.1)
        assert measured["lost_on_links"] == measured["sent"] - measured["received"]
        assert measured["p5_ms"] < run.chains["web"].model_ms - 0.3
