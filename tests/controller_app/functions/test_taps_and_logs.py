"""What the controller does about a tap that fails, and how it finds a function's output."""

import threading

import pytest

from controller_app.functions.catalogue import Catalogue
from controller_app.intent import taps
from controller_app.intent.reconciler import DeployError
from controller_app.rest.api import create_api
from tests.controller_app.fakes import FakeNetwork
from tests.e2e.traffic import eventually
from tests.samples import appliance, chain, ids, on, ring

TAPPED = chain(functions=[on("B", "capture"), on("B", "firewall")])


@pytest.fixture
def net(monkeypatch):
    monkeypatch.setattr(taps, "_PATIENCE_S", 30)
    catalogue = Catalogue(function_types={"capture": {"command": ["capture"], "mode": "tap"}})
    return FakeNetwork(ring(appliances=[appliance("box", "D")]), catalogue=catalogue)


def flows(net):
    journey = net.send("h1", "h3")
    return (net.row()["state"], journey.host, journey.instances[-1:]) == (
        "active",
        "h3",
        ids(net.row())[1:],
    )


def test_a_tap_that_does_not_start_fails_its_request(net):
    net.driver.broken_types.add("capture")
    with pytest.raises(DeployError, match="capture did not start"):
        net.submit(TAPPED)
    assert net.driver.instances == {}


def test_a_tap_that_cannot_be_restarted_is_only_a_warning(net):
    tap, _ = before = ids(net.submit(TAPPED))
    assert net.row()["warnings"] == []
    net.driver.broken_types.add("capture")
    del net.driver.instances[tap]
    net.wait(2)
    assert flows(net)
    assert net.row()["warnings"] == [
        "function capture on B is not running, and the chain's traffic passes unseen: it is broken"
    ]
    net.set_link("A", "B", up=False)
    net.submit(TAPPED | {"priority": 1}, replace=True)
    assert (flows(net), ids(net.row())) == (True, before)

    net.driver.broken_types.clear()
    net.wait(6)
    assert net.send("h1", "h3").instances == before
    assert "was restarted" in net.row()["warnings"][0]
    net.wait(60)
    assert net.row()["warnings"] == []


def test_no_repair_waits_for_a_tap_that_is_slow_to_restart(net, monkeypatch):
    def slow_start(instance):
        assert not instance.is_tap or release.wait(30)
        start(instance)

    tap, firewall = ids(net.submit(TAPPED))
    start, release = net.driver.start, threading.Event()
    monkeypatch.setattr(net.driver, "start", slow_start)
    monkeypatch.setattr(taps, "_PATIENCE_S", 0)
    for key in (tap, firewall):
        del net.driver.instances[key]
        net.wait(1)
        assert (flows(net), tap in net.driver.instances) == (True, False)
    release.set()
    assert eventually(lambda: "was restarted" in net.row()["warnings"][0])


def logs(net, function="ids", name="web", query=""):
    api = create_api(net.controller).test_client()
    return api.get(f"/v1/chains/{name}/functions/{function}/logs{query}")


def test_output_follows_a_function_that_moves_and_outlasts_its_chain(net):
    (first,) = ids(net.submit(chain(functions=[on("B", "ids", name="a/b")])))
    (second,) = ids(net.submit(chain(functions=[on("C", "ids", name="a/b")]), replace=True))
    net.controller.delete("web")
    answer = logs(net, "a%2Fb", query="?lines=4").json
    assert (answer["instance"], answer["node"]) == (second, "C")
    assert answer["lines"] == [f"{first} says 2", *(f"{second} says {n}" for n in range(3))]
    net.submit(chain(functions=[on("B", "ids", name="a/b")]))
    assert len(logs(net, "a%2Fb").json["lines"]) == 3


def test_output_of_a_function_whose_change_was_rolled_back_is_found(net):
    net.submit(chain(functions=["monitor"]))
    net.driver.broken_types.add("ids")
    with pytest.raises(DeployError):
        net.submit(chain(functions=["monitor", "ids"]), replace=True)
    assert logs(net).status_code == 200


@pytest.mark.parametrize(
    ("asked", "status", "words"),
    [
        ({"name": "wbe"}, 404, 'no chain "wbe"; did you mean "web"?'),
        ({"function": "idss"}, 404, 'no function "idss" in chain web; did you mean "ids"?'),
        ({"function": "dpi"}, 404, "dpi is appliance box"),
        ({"query": "?lines=0"}, 422, "lines: should be greater"),
        ({"query": "?command=id"}, 422, "command: unknown key"),
    ],
)
def test_a_bad_request_for_output_says_why(net, asked, status, words):
    net.submit(chain(functions=["ids", "dpi"]))
    answer = logs(net, **asked)
    assert (answer.status_code, words in answer.json["detail"]) == (status, True), answer.json
