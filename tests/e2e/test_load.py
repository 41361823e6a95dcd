"""Load and the Python API on real switches. Services are slow, so that margins can be generous."""

import json
import subprocess
import sys

import pytest

import sfclab
from controller_app.functions.running import runner
from emulation.machine import BackEnds, check_machine
from emulation.probing.probes import Prober
from tests import samples
from tests.samples import ROOT, block, blocks, chain, on, ring, write

pytestmark = pytest.mark.testbed


def port(number, protocol="udp"):
    return {"protocol": protocol, "dst_port": number}


@pytest.fixture(scope="module")
def running():
    document = ring(queue_model="md1") | {"chains": [chain(functions=["firewall", on("C")])]}
    with sfclab.open_testbed(sfclab.load_scenario(document)) as testbed:
        yield testbed


@pytest.fixture
def testbed(running):
    yield running
    for name in running.chains():
        running.remove(name)


@pytest.mark.quiet
def test_a_script_adds_probes_cuts_and_runs(testbed):
    row = testbed.add("web")
    before = testbed.probe("web", 5)
    assert (before.lost, set(before.visited)) == (0, {("firewall", "monitor")})
    assert row["segments"][0][:2] != ["A", "D"]
    assert row["idle_latency_ms"] < min(before.latencies_ms) < 9

    testbed.cut("B", "A")
    assert ["A", "D"] in [path[:2] for path in testbed.chains()["web"]["segments"]]
    assert min(testbed.probe("web", 3).latencies_ms) > 9
    testbed.cut("A", "D")
    assert testbed.chains()["web"]["state"] == "down"
    assert testbed.probe("web", 2, timeout_s=0.05).median_ms is None
    testbed.restore("A", "B")
    assert testbed.probe("web", 2).lost == 0
    testbed.restore("A", "D")

    assert "inet 10.0.0.1/" in testbed.run("h1", ["ip", "address"]).stdout
    assert testbed.run("B", "ping -c 1 10.0.0.4 > /dev/null && exit 7").returncode == 7
    with pytest.raises(subprocess.CalledProcessError):
        testbed.run("h1", "false", check=True)
    with pytest.raises(subprocess.TimeoutExpired):
        testbed.run("h1", "sleep 600 | cat", timeout_s=0.2)
    assert "10.0.0.2" in testbed.mininet["h2"].cmd("ip address")


def test_an_interrupted_measurement_leaves_no_calibration_chain(testbed, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    testbed.add("web")
    monkeypatch.setattr(Prober, "interleave", interrupt)
    with pytest.raises(KeyboardInterrupt):
        testbed.measure()
    assert list(testbed.chains()) == ["web"]


def test_a_script_gets_clear_errors(testbed):
    with pytest.raises(sfclab.RefusedError, match="needs 1 ms") as refused:
        testbed.add(chain(max_latency_ms=1))
    assert refused.value.constraint == "latency"
    for call, said in (
        (lambda: testbed.add("wb"), 'did you mean "web"'),
        (lambda: testbed.add(chain(source="Z")), 'no node "Z"'),
        (lambda: testbed.remove("web"), "no chain"),
        (lambda: testbed.probe("web"), "no chain"),
        (lambda: testbed.cut("A", "C"), "no link"),
        (lambda: testbed.run("h9", "true"), "no host"),
        (testbed.measure, "none to measure"),
    ):
        with pytest.raises(sfclab.InputError, match=said):
            call()


@pytest.mark.quiet
def test_queueing_emerges_at_a_link_and_at_a_server_and_replies_pass_the_functions(testbed):
    """Each waits several times its idle latency. A 1 Gbit/s link runs 1,000 times slower."""
    local = {"source": "D", "destination": "D", "bandwidth_mbps": 400}
    stateful = [on("B", kind, cpu=0) for kind in ("firewall", "nat", "firewall")]
    both_ways = {"source": "B", "destination": "B", "symmetric": True, "bandwidth_mbps": 30}
    testbed.add(chain("link", [], destination="B", bandwidth_mbps=700))
    testbed.add(chain("server", [on("D", cpu=19.2)], **local))
    for name, match in (("tcp", port(1, "tcp")), ("udp", port(2)), ("icmp", {"protocol": "icmp"})):
        testbed.add(chain(name, stateful, match=match, **both_ways))
    document = testbed.measure("declared", duration_s=10, dilation=1000).document()
    rows = {row["name"]: row for row in document["chains"]}

    assert [row["faults"] for row in rows.values()] == [[]] * 5
    assert rows["tcp"]["visited"] == rows["tcp"]["functions"]
    assert rows["icmp"]["measured"]["offered_reply_mbps"] > 10
    for name, fixed_ms, service_ms, mbps in (("link", 2, 0.008, 700), ("server", 0.2, 0.012, 400)):
        measured = rows[name]["measured"]
        assert measured["offered_mbps"] == pytest.approx(mbps, rel=0.15)
        stay_ms = measured["mean_ms"] - measured["overhead_ms"] - fixed_ms
        assert 1.4 * service_ms < stay_ms < 4.5 * service_ms
        assert measured["p99_ms"] > measured["mean_high_ms"] > measured["mean_ms"]
    models = rows["link"]["queue_models"]
    assert models["md1"]["model_ms"] == rows["link"]["model_ms"] < models["mm1"]["model_ms"]
    busiest = {queue["name"]: queue for queue in document["queues"][:2]}
    assert busiest.keys() == {"link A -> B", "server D"}
    for queue in busiest.values():
        assert queue["measured_utilisation"] == pytest.approx(
            queue["modelled_utilisation"], abs=0.1
        )


def test_tcp_replies_outlast_a_firewall_s_memory_of_half_open_connections(monkeypatch):
    """Here that memory is one second, and not a minute."""
    brief = {"netfilter/nf_conntrack_tcp_timeout_syn_recv": 1}
    monkeypatch.setattr(runner, "NO_PATH_CHECK", runner.NO_PATH_CHECK | brief)
    request = chain(functions=["firewall"] * 3, symmetric=True, match=port(22, "tcp"))
    scenario = sfclab.load_scenario(ring() | {"chains": [request]})
    measured = sfclab.measure(scenario, load="declared", duration_s=5, dilation=50)
    assert measured.chains["web"].faults() == []


@pytest.mark.quiet
def test_each_segment_carries_its_own_bandwidth(testbed):
    rates = {"bandwidth_mbps": [200, 800, 400], "destination": "D"}
    route = sfclab.Placement(("B", "C"), (("A", "B"), ("B", "C"), ("C", "D")))
    testbed.add(chain("varied", [{"type": "monitor", "cpu": 0}] * 2, **rates), route)
    measured = testbed.measure("declared", duration_s=3, dilation=300)
    shares = {name: share for name, (_, share) in measured.load.queues.items()}
    assert shares == pytest.approx(
        {"link A -> B": 0.2, "link B -> C": 0.8, "link C -> D": 0.4}, abs=0.1
    )
    assert measured.chains["varied"].faults() == []


@pytest.mark.quiet
def test_a_load_that_the_machine_cannot_hold_is_invalid_and_by_default_is_dilated(tmp_path):
    document = ring() | {"chains": [chain(functions=[on("B")], bandwidth_mbps=9000)]}
    for link in document["network"]["links"]:
        link["bandwidth_mbps"] = 10_000
    path = write(tmp_path / "scenario.json", document)
    (tmp_path / "placed.json").write_text(samples.sfclab("place", path, "--json").stdout)
    common = ("measure", path, "--load", "declared", "--duration", 1, "--out", tmp_path)

    done = samples.sfclab(*common, "--dilation", 1)
    assert done.returncode == 1
    assert "INVALID: the machine was the bottleneck (generator shortfall" in done.stdout
    assert "INVALID" in (tmp_path / "report.html").read_text()

    done = samples.sfclab(*common, "--json", "--placement", tmp_path / "placed.json")
    report = json.loads(done.stdout)
    assert (report["solver"], report["load"]) == ("given", "declared")
    assert report["dilation"] > 10  # it is 1,125,000 packets a second
    assert report["chains"][0]["measured"]["mean_ms"] == pytest.approx(5.2, rel=0.2)


@pytest.mark.quiet
@pytest.mark.parametrize("back_ends", [{"links": "netem"}, {"datapath": "kernel"}])
def test_a_back_end_works_or_is_refused_for_what_the_kernel_lacks(back_ends):
    scenario = sfclab.load_scenario(ring() | {"chains": [chain(symmetric=True)]})
    if not check_machine(back_ends=BackEnds(**back_ends))[-1].ok:
        with pytest.raises(sfclab.MachineError, match=r"modprobe (sch_netem|openvswitch), or use"):
            sfclab.measure(scenario, **back_ends)
        return
    with sfclab.open_testbed(scenario, **back_ends) as testbed:
        assert testbed.deploy().refusals == {}
        assert min(testbed.probe("web", 5).latencies_ms) > 5
        assert testbed.measure(duration_s=0.2).passed
        loaded = testbed.measure("declared", duration_s=10, dilation=500).document()
        assert loaded["chains"][0]["faults"] == []
        assert loaded["model_error"]["worst"] < 0.1
        assert loaded["queues"][0]["measured_utilisation"] == pytest.approx(0.05, abs=0.02)
        testbed.cut("A", "B")
        assert min(testbed.probe("web", 5).latencies_ms[1:]) > 9


def example(name, *arguments):
    argv = [sys.executable, ROOT / "scripts" / "examples" / f"{name}.py", *arguments]
    lines = subprocess.check_output(argv, text=True, timeout=240).splitlines()
    return [dict(zip(lines[0].split(","), line.split(","), strict=True)) for line in lines[1:]]


@pytest.mark.quiet
def test_the_example_of_chain_length():
    short, long = example("chain_length", "1", "6")
    assert float(long["model_ms"]) == pytest.approx(float(short["model_ms"]) + 5 * 1.25, abs=0.3)
    assert float(long["measured_ms"]) > float(short["measured_ms"]) + 3


def test_the_example_of_load():
    light, heavy = example("load", "--duration", "3", "0.2", "0.9")
    assert float(heavy["mm1_ms"]) > float(heavy["md1_ms"]) > float(light["md1_ms"])
    assert float(heavy["measured_ms"]) > float(light["measured_ms"])


@pytest.mark.quiet
def test_the_example_of_a_link_failure():
    rows = [row for row in example("link_failure") if row["latency_ms"]]
    before, after = (
        min(float(row["latency_ms"]) for row in rows if low < float(row["seconds"]) < high)
        for low, high in ((-9, -0.1), (0.5, 99))
    )
    assert 4 < before < 10 < after


@pytest.mark.quiet
def test_the_script_in_the_docs(tmp_path):
    (tmp_path / "web.yaml").write_text(block("README.md", "yaml"))
    argv = [sys.executable, "-c", blocks("docs/python.md", "python")[1]]
    before, after, *ping = subprocess.check_output(argv, cwd=tmp_path, text=True).splitlines()
    assert float(after) > float(before) + 0.5 > 14
    assert "3 received" in " ".join(ping)
