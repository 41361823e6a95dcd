"""The agent's protocol: with another release, with a slow agent, and with a frozen one."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest

from controller_app.functions import agent
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import Command, FunctionError, Instance, ServerReport
from controller_app.functions.running.fail_modes import FailModes
from controller_app.functions.server import _OwnCommands
from controller_app.transport.listening import stop_listening

REPORT = ServerReport({"b", "a"}, {"a": "has a process that is stopped"}, "standalone")
PORTS = {"inside_port": 1, "outside_port": 2}
INSTANCE = Instance(
    id="0" * 12, node="A", type="monitor", config={}, symmetric=False, work_ms=0, **PORTS
)


class SlowDriver:
    """A start lasts until it has been asked for three reports."""

    def __init__(self):
        self.reports, self.started = threading.Semaphore(0), []

    def start(self, instance):
        if all(self.reports.acquire(timeout=20) for _ in range(3)):
            self.started.append(instance)

    def report(self, node):
        self.reports.release()
        return REPORT


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("a") / "sock"


@pytest.fixture
def listener(path):
    listener = agent.listen_locally(path)
    yield listener
    stop_listening(listener)


@pytest.fixture
def client(path, listener, monkeypatch):
    monkeypatch.setattr(agent, "_ASK_AFTER_S", 0.05)
    return agent.advertised_driver(agent.advertise(path))


def test_a_report_crosses_whole_and_the_released_controller_finds_its_list(path, listener, client):
    agent.serve_agent(SlowDriver(), listener)
    assert client.report("A") == REPORT
    with socket.socket(socket.AF_UNIX) as released, released.makefile("rb") as lines:
        released.connect(str(path))
        released.sendall(b'{"call": "running", "argument": "A", "token": null}\n')
        assert json.loads(lines.readline())["result"] == ["a", "b"]


def test_the_released_agent_is_asked_what_it_knows_and_understood(listener, client):
    with ThreadPoolExecutor() as pool:
        report = pool.submit(client.report, "A")
        with listener.accept()[0] as released, released.makefile("rb") as lines:
            request = json.loads(lines.readline())
            released.sendall(b'{"result": ["a"]}\n')
    assert request == {"call": "running", "argument": "A", "token": None}
    assert report.result() == ServerReport({"a"}, {}, None)


def test_the_released_agent_is_sent_no_key_that_it_would_refuse(listener, client):
    custom = INSTANCE.model_copy(update={"program": Command(command=("dpi",), ready="up")})
    with ThreadPoolExecutor() as pool:
        pool.submit(client.start, custom)
        with listener.accept()[0] as released, released.makefile("rb") as lines:
            sent = json.loads(lines.readline())["argument"]
            released.sendall(b'{"result": null}\n')
    assert sent.pop("program") == {"command": ["dpi"], "ready": "up"}
    assert sent.keys() == {"id", "node", "type", "config", "symmetric", "work_ms", *PORTS}


@pytest.mark.parametrize(
    ("own", "sent", "words"),
    [
        (None, {"command": ["lb"]}, 'has no type "load-balancer"'),
        ({"command": ["lb"]}, None, "only the agent's --config defines"),
        ({"command": ["lb"]}, {"command": ["lb"], "mode": "tap"}, "differ in load-balancer.mode"),
    ],
)
def test_a_lab_s_agent_refuses_a_type_that_its_controller_takes_for_another(own, sent, words):
    catalogue = Catalogue(function_types={"load-balancer": own} if own else {})
    runner = _OwnCommands(Mock(), Mock(folder=Path()), catalogue)
    update = {"type": "load-balancer", "program": sent and Command(**sent)}
    with pytest.raises(FunctionError, match=words):
        runner.start(INSTANCE.model_copy(update=update))


def test_a_slow_start_is_waited_for_while_the_agent_answers(listener, client):
    agent.serve_agent(driver := SlowDriver(), listener)
    client.start(INSTANCE)
    assert driver.started == [INSTANCE]


def test_no_call_waits_out_its_own_limit_on_a_frozen_agent(client, monkeypatch):
    """The kernel accepts a stopped process's connections, as it does for this unserved listener."""
    monkeypatch.setitem(agent._TIMEOUTS_S, "running", 0.2)
    monkeypatch.setitem(agent._TIMEOUTS_S, "start", 10**6)
    for call, argument in ((client.report, "A"), (client.start, INSTANCE)):
        with pytest.raises(FunctionError, match="does not answer: timed out"):
            call(argument)


def test_a_report_does_not_wait_for_a_switch_s_database():
    answers = threading.Event()

    def read(node):
        if node == "broken":
            raise OSError
        return "secure" if answers.wait(20) else None

    modes = FailModes(read)
    assert (modes.latest("A"), modes.latest("broken")) == (None, None)
    answers.set()
    assert any(modes.latest("A") == "secure" or time.sleep(0.01) for _ in range(2000))
