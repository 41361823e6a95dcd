"""`measure`, `demo` and `emulate` as a user runs them. Margins are generous: see the benchmarks."""

import json
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.e2e.traffic import descendants, eventually, is_alive
from tests.samples import chain, command, on, ring, serving, sfclab, write

pytestmark = pytest.mark.testbed


def measure(folder, document, *arguments):
    folder.mkdir(exist_ok=True)
    path = write(folder / "scenario.json", document)
    done = sfclab("measure", path, "--json", "--duration", 0.5, "--out", folder, *arguments)
    return done.returncode, json.loads(done.stdout)


def host_network():
    return [
        subprocess.check_output(["ip", *what.split()]) for what in ("-br link", "route", "netns")
    ]


@pytest.mark.quiet
def test_the_demo(tmp_path):
    before = host_network()
    done = sfclab("demo", "--duration", 0.5, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Every probe arrived, and passed its functions in order." in done.stdout
    rows = json.loads((tmp_path / "sfclab-report" / "report.json").read_text())["chains"]
    assert len(rows) >= 6
    for row in rows:
        assert 4 <= len(row["visited"]) <= 10
        assert row["visited"] == row["functions"]
        assert row["model_ms"] < row["measured"]["median_ms"] < 1.5 * row["calibrated_model_ms"]
        assert row["measured"]["min_ms"] < 1.15 * row["model_ms"]
    assert 0 < done.stdout.index("the plain model") < done.stdout.index("the calibrated model")
    assert host_network() == before


def test_each_physical_figure_shows_in_the_measurement_and_two_testbeds_run_at_once(tmp_path):
    """Each term is 20 ms or more, so a testbed that ignored one would be far outside the margin."""
    slow = ring(switch_delay_ms=5, packet_bytes=1250, duplex="shared")
    slow["network"]["links"][0] |= {"delay_ms": 20, "bandwidth_mbps": 0.5}
    slow["network"]["links"][3] |= {"delay_ms": 500}
    slow["network"]["nodes"][1]["server"] = {"cpu": 4, "virtualization_delay_ms": 20}
    slow["chains"] = [chain(functions=[on("B", work_ms=80)], bandwidth_mbps=0.2)]
    name = "a very long node name, with spaces & quotes ' \" and 1 digit"
    alone = {
        "network": {"nodes": [{"name": name, "server": {"cpu": 8}}], "packet_bytes": 9000},
        "chains": [
            chain(functions=["firewall", "nat"], source=name, destination=name, symmetric=True)
        ],
    }
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(measure, (tmp_path / "slow", tmp_path / "alone"), (slow, alone)))
    assert [status for status, _ in runs] == [0, 0]
    (row,), (other,) = (result["chains"] for _, result in runs)
    assert row["model_ms"] == pytest.approx(20 + 20 + 3.01 + 20 + 20 + 4 * 5)
    assert row["model_ms"] < row["measured"]["min_ms"] < row["model_ms"] + 10
    assert other["visited"] == ["firewall", "nat"]


def test_a_paper_s_solver_and_objective_reach_the_switches(tmp_path):
    document = ring() | {"chains": [chain()], "objective": {"asgari": {}}}
    status, result = measure(tmp_path, document, "--solver", "milp", "--option", "ordered=true")
    (row,) = result["chains"]
    assert (status, result["solver"], row["nodes"]) == (0, "milp", ["B", "C"])
    assert row["visited"] == ["firewall", "monitor"]
    assert "asgari: servers 0.5" in (tmp_path / "report.html").read_text()


def test_an_assignment_is_deployed_and_measured(tmp_path):
    function = {"type": "monitor", "cpu": 20}
    chains = [chain(name, [function], source=name) for name in "ABD"]
    path = write(tmp_path / "edge.json", ring() | {"chains": chains})
    written = tmp_path / "assigned.yaml"
    answer = json.loads(sfclab("assign", path, "--write-scenario", written, "--json").stdout)
    done = sfclab("measure", written, "--json", "--duration", 0.5, "--out", tmp_path)
    rows = json.loads(done.stdout)["chains"]
    assert done.returncode == 0
    servers = [[answer["server_names"][server]] for server in answer["assignment"]]
    assert [row["nodes"] for row in rows] == servers
    assert sum(row["model_ms"] for row in rows) == pytest.approx(answer["latency_ms"])


def test_lost_probes_and_refusals_fail_the_run_and_are_reported(tmp_path):
    def firewall(**config):
        return {"type": "firewall", "config": {"default": "drop", **config}}

    chains = [
        chain("blocked", ["monitor", firewall()], match={"protocol": "icmp"}),
        chain("narrow", [firewall(allow=[{"protocol": "tcp", "dst_port": 8443}])], source="D"),
        chain("overlapping"),
    ]
    status, result = measure(tmp_path, ring() | {"chains": chains})
    blocked, narrow, overlapping = result["chains"]
    assert (status, blocked["measured"]["received"], blocked["visited"]) == (1, 0, ["monitor"])
    assert (narrow["faults"], narrow["probe"]["dst_port"]) == ([], 8443)
    assert "overlaps" in overlapping["reason"]
    assert "probes were lost, after monitor" in (tmp_path / "report.html").read_text()


def test_a_run_that_admits_nothing_still_reports(tmp_path):
    status, result = measure(tmp_path, ring() | {"chains": [chain(max_latency_ms=1)]})
    assert (status, result["status"]) == (1, "infeasible")
    assert "was refused" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("number", "marker"),
    [
        (signal.SIGINT, "sfclab serve"),
        (signal.SIGINT, "mininet:s3"),
        (signal.SIGINT, "ovs-vswitchd"),
        (signal.SIGTERM, "ovsdb-server"),
        (signal.SIGKILL, "ids.py"),
    ],
)
def test_an_interrupted_start_leaves_nothing_behind(tmp_path, number, marker):
    before = host_network()
    with subprocess.Popen(
        command("demo"), cwd=tmp_path, stderr=subprocess.PIPE, text=True
    ) as process:
        started = {}

        def has_reached_it():
            started.update(descendants(process.pid))
            return any(marker in line for line in started.values())

        assert eventually(has_reached_it, 120)
        process.send_signal(number)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode in (128 + number, -number)
    assert "Traceback" not in errors
    folder = Path(re.search(r"sfclab-init (\S+)", " ".join(started.values()))[1])
    assert eventually(lambda: not any(map(is_alive, started)) and not folder.exists())
    assert (host_network(), list(tmp_path.iterdir())) == (before, [])


SCRIPT = "h1 ping -c 2 -i 0.2 h3\nsh ovs-ofctl -O OpenFlow13 dump-flows s1\nexit\n"


def test_emulate_gives_mininet_s_prompt_with_the_chains_deployed(tmp_path):
    path = write(tmp_path / "s.json", ring() | {"chains": [chain(functions=["firewall"])]})
    done = sfclab("emulate", path, input=f"iperf h1 h3\n{SCRIPT}")
    assert done.returncode == 0
    assert all(
        words in done.stdout for words in ("mininet>", "2 received", "bits/sec", "push_vlan")
    )


def test_a_calm_controller_still_starts_a_dead_function_again(tmp_path):
    path = write(tmp_path / "s.json", ring() | {"chains": [chain(functions=["ids"])]})
    argv = command("emulate", path)
    with subprocess.Popen(
        argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:

        def running():
            return {
                p
                for p, line in descendants(process.pid).items()
                if " -I " in line and "unshare" not in line
            }

        next(line for line in process.stdout if line.startswith("The datapath is xdp"))
        time.sleep(5)
        (first,) = running()
        os.kill(first, signal.SIGKILL)
        assert eventually(lambda: running() - {first}, 10)
        process.communicate("exit\n")


def test_emulate_uses_a_running_controller_which_can_start_functions_in_it(tmp_path):
    path = write(
        tmp_path / "s.json",
        ring() | {"chains": [chain(functions=["firewall", "nat"], symmetric=True)]},
    )
    with serving(path) as (_, addresses):
        for _ in range(2):  # the second testbed finds a controller that remembers the first
            done = sfclab("emulate", path, "--controller", addresses["openflow"], input=SCRIPT)
            assert done.returncode == 0
            assert all(words in done.stdout for words in ("2 received", "ttl=62"))
