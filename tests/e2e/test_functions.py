"""Functions that hang, drop, daemonise or lose their rules, on Open vSwitch."""

import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from itertools import count
from pathlib import Path

import pytest

from controller_app.functions.agent import advertise, advertised_driver
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import FunctionError, Instance
from emulation.machine import BackEnds
from sfclab import load_scenario
from sfclab.client import ApiError
from sfclab.controlled_network import ControllerSettings, open_controlled_network
from tests.e2e.test_lab import in_the_lab
from tests.e2e.traffic import address, descendants, eventually, is_alive, open_socket
from tests.samples import chain, on, ring, write

pytestmark = pytest.mark.testbed

SAMPLE = str(Path(__file__).with_name("sample_function.py"))
# The machine may have an nginx of its own, whose PID file and logs this one must not touch.
OWN_FILES = "mount -t tmpfs none /run; mount -t tmpfs none /var/log/nginx"
PASSES_NOTHING = "receives frames, but sends none and counts none as dropped"
TYPES = {
    "nginx": {"command": ["unshare", "--mount", "sh", "-ec", f"{OWN_FILES}; exec nginx"]},
    "bad-nginx": {"command": ["nginx", "-e", "stderr", "-c", "/nonexistent/nginx.conf"]},
    "sample": {"command": [sys.executable, "-S", SAMPLE], "ready": "up"},
    "silent": {"command": [sys.executable, "-S", SAMPLE]},
    "wrapped": {"command": ["sh", "-c", f"{sys.executable} -S {SAMPLE}; exit"], "ready": "up"},
    "rules": {
        "command": [
            "nft",
            'table netdev t { chain c { type filter hook ingress device "inside" priority 0; '
            'fwd to "outside"; }; }',
        ]
    },
    "bad-daemon": {"command": ["sh", "-c", "(sleep 0.05; echo no licence; exit 7) &"]},
    "missing": {"command": ["/nonexistent/dpi"]},
}


def sample(**config):
    return on("B", config.pop("type", "sample"), config=config)


class Bench:
    """Each function has a chain of its own, for one UDP port."""

    def __init__(self, lab, held):
        self.testbed, self.client, self._held = lab.testbed, lab.client, held
        self.agent = advertised_driver(advertise(lab.testbed.sandbox.folder / "agent.sock"))
        self.ids, self._servers, self._ports = {}, {}, count(7000)
        self._sender = held.enter_context(open_socket(self.testbed, "h1", socket.SOCK_DGRAM))

    def add(self, name, function):
        port = next(self._ports)
        row = self.client.add(
            chain(name, [function], match={"protocol": "udp", "dst_port": port}, bandwidth_mbps=1)
        )
        self._held.callback(self.client.remove, name)
        self.ids[name] = row["instances"][0]["id"]
        server = open_socket(self.testbed, "h3", socket.SOCK_DGRAM, port, timeout_s=0.2)
        self._servers[name] = self._held.enter_context(server)

    def send(self, name, data=b"x"):
        port = self._servers[name].getsockname()[1]
        self._sender.sendto(data, (address(self.testbed, "h3"), port))

    def delivers(self, name):
        self.send(name, data := os.urandom(8))
        try:
            while self._servers[name].recv(100) != data:
                pass
        except TimeoutError:
            return False
        return True

    def run(self, name, script):
        with self.testbed.servers.namespaces[self.ids[name]].entered():
            subprocess.run(["sh", "-ec", script], check=True)

    def processes(self, name):
        """With parents before their children, from `unshare` down."""
        mark = f"/{self.ids[name]}-".encode()
        found = []
        for pid in descendants():
            try:
                found += [pid] * (mark in Path(f"/proc/{pid}/environ").read_bytes())
            except OSError:
                continue
        return found

    def incarnation(self, name):
        return self.testbed.servers.namespaces.get(self.ids[name])

    def warnings(self):
        warnings = self.agent.report("B").warnings
        return {name: warnings[key] for name, key in self.ids.items() if key in warnings}


@pytest.fixture(scope="module")
def running_lab(tmp_path_factory):
    config = write(tmp_path_factory.mktemp("config") / "types.json", {"function_types": TYPES})
    settings, back_ends = ControllerSettings(config=config), BackEnds(datapath="userspace")
    with open_controlled_network(load_scenario(ring()), settings, None, back_ends) as lab:
        yield lab


@pytest.fixture
def bench(running_lab):
    with ExitStack() as held:
        yield Bench(running_lab, held)


def test_a_function_that_stops_passing_frames_is_restarted(bench):
    def stop(name, which=slice(None)):
        for pid in bench.processes(name)[which]:
            os.kill(pid, signal.SIGSTOP)

    def wedge(name):
        bench.send(name, b"wedge")

    def running(script):
        return lambda name: bench.run(name, script)

    faults = {
        "stopped": (on("B", "ids"), stop),
        "stopped-below-a-shell": (sample(type="wrapped"), lambda name: stop(name, slice(3, None))),
        "spinning": (sample(wedge="spin"), wedge),
        "deadlocked": (sample(wedge="sleep"), wedge),
        "deadlocked-ring": (sample(wedge="sleep", ring=True), wedge),
        "deadlocked-stamped": (sample(wedge="sleep", stamped=True), wedge),
        "flushed": (on("B", "monitor"), running("nft flush ruleset")),
        "open-firewall": (on("B", "firewall"), running("nft flush chain inet sfclab screen")),
        "unrouted": (on("B", "nat"), running("ip route flush table 1")),
        "unplugged": (on("B", "rate-limiter"), running("ip link set inside down")),
        "flushed-custom": (on("B", "rules"), running("nft flush ruleset")),
    }
    for name, (function, _) in faults.items():
        bench.add(name, function)
        assert eventually(lambda name=name: bench.delivers(name)), name
    before = {name: bench.incarnation(name) for name in faults}
    processes = [pid for name in faults for pid in bench.processes(name)]
    for name, (_, cause) in faults.items():
        cause(name)

    def unmended():
        for name in faults:
            bench.send(name)
        return [name for name in faults if bench.incarnation(name) in (before[name], None)]

    assert eventually(lambda: not unmended()), unmended()
    for name in faults:
        assert eventually(lambda name=name: bench.delivers(name)), name
    assert not any(map(is_alive, processes))


def test_a_stopped_function_passes_frames_again_within_5_s(bench):
    """The best of three, since a busy machine can only slow it."""

    def outage_s():
        os.kill(bench.processes("ids")[-1], signal.SIGSTOP)
        stopped_at = time.monotonic()
        assert not bench.delivers("ids")
        assert eventually(lambda: bench.delivers("ids"))
        return time.monotonic() - stopped_at

    bench.add("ids", on("B", "ids"))
    assert eventually(lambda: bench.delivers("ids"))
    assert any(outage_s() < 5 for _ in range(3))


def test_one_that_drops_by_policy_is_idle_or_is_overloaded_is_left_alone(bench):
    loaded = {
        "drop-all": on("B", "firewall", config={"default": "drop"}),
        "ids": on("B", "ids", config={"signature": "x", "action": "drop"}),
        "overloaded": sample(pause_s=0.3),
        "dropper": sample(drop=True, unread_socket=True),
        "overloaded-dropper": sample(drop=True, pause_s=0.3),
        "overloaded-ring": sample(drop=True, pause_s=0.3, ring=True),
    }
    loaded |= {kind: on("B", kind) for kind in ("monitor", "nat", "rate-limiter")}
    quiet = {"idle": sample(unread_socket=True), "stopped-helper": sample(helper=True)}
    for name, function in (loaded | quiet).items():
        bench.add(name, function)
    bench.add("canary", on("B", "ids"))
    before = {name: bench.incarnation(name) for name in bench.ids}
    os.kill(bench.processes("stopped-helper")[-1], signal.SIGSTOP)
    assert bench.delivers("idle")

    def after_load(condition):
        for name in loaded:
            for _ in range(5):
                bench.send(name)
        return condition()

    assert eventually(lambda: after_load(lambda: len(bench.warnings()) >= 4)), bench.warnings()
    for name in ("drop-all", "monitor", "nat", "rate-limiter"):
        bench.run(name, "nft add table inet debugging")
    # By the time that this is restarted, the others have had as long to be thought hung.
    os.kill(bench.processes("canary")[-1], signal.SIGSTOP)
    canary = before.pop("canary")
    assert eventually(lambda: after_load(lambda: bench.incarnation("canary") not in (canary, None)))
    assert {name: bench.incarnation(name) for name in before} == before
    assert bench.warnings() == {
        **dict.fromkeys(["dropper", "overloaded-dropper", "overloaded-ring"], PASSES_NOTHING),
        "stopped-helper": "has a process that is stopped",
    }


@pytest.mark.parametrize("is_still_awaited", [False, True])
def test_a_function_that_cannot_be_killed_gives_up_its_ports_and_its_agent(
    bench, monkeypatch, is_still_awaited
):
    """The PID namespace of a traced process cannot end until its tracer has collected it."""
    if is_still_awaited:
        monkeypatch.setattr("controller_app.functions.running.program._KILL_TIMEOUT_S", 60)
    program = Catalogue.model_validate({"function_types": TYPES}).function_types["sample"]
    ports = {"inside_port": 901, "outside_port": 902, "symmetric": False, "work_ms": 0}
    bench.ids["stuck"] = key = "f" * 12
    # A runner of its own, since the controller would stop this instance as a stray.
    runner = bench.testbed._runner("apart")
    runner.start(Instance(id=key, node="B", type="sample", config={}, program=program, **ports))
    processes = bench.processes("stuck")
    seize = (
        f"import ctypes; print(ctypes.CDLL(None).ptrace(0x4206, {processes[-1]}, 0, 0)); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        ThreadPoolExecutor() as pool,
        subprocess.Popen([sys.executable, "-uc", seize], **pipes) as tracer,
    ):
        try:
            assert tracer.stdout.readline() == "0\n"
            stopping = pool.submit(runner.stop, key)
            assert eventually(lambda: bench.incarnation("stuck") is None)
            if not is_still_awaited:
                stopping.result(timeout=10)
            with pytest.raises(FunctionError, match="not running"):
                runner.counters(key)
            runner.start(Instance(id="e" * 12, node="B", type="monitor", config={}, **ports))
            runner.stop("e" * 12)
            assert is_alive(processes[0])
            assert stopping.done() != is_still_awaited
        finally:
            tracer.kill()
    assert eventually(lambda: not any(map(is_alive, processes)))


@pytest.mark.parametrize("kind", ["sample", "silent"])
def test_a_daemon_runs_is_watched_and_is_removed_whole(bench, tmp_path, kind):
    pid_file = tmp_path / "pid"
    with ExitStack() as bench._held:
        bench.add("daemon", sample(type=kind, daemon=str(pid_file), helper=True))
        assert eventually(lambda: bench.delivers("daemon"))
        _, _, daemon, helper = first = bench.processes("daemon")
        os.kill(daemon, signal.SIGKILL if kind == "sample" else signal.SIGSTOP)
        assert eventually(lambda: bench.delivers("daemon") and not is_alive(helper))
        second = bench.processes("daemon")
        assert (len(second), pid_file.exists()) == (4, True)
    assert not any(map(is_alive, first + second))
    assert not pid_file.exists()


def test_nginx_serves_at_its_defaults_and_its_chain_says_that_nothing_passes(bench):
    def nginx():
        return [pid for pid, command in descendants().items() if command.startswith("nginx: ")]

    def serves():
        bench.run("web", "ip link set lo up")
        with bench.incarnation("web").entered():
            asking = HTTPConnection("127.0.0.1", timeout=10)
            asking.request("HEAD", "/")
        with closing(asking):
            return asking.getresponse().headers["Server"].startswith("nginx")

    def warnings():
        bench.send("web")
        return bench.client.chains()[0]["warnings"]

    with ExitStack() as bench._held:
        bench.add("web", on("B", "nginx"))
        assert eventually(warnings)
        assert warnings() == [f"function nginx on B {PASSES_NOTHING}"]
        assert serves()
        first, before = nginx(), bench.incarnation("web")
        os.kill(first[0], signal.SIGKILL)  # the master, whose workers would go on without it
        assert eventually(lambda: bench.incarnation("web") not in (before, None))
        assert eventually(lambda: len(set(nginx()) - set(first)) == len(first))
        assert serves()
    assert not nginx()


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("bad-daemon", "status 7: no licence"),
        ("bad-nginx", "status 1: .*nginx.conf.* failed"),
        ("missing", "127: .*No such file"),
    ],
)
def test_a_daemon_that_fails_at_once_fails_the_request(bench, kind, words):
    with pytest.raises(ApiError, match=words):
        bench.add("bad", on("B", kind))
    assert bench.client.chains() == []


def test_the_testbed_s_agent_reports_each_switch_s_fail_mode(bench):
    switch = bench.testbed.switches["D"]
    assert eventually(lambda: bench.agent.report("D").fail_mode == "secure")
    switch.vsctl("del-fail-mode", switch.name)
    try:
        assert eventually(lambda: bench.agent.report("D").fail_mode == "standalone")
        assert [bench.agent.report(node).fail_mode for node in "BZ"] == ["secure", None]
    finally:
        switch.vsctl("set-fail-mode", switch.name, "secure")


def test_a_lab_s_agent_reports_its_bridge_s_fail_mode(tmp_path):
    script = """
sfclab agent --bridge s2 --listen :6682 &
await() {
  until echo '{"call": "running", "argument": "", "token": null}' |
    socat -t 5 - TCP:127.0.0.1:6682 | grep "fail_mode.: .$1"; do sleep 0.2; done
}
await secure
ovs-vsctl del-fail-mode s2
await standalone
"""
    assert in_the_lab(tmp_path, script).count("fail_mode") == 2
