import pytest

from controller_app.rest.api import create_api
from tests.controller_app.fakes import FakeNetwork
from tests.samples import chain, ids, on, ring


def add(net, number, functions, **keys):
    match = {"protocol": "tcp", "dst_port": 80 + number}
    return net.submit(chain(f"c{number}", functions, match=match, **keys))


def forbid_loss(net, count):
    def trace():
        for number in range(count):
            journey = net.send("h1", "h3", dst_port=80 + number)
            assert (journey.host, journey.types) == ("h3", net.row(f"c{number}")["functions"])

    net.on_flow_mod = trace


def test_draining_moves_what_it_can_without_loss_and_outlives_a_restart(tmp_path):
    net = FakeNetwork(ring(), tmp_path / "state.db")
    api = create_api(net.controller).test_client()
    either = {"type": "firewall", "allowed_nodes": ["B", "D"]}
    moving, _ = add(net, 0, [either, on("C")]), add(net, 1, [on("B")])
    before = net.snapshot()
    planned = api.put("/v1/drained/B?dry_run=true")
    assert (planned.status_code, net.snapshot()) == (200, before)

    forbid_loss(net, 2)
    done = api.put("/v1/drained/B")
    assert (done.status_code, done.json) == (202, planned.json | {"dry_run": False})
    (move,), (stuck,) = done.json["moves"], done.json["stuck"]
    assert (move["from"]["nodes"], move["to"]["nodes"]) == (["B", "C"], ["D", "C"])
    assert (stuck["name"], net.row("c1")["state"]) == ("c1", "active")
    assert ids(net.row("c0"))[1] == ids(moving)[1]

    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    net.connect(*"ABCD")
    api = create_api(net.controller).test_client()
    assert api.get("/v1/network").json["nodes"][1]["server"]["drained"]
    assert add(net, 2, [either])["nodes"] == ["D"]
    assert api.delete("/v1/drained/B").status_code == 204
    assert add(net, 3, [either])["nodes"] == ["B"]
    assert api.put("/v1/drained/A").status_code == 404


def test_a_chain_leaves_a_drained_server_once_it_can(net):
    api = create_api(net.controller).test_client()
    add(net, 0, [{"type": "ids", "allowed_nodes": ["B", "D"]}])
    net.driver.broken_nodes.add("D")
    forbid_loss(net, 1)
    assert "did not start on D" in api.put("/v1/drained/B").json["stuck"][0]["reason"]
    net.driver.broken_nodes.clear()
    net.wait(30)
    assert net.row("c0")["nodes"] == ["D"]


def test_a_chain_that_is_stuck_on_a_drained_server_is_still_routed_round_a_cut(net):
    before = add(net, 0, [on("B")])
    assert create_api(net.controller).test_client().put("/v1/drained/B").status_code == 202
    net.set_link("A", "B", up=False)
    assert (net.row("c0")["state"], net.send("h1", "h3").instances) == ("active", ids(before))


def detoured(count):
    """Chains that went by D while the quick way was cut."""
    net = FakeNetwork(ring())
    net.set_link("A", "B", up=False)
    for number in range(count):
        add(net, number, ["monitor"])
    net.set_link("A", "B", up=True)
    return net, create_api(net.controller).test_client()


@pytest.mark.parametrize("cap", [0, 2, 9])
def test_reoptimising_keeps_to_its_cap_loses_nothing_and_does_what_its_dry_run_said(cap):
    net, api = detoured(4)
    before, body = net.snapshot(), {"max_moves": cap, "iterations": 2, "time_limit_s": 100}
    planned = api.post("/v1/reoptimise?dry_run=true", json=body).json
    assert net.snapshot() == before
    forbid_loss(net, 4)
    done = api.post("/v1/reoptimise", json=body).json
    assert done == planned | {"dry_run": False}
    quick = [row for row in net.controller.view.rows() if row["segments"][0][:2] == ["A", "B"]]
    assert len(done["moves"]) == len(quick) == min(cap, 4)
    # Each saves 4 ms, at half a point for 10 ms.
    saving = done["objective_before"] - done["objective_after"]
    assert saving == pytest.approx(0.2 * len(quick), abs=0.01)
    if cap > 4:
        assert api.post("/v1/reoptimise", json=body).json["moves"] == []


def test_a_move_that_fails_is_rolled_back_and_the_next_is_still_made():
    net, api = detoured(2)
    before, refusals = net.controller.view.rows(), iter([True])
    net.switches["B"].refuses = lambda rule: next(refusals, False)
    forbid_loss(net, 2)
    done = api.post("/v1/reoptimise", json={"max_moves": 2, "iterations": 1}).json
    assert [len(done[key]) for key in ("moves", "stuck")] == [1, 1]
    stayed = done["stuck"][0]["name"]
    assert ids(net.row(stayed)) == ids(before[int(stayed[1])])
    assert "switch B refused a rule" in done["stuck"][0]["reason"]


@pytest.mark.parametrize("body", [{}, {"max_moves": -1}, {"max_moves": 1, "time_limit_s": 301}])
def test_bad_settings_are_refused(net, body):
    response = create_api(net.controller).test_client().post("/v1/reoptimise", json=body)
    assert response.status_code == 422
