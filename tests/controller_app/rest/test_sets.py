"""`PUT /v1/chains`."""

import json

import pytest

from controller_app.rest.api import MAX_BODY_BYTES, MAX_SET_BYTES, create_api
from placement.solvers.interface import SolverOptions
from tests.controller_app.fakes import FakeNetwork
from tests.samples import chain, ring


def put(net, chains, query=""):
    return (
        create_api(net.controller).test_client().put(f"/v1/chains{query}", json={"chains": chains})
    )


def test_the_statuses_of_a_set(net):
    web, dns = chain(), chain("dns", ["ids"], priority=1)
    planned = put(net, [web, dns], "?dry_run=true")
    assert (planned.status_code, planned.json["dry_run"], net.driver.instances) == (200, True, {})
    applied = put(net, [web, dns])
    assert (applied.status_code, applied.json["chains"]) == (200, net.controller.view.rows())
    assert "solve;dur=" in applied.headers["Server-Timing"]

    before = net.snapshot()
    refused = put(net, [chain("slow", max_latency_ms=1)])
    assert (refused.status_code, refused.json["chain"]) == (409, "slow")
    assert refused.json["constraint"] == "latency"
    assert put(net, [web], "?prune=false").json["removed"] == []
    assert net.snapshot() == before

    net.driver.broken_types.add("nat")
    assert put(net, [web, dns | {"functions": ["nat"]}]).status_code == 502
    assert put(net, [web]).json["removed"] == ["dns"]
    assert put(FakeNetwork(ring(), connect=False), [web]).status_code == 202


@pytest.mark.parametrize(
    ("query", "body", "status", "words"),
    [
        ("", "{}", 422, "chains: is required"),
        ("", "[]", 422, "should be {chains: [...]}"),
        ("", '{"chains": null}', 422, "should be a list"),
        ("", '{"chains": [], "dry_run": true}', 422, "dry_run: unknown key"),
        ("?dryrun=true", '{"chains": []}', 422, 'did you mean "dry_run"'),
        ("?prune=", '{"chains": []}', 422, "should be true or false"),
        ("", json.dumps({"chains": [chain(), chain()]}), 422, "already the name of chains[0]"),
        ("", json.dumps({"chains": [chain(functions=["ds"])]}), 422, "chains[0].functions[0]"),
        pytest.param("", '{"chains": []}' + " " * MAX_SET_BYTES, 413, "16 MB", id="huge"),
    ],
)
def test_a_bad_set_deletes_nothing(net, query, body, status, words):
    net.submit(chain())
    before, api = net.snapshot(), create_api(net.controller).test_client()
    answer = api.put(f"/v1/chains{query}", data=body, content_type="application/json")
    assert (answer.status_code, words in answer.json["detail"]) == (status, True)
    assert net.snapshot() == before


def test_a_set_of_2000_chains():
    net = FakeNetwork(ring(), options=SolverOptions(time_limit_s=1))
    function = {"type": "firewall", "cpu": 0.01, "config": {"deny": [{"src": "10.9.0.0/16"}] * 20}}
    chains = [
        chain(f"c{n}", [function], bandwidth_mbps=0.1, match={"dst": f"10.8.{n // 250}.{n % 250}"})
        for n in range(2000)
    ]
    assert len(json.dumps(chains)) > MAX_BODY_BYTES
    assert (put(net, chains).status_code, net.controller.view.count("active")) == (200, 2000)
    assert net.send("h1", "10.8.7.249").types == ["firewall"]
    assert len(put(net, chains).json["unchanged"]) == 2000
