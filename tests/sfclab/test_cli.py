import json
import os
import signal
import socket
import subprocess
import sys

import pytest
import typer

from controller_app.intent.planner import AdmissionError
from sfclab.cli import app
from tests.controller_app.fakes import FakeNetwork
from tests.samples import chain, on, ring, serving, sfclab, write


@pytest.fixture
def scenario(tmp_path):
    return write(tmp_path / "ring.json", ring() | {"chains": [chain(functions=[on("B")])]})


def test_place_prints_the_json_alone(scenario):
    done = sfclab("place", scenario, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["solver"], result["status"]) == (0, "auto", "optimal")
    assert result["latency_ms"] == pytest.approx(5 + 2 * 8 / 950 + 0.2 + 0.16 / 31)
    assert result["objective"] == result["lower_bound"] == pytest.approx(result["latency_ms"] / 20)
    (row,) = result["chains"]
    assert (row["accepted"], row["nodes"], row["segments"]) == (
        True,
        ["B"],
        [["A", "B"], ["B", "C"]],
    )
    assert "A > B [monitor] > C" in sfclab("place", scenario).stdout


def test_place_warns_of_the_chains_that_a_controller_would_refuse(tmp_path):
    web, back = {"protocol": "tcp", "dst_port": 80}, {"source": "C", "destination": "A"}
    chains = [
        chain("first", symmetric=True),
        chain("narrower", match=web),
        chain("ranked", match=web, priority=1),
        chain("in the way of replies", **back),
        chain("translated", ["nat"], source="B", symmetric=True),
        chain("beside it", source="C", destination="B"),
    ]
    path = write(tmp_path / "s.json", ring() | {"chains": chains})
    done = sfclab("place", path, "--solver", "exact")
    assert done.returncode == 0
    assert "would refuse narrower: its match overlaps the match of chain first at A" in done.stderr

    net, refused = FakeNetwork(ring()), []
    for request in chains:
        try:
            net.submit(request)
        except AdmissionError:
            refused.append(request["name"])
    assert refused == ["narrower", "in the way of replies"]
    assert "The same holds for 1 more" in done.stderr


def test_a_refusal_is_status_1_with_the_result(tmp_path):
    path = write(tmp_path / "s.json", ring() | {"chains": [chain(max_latency_ms=1)]})
    done = sfclab("place", path, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"], result["lower_bound"]) == (1, "infeasible", None)
    assert "needs 1 ms" in result["chains"][0]["reason"]
    assert "web is refused: latency" in sfclab("place", path).stdout


def test_place_says_how_many_chains_could_be_admitted(tmp_path):
    chains = [chain(), chain("mail", source="D", max_latency_ms=0.01)]
    path = write(tmp_path / "s.json", ring() | {"chains": chains})
    text = sfclab("place", path, "--gap", "5%", "--threads", 2).stdout
    assert "no placement admits more than 1 of the chains" in text


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("place absent.yaml", "absent.yaml: cannot be read"),
        ("place .", "cannot be read"),
        ("place typo.json", 'chains[0].source: no node "a"; did you mean "A"?'),
        ("place ring.json --solver exatc", 'did you mean "exact"'),
        ("place ring.json --time-limit nan", "time limit"),
        ("place ring.json --gap tight", "--gap: should be such as 0.01 or 1%"),
        ("place ring.json --gap 100%", "below 1, as 0.01 is for 1%, not 1.0"),
        ("place ring.json --frobnicate", "--frobnicate"),
        ("measure exotic.json", "chains[0].functions[0].type: the controller cannot start"),
        ("measure ring.json --duration 0", "--duration"),
        ("measure ring.json --load heavy", "--load"),
        ("measure ring.json --out ring.json/report", "is not a folder"),
        ("measure ring.json --config ring.json", "network: unknown key"),
        ("measure report.json --out .", "would replace report.json"),
        ("demo --listen :0", "--listen: goes with --live"),
        ("demo --live --listen nowhere", "--listen: should be HOST:PORT"),
        ("emulate ring.json --controller nowhere", "should be HOST:PORT"),
        ("serve ring.json --api 192.0.2.1:0 --state new.db", "set SFCLAB_TOKEN"),
        (
            "serve ring.json --api :0 --openflow :0 --state ring.json",
            "cannot be used as a state file",
        ),
        ("serve exotic.json --state new.db", "cannot start the type"),
    ],
)
def test_bad_input_is_status_2_and_changes_nothing(refused, scenario, tmp_path, arguments, words):
    write(tmp_path / "typo.json", ring() | {"chains": [chain(source="a")]})
    write(tmp_path / "exotic.json", ring() | {"chains": [chain(functions=["transcoder"])]})
    write(tmp_path / "report.json", ring())
    refused(tmp_path, arguments.split(), words)


def test_every_help_has_an_example_that_parses():
    def walk(command, path):
        yield command, path
        for name, below in getattr(command, "commands", {}).items():
            yield from walk(below, [*path, name])

    commands = list(walk(typer.main.get_command(app), []))
    assert len(commands) > 25
    for command, path in commands:
        words = command.epilog.removeprefix("Example: sfclab ").partition(" >")[0].split()
        assert words[: len(path)] == path
        (leaf, name), *_ = [(c, p) for c, p in reversed(commands) if words[: len(p)] == p]
        leaf.make_context("sfclab", words[len(name) :])


def test_help_loads_no_large_library():
    argv = [sys.executable, "-X", "importtime", "-m", "sfclab", "--help"]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert ("Example: " in done.stdout, "typer" in loaded) == (True, True)
    assert not loaded & {"numpy", "numba", "networkx", "pydantic", "flask", "requests", "mininet"}


def test_a_port_in_use_is_named(scenario):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = sfclab("serve", scenario, "--api", ":0", "--openflow", f":{taken.getsockname()[1]}")
    assert done.returncode == 2
    assert "--openflow: cannot listen" in done.stderr


def test_a_machine_that_lacks_something_is_status_3_with_the_remedy(scenario, tmp_path):
    bare = os.environ | {"PATH": str(tmp_path)}
    for arguments in (["doctor"], ["measure", scenario]):
        done = sfclab(*arguments, env=bare, cwd=tmp_path)
        assert done.returncode == 3
        assert "apt-get install mininet" in done.stdout + done.stderr


def test_the_chain_commands_against_a_controller_that_restarts(scenario, tmp_path):
    state = tmp_path / "state.db"
    dns = tmp_path / "dns.yaml"
    dns.write_text("name: dns\nsource: B\ndestination: D\nbandwidth_mbps: 1\nfunctions: [nat]\n")

    def run(*arguments):
        return sfclab("chain", *arguments, "--api", addresses["api"])

    def names():
        return [row["name"] for row in json.loads(run("list", "--json").stdout)["chains"]]

    with serving(scenario, "--state", state) as (process, addresses):
        assert addresses["api"].startswith("127.0.0.1:")
        assert "planned" in run("add", dns, "--dry-run").stdout
        half_bad = write(
            tmp_path / "two.json", [chain("good", source="D"), chain("bad", source="Z")]
        )
        assert run("add", half_bad).returncode == 2
        assert names() == ["web"]
        assert json.loads(run("add", dns, "--json").stdout)["state"] == "pending"
        assert run("add", dns).returncode == 1
        dns.write_text(dns.read_text().replace("[nat]", "[ids]"))
        assert run("update", dns).returncode == 0
        assert run("rm", "web").returncode == 0
        assert run("show", "web").returncode == 2

    with serving(scenario, "--state", state) as (process, addresses):
        assert names() == ["dns"]
        assert "[ids]" in run("show", "dns").stdout
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0

    with socket.socket() as unused:  # bound, so that no one else has the port, but not listening
        unused.bind(("127.0.0.1", 0))
        addresses = {"api": f"127.0.0.1:{unused.getsockname()[1]}"}
        done = run("list")
    assert done.returncode == 3
    assert "start `sfclab serve`" in done.stderr
