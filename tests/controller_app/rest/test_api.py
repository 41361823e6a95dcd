import json
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import getitem

import pytest

from controller_app.functions.catalogue import Catalogue
from controller_app.rest.api import create_api
from placement.solvers.exact.search import Search
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, dual_stack, on, ring


@pytest.fixture
def api(net):
    return create_api(net.controller).test_client()


def problem(response, status):
    assert (response.status_code, response.mimetype) == (status, "application/problem+json")
    assert response.json["status"] == status
    assert {"type", "title", "detail"} <= set(response.json)
    return response.json["detail"]


def test_the_life_of_a_chain(api):
    created = api.post("/v1/chains", json=chain("café #1", [on("B")]))
    assert (created.status_code, created.json["state"]) == (201, "active")
    assert (created.json["nodes"], created.json["segments"]) == (["B"], [["A", "B"], ["B", "C"]])
    assert api.get("/v1/chains").json == {"chains": [created.json]}
    assert api.get(created.location).json["instances"][0]["counters"] == {"packets_in": 7}
    assert "exists" in problem(api.post("/v1/chains", json=chain("café #1")), 409)

    unchanged = api.put(created.location, json=created.json["request"])
    assert (unchanged.status_code, unchanged.json) == (200, created.json)
    moved = api.put(created.location, json=chain("café #1", [on("D")]))
    assert (moved.status_code, moved.json["nodes"]) == (200, ["D"])

    assert api.delete("/v1/chains/cafe%CC%81%20%231").status_code == 204
    assert "no chain" in problem(api.get(created.location), 404)
    assert "no chain" in problem(api.delete(created.location), 404)


def test_put_creates_and_takes_its_name_from_the_url(api):
    nameless = {key: value for key, value in chain().items() if key != "name"}
    assert api.put("/v1/chains/new", json=nameless).status_code == 201
    assert "the URL says" in problem(api.put("/v1/chains/new", json=chain("other")), 422)


def test_a_chain_is_pending_without_its_switches():
    api = create_api(FakeNetwork(ring(), connect=False).controller).test_client()
    response = api.post("/v1/chains", json=chain())
    assert (response.status_code, response.json["state"]) == (202, "pending")
    assert {node["state"] for node in api.get("/v1/network").json["nodes"]} == {"down"}


def test_a_dry_run_changes_nothing(api, net):
    api.post("/v1/chains", json=chain())
    before = net.snapshot()
    planned = api.put("/v1/chains/web?dry_run=true", json=chain(functions=[on("D")]))
    assert (planned.status_code, planned.json["state"], planned.json["nodes"]) == (
        200,
        "planned",
        ["D"],
    )
    assert api.post("/v1/chains?dry_run=true", json=chain("new", priority=1)).status_code == 200
    problem(api.post("/v1/chains?dry_run=true", json=chain("overlaps")), 409)
    problem(api.post("/v1/chains?dryrun=true", json=chain("new", priority=1)), 422)
    problem(api.post("/v1/chains?dry_run=maybe", json=chain("new", priority=1)), 422)
    problem(api.delete("/v1/chains/web?dry_run=true"), 422)
    assert net.snapshot() == before


def configured(function_type, **config):
    return json.dumps(chain(functions=[{"type": function_type, "config": config}]))


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("{", 422, "not valid JSON"),
        ("[]", 422, "should be one chain"),
        ("", 422, "is empty"),
        pytest.param('{"name": "%s"}' % ("x" * 2**20), 413, "", id="huge"),
        (json.dumps(chain(bandwidth_mbps=float("inf"))), 422, "bandwidth_mbps"),
        (json.dumps(chain(name="\ud800")), 422, "name"),
        (json.dumps(chain(source="Z")), 422, 'source: no node "Z"'),
        (json.dumps(chain(functions=["firewal"])), 422, 'did you mean "firewall"'),
        (
            json.dumps(chain(functions=[{"type": "x", "command": ["id"]}])),
            422,
            "command: unknown key",
        ),
        (
            configured("firewall", deny=[{"src": "1.2.3.4; flush ruleset"}]),
            422,
            "config.deny[0].src",
        ),
        (configured("firewall", dney=[]), 422, 'did you mean "deny"'),
        (configured("nat", address="10.0.0.2"), 422, "the address of host h2"),
        (configured("nat", address="224.0.0.1"), 422, "address: 224.0.0.1 cannot be a source"),
        (configured("ids", signature=""), 422, "config.signature"),
        (configured("rate-limiter", rate_mbps=0), 422, "config.rate_mbps"),
        (json.dumps(chain(max_latency_ms=1)), 409, "latency: needs 1 ms"),
    ],
)
def test_a_bad_request_says_why_and_changes_nothing(api, net, body, status, words):
    before = net.snapshot()
    assert words in problem(
        api.post("/v1/chains", data=body, content_type="application/json"), status
    )
    assert net.snapshot() == before


def test_a_switch_error_reaches_the_caller(api, net):
    net.switches["B"].refuses = lambda rule: True
    detail = problem(api.post("/v1/chains", json=chain()), 502)
    assert "switch B refused a rule: the table is full" in detail


def test_an_operator_type_gets_its_command_from_the_catalogue_alone():
    types = {"dpi": {"command": ["/opt/dpi"], "translates_source": True}}
    net = FakeNetwork(ring(), catalogue=Catalogue.model_validate({"function_types": types}))
    net.submit(chain(functions=[{"type": "dpi", "config": {"command": "id"}}]))
    (instance,) = net.driver.instances.values()
    assert instance.program.command == ("/opt/dpi",)
    assert instance.config == {"command": "id", "address": instance.source_address}


def test_network_health_and_metrics(api):
    api.post("/v1/chains", json=chain(functions=[on("B", cpu=3)]))
    network = api.get("/v1/network").json
    assert [node["server"] and node["server"]["cpu_load"] for node in network["nodes"]] == [
        None,
        3,
        0,
        0,
    ]
    assert [(link["a_to_b_mbps"], link["b_to_a_mbps"]) for link in network["links"][1:3]] == [
        (50, 0),
        (0, 0),
    ]
    assert {each["state"] for each in network["nodes"] + network["links"]} == {"up"}
    assert api.get("/healthz").json == {"status": "ok"}
    metrics = api.get("/metrics").text
    assert 'sfclab_admissions_total{outcome="accepted"} 1.0' in metrics
    assert 'sfclab_chains{state="active"} 1.0' in metrics
    problem(api.get("/nowhere"), 404)
    assert "POST" in api.patch("/v1/chains").headers["Allow"]


def test_the_description_covers_every_route_and_row_field(api):
    description = api.get("/openapi.json").json
    served = {
        (rule.rule.replace("path:", "").replace("<", "{").replace(">", "}"), method.lower())
        for rule in api.application.url_map.iter_rules()
        for method in rule.methods - {"HEAD", "OPTIONS"}
        if rule.endpoint not in ("live_view", "static")
    }
    paths = description["paths"]
    assert {(path, key) for path in paths for key in paths[path] if key != "parameters"} == served
    row = api.post("/v1/chains", json=chain()).json
    assert set(row) <= set(description["components"]["schemas"]["Row"]["properties"])


@pytest.mark.parametrize(
    ("path", "keys", "model", "optional"),
    [
        ("chains/web", (), "Row", {"traffic"}),
        ("chains/web", ("instances", 0), "InstanceRow", {"counters"}),
        ("chains/web", ("measurement",), "Measurement", set()),
        ("network", (), "Network", set()),
        ("network", ("nodes", 1, "server"), "ServerState", set()),
        ("network", ("links", 0), "LinkState", set()),
        ("discovery", ("links", 0), "Cable", set()),
        ("layout", (), "Layout", set()),
        ("trace?host=h1&dst=h3", ("steps", 0), "Step", set()),
        ("nowhere", (), "Problem", set()),
    ],
)
def test_the_description_requires_the_keys_that_always_come(api, net, path, keys, model, optional):
    net.submit(chain())
    net.wait(1)
    api.put("/v1/chains/web/measurement", json={"sent": 1, "received": 1})
    answer = reduce(getitem, keys, api.get(f"/v1/{path}").json)
    schema = api.get("/openapi.json").json["components"]["schemas"][model]
    assert set(schema["required"]) == set(answer) - optional
    assert schema["additionalProperties"] is False


@pytest.mark.parametrize(
    "drift",
    [
        pytest.param(lambda row: row.pop("cost_terms"), id="missing"),
        pytest.param(lambda row: row["instances"][0].update(colour="red"), id="unknown"),
        pytest.param(lambda row: row.update(latency_ms="5"), id="text for a number"),
    ],
)
def test_an_answer_that_drifts_from_its_description_is_not_sent(api, net, monkeypatch, drift):
    row = net.submit(chain())
    monkeypatch.setattr(net.controller.view, "row", lambda name, **options: row)
    monkeypatch.setattr(net.controller.view, "rows", lambda: [row])
    assert api.get("/v1/chains").json == {"chains": [row]}
    drift(row)
    for path in ("/v1/chains", "/v1/chains/web"):
        assert "the controller failed" in problem(api.get(path), 500)


def test_a_solver_s_impossible_bound_is_reported_and_nothing_is_deployed(api, monkeypatch):
    monkeypatch.setattr(Search, "lower_bound", 1e6)
    detail = problem(api.post("/v1/chains", json=chain()), 500)
    assert "the solver auto gave 1000000 as its lower bound" in detail
    assert api.get("/v1/chains").json == {"chains": []}
    monkeypatch.undo()
    assert api.post("/v1/chains", json=chain()).status_code == 201


def test_a_web_page_cannot_drive_the_api(api, net):
    problem(api.post("/v1/chains", json=chain(), headers={"Origin": "https://example.org"}), 403)
    problem(api.post("/v1/chains", json=chain(), headers={"Host": "rebound.example.org"}), 403)
    problem(api.post("/v1/chains", data=json.dumps(chain()), content_type="text/plain"), 415)
    assert net.controller.view.rows() == []


def test_a_token_guards_all_but_liveness_and_the_page_s_files(net):
    api = create_api(net.controller, "secret").test_client()
    problem(api.get("/v1/chains"), 401)
    problem(api.get("/v1/chains", headers={"Authorization": "Bearer wröng"}), 401)
    assert api.get("/v1/chains", headers={"Authorization": "Bearer secret"}).status_code == 200
    assert api.get("/healthz").status_code == 200
    for path in ("/", "/live/main.js"):
        with api.get(path) as served:
            assert served.status_code == 200
            assert "frame-ancestors 'none'" in served.headers["Content-Security-Policy"]
    problem(api.get("/v1/layout"), 401)
    problem(api.put("/v1/testbed/link", json={"a": "A", "b": "B", "up": False}), 401)
    problem(api.get("/live/../api.py"), 404)


def test_a_measurement_is_shown_until_its_chain_goes_and_is_outdated_by_a_move(api, net):
    def shown():
        return api.get("/v1/chains").json["chains"][0]["measurement"]

    path, reading = "/v1/chains/web/measurement", {"sent": 3, "received": 2, "median_ms": 6.5}
    assert "no chain" in problem(api.put(path, json=reading), 404)
    row = api.post("/v1/chains", json=chain()).json
    assert "more than the 3 sent" in problem(api.put(path, json=reading | {"received": 4}), 422)
    assert shown() is None
    assert api.put(path, json=reading).status_code == 204
    assert (shown()["median_ms"], shown()["current"]) == (6.5, True)

    net.set_link("A", "B", up=False)
    assert (shown()["median_ms"], shown()["current"]) == (6.5, False)
    late = {"median_ms": 7, "placement": {key: row[key] for key in ("nodes", "segments")}}
    api.put(path, json=reading | late)
    assert (shown()["median_ms"], shown()["current"]) == (7, False)
    api.delete("/v1/chains/web")
    api.post("/v1/chains", json=chain())
    assert shown() is None


def test_only_a_testbed_s_links_can_be_cut(api):
    def cut(a, b):
        return api.put("/v1/testbed/link", json={"a": a, "b": b, "up": False})

    assert api.get("/v1/network").json["testbed"] is False
    assert "only a testbed" in problem(cut("A", "B"), 409)
    assert "no link joins" in problem(cut("A", "C"), 422)
    assert 'b: no node "Z"' in problem(cut("A", "Z"), 422)


def test_reads_go_on_during_a_solve(api, net, stall_solves):
    net.submit(chain())
    solving, release = stall_solves()
    with ThreadPoolExecutor() as pool:
        replacing = pool.submit(net.submit, chain(functions=["ids"]), replace=True)
        assert solving.wait(30)
        assert api.get("/v1/chains/web").json["functions"] == ["firewall", "monitor"]
        release.set()
        assert replacing.result()["functions"] == ["ids"]


def test_changes_beyond_the_queue_s_limit_are_refused_at_once(net, monkeypatch):
    monkeypatch.setattr("controller_app.rest.api.MOST_WAITING", 0)
    api = create_api(net.controller).test_client()
    assert "try again later" in problem(api.post("/v1/chains", json=chain()), 429)
    assert api.get("/v1/chains").status_code == 200


def test_limits_on_nesting_length_and_rules():
    document = ring(masked_ports=False)
    api = create_api(FakeNetwork(document).controller).test_client()
    nested = '{"a":' * 5000 + "1" + "}" * 5000
    assert "nested deeper" in problem(
        api.post("/v1/chains", data=nested, content_type="application/json"), 422
    )
    for keys, words in (
        ({"functions": ["ids"] * 65}, "the limit is 64"),
        (
            {"match": {"protocol": "tcp", "dst_port": "1-1025"}},
            "unless you set network.masked_ports",
        ),
        ({"match": {"src": "2001:db8::/32"}}, "no host at C has an ip6"),
        ({"match": {"dst": "2001:db8::/32"}, "functions": ["nat"]}, "translates IPv4 only"),
    ):
        assert words in problem(api.post("/v1/chains", json=chain(**keys)), 422)


def test_traffic_is_counted_by_chain_and_direction(api, net):
    timing = api.post("/v1/chains", json=chain(symmetric=True)).headers["Server-Timing"]
    assert {"solve", "functions", "rules", "total"} < {s.split(";")[0] for s in timing.split(", ")}
    for ends in (("h1", "h3"), ("h1", "h3"), ("h3", "h1"), ("h1", "h2")):
        net.send(*ends)
    counted = {"packets": 2, "bytes": 200, "reply_packets": 1, "reply_bytes": 100}
    assert api.get("/v1/chains/web").json["traffic"] == counted
    assert (
        'sfclab_chain_bytes_total{chain="web",direction="reply"} 100.0' in api.get("/metrics").text
    )


def test_a_trace_agrees_with_the_switches():
    net = FakeNetwork(ring(hosts=dual_stack(), appliances=[appliance("box", "D")]))
    api = create_api(net.controller).test_client()
    web = {"protocol": "tcp", "dst_port": 80}
    net.submit(
        chain(functions=[on("B", "nat"), "dpi"], match=web | {"dst": "10.0.0.3"}, symmetric=True)
    )
    net.submit(chain("six", [on("D"), "dpi"], match={"dst": "2001:db8::/32"}))

    def trace(host, dst, version=4, **ports):
        traced = api.get(
            "/v1/trace", query_string={"host": host, "dst": dst, "protocol": "tcp"} | ports
        ).json
        journey = net.send(host, dst, version=version, **{"dst_port": 49152} | ports)
        assert [step["node"] for step in traced["steps"] if step["table"] == 0] == journey.switches
        assert (traced["host"], traced["functions"]) == (journey.host, journey.types)
        cookies = {f"{rule.cookie:#x}" for table in net.tables.values() for rule in table.values()}
        assert {step["cookie"] for step in traced["steps"]} <= cookies
        return traced["chain"], traced["outcome"]

    assert trace("h1", "h3", dst_port=80) == ("web", "delivered")
    assert trace("h3", "100.64.0.1", src_port=80) == ("web", "delivered")
    assert trace("h1", "h3", dst_port=81) == (None, "delivered")
    assert trace("h1", "2001:db8::99", 6) == ("six", "delivered")
    assert trace("h1", "h3", src_port=0, dst_port=0) == ("web", "dropped")
    assert trace("h2", "10.9.9.9") == (None, "dropped")
    assert 'no host "h9"' in problem(api.get("/v1/trace?host=h9&dst=h1"), 422)
    net.switches["B"].close()
    assert api.get("/v1/trace?host=h1&dst=h2").json["outcome"] == "unknown"


@pytest.mark.parametrize(
    ("host", "status"),
    [("[::1]:80", 200), ("LOCALHOST", 200), ("[", 403), ("127.0.0.1.example.org", 403)],
)
def test_only_loopback_names_are_served(api, host, status):
    assert api.get("/healthz", headers={"Host": host}).status_code == status


LONG_WAY = {"nodes": ["D"], "segments": [["A", "D"], ["D", "C"]]}


def test_a_given_placement_is_deployed_as_it_is(api):
    request = chain(functions=["monitor"])
    assert api.post("/v1/chains", json=request).json["nodes"] != ["D"]
    moved = api.put("/v1/chains/web", json=request | {"placement": LONG_WAY}).json
    assert (moved["state"], moved["segments"]) == ("active", LONG_WAY["segments"])
    assert (moved["solve"]["status"], moved["solve"]["lower_bound"]) == ("feasible", None)
    assert api.put("/v1/chains/web", json=request).json["nodes"] == ["D"]


@pytest.mark.parametrize(
    ("keys", "status", "said"),
    [
        ({"max_latency_ms": 6}, 409, "over its bound"),
        ({"bandwidth_mbps": 2000}, 409, "link A -> D needs 2000"),
        ({"functions": [on("B")]}, 409, "not allowed on D"),
        ({"functions": []}, 422, "needs 0 nodes"),
        ({"placement": {"nodes": ["C"], "segments": [["A", "C"], ["C"]]}}, 422, "needs a link"),
        ({"placement": {"nodes": ["X"], "segments": [["A", "X"], []]}}, 422, "no server"),
        ({"placement": {"nodes": ["D"]}}, 422, "placement.segments"),
        ({"placement": "D"}, 422, "placement"),
    ],
)
def test_a_given_placement_is_checked(api, keys, status, said):
    request = chain(functions=["monitor"], placement=LONG_WAY) | keys
    assert said in problem(api.post("/v1/chains", json=request), status)
    assert api.get("/v1/chains").json == {"chains": []}


def test_a_given_placement_may_not_use_a_drained_server(api):
    api.put("/v1/drained/D")
    refused = api.post("/v1/chains", json=chain(functions=["monitor"], placement=LONG_WAY))
    assert "out of service" in problem(refused, 409)
