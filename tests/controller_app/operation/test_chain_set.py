"""A set of chains changes whole, on fake switches."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import count
from threading import Event

import pytest

from controller_app.intent.planner import AdmissionError
from controller_app.intent.readings import Reading
from controller_app.intent.reconciler import DeployError
from controller_app.intent.store import StoreError
from controller_app.operation import chain_set
from controller_app.operation.maintenance import drain
from controller_app.steering.compiler import compile_chain
from placement.model.chain import Submission
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, ids, on, ring


def port(number, name=None, functions=("firewall",), **keys):
    match = {"protocol": "tcp", "dst_port": number}
    return chain(name or f"c{number}", functions, match=match, **keys)


def apply(net, *requests, **options):
    submissions = [Submission.model_validate(request) for request in requests]
    return chain_set.apply_set(net.controller, submissions, **options)


def add(net, *requests):
    for request in requests:
        net.submit(request)


def passed(net, number):
    """The functions that a packet to that port passes, or None if it is dropped."""
    journey = net.send("h1", "h3", dst_port=number)
    return journey.types if journey.host else None


def seen_during(net, *numbers):
    """For each port, a set that collects what a packet meets after each flow-mod."""
    seen = {number: set() for number in numbers}

    def look():
        for number in numbers:
            types = passed(net, number)
            seen[number].add(None if types is None else " ".join(types))

    net.on_flow_mod = look
    return seen


def assert_settled(net):
    """The switches and servers have what the stored chains need, and no more."""
    deployments = net.controller.intent.deployments.values()
    assert {row["state"] for row in net.controller.view.rows()} <= {"active"}
    present = {rule for table in net.tables.values() for rule in table.values()}
    wanted = {rule for d in deployments for rule in compile_chain(net.network, net.wiring, d)}
    empty = FakeNetwork(net.scenario.document())
    assert present == wanted | {rule for table in empty.tables.values() for rule in table.values()}
    running = {each.id for d in deployments for each in d.instances if not each.appliance}
    assert set(net.driver.instances) == running


def test_a_set_adds_changes_and_removes_and_leaves_the_rest_alone(net):
    add(net, port(1), port(2), port(3))
    kept = (
        ids(net.row("c1")),
        compile_chain(net.network, net.wiring, net.controller.view.deployment("c1")),
    )
    seen = seen_during(net, 1, 2, 3, 4)
    wanted = port(4), port(1), port(2, functions=["ids", "monitor"])

    before = net.snapshot()
    planned = apply(net, *wanted, dry_run=True)
    assert net.snapshot() == before
    assert [row["state"] for row in planned["chains"]] == ["planned", "active", "planned"]

    report = apply(net, *wanted)
    for each in (planned, report):
        names = [each[key] for key in ("added", "changed", "unchanged", "removed")]
        assert names == [["c4"], ["c2"], ["c1"], ["c3"]]
    assert [r["segments"] for r in report["chains"]] == [r["segments"] for r in planned["chains"]]
    assert seen == {
        1: {"firewall"},
        2: {"firewall", "ids monitor"},
        3: {"firewall", ""},
        4: {"", "firewall"},
    }
    assert ids(net.row("c1")) == kept[0]
    assert all(rule in net.tables[rule.node].values() for rule in kept[1])
    assert_settled(net)

    net.on_flow_mod = lambda: pytest.fail("a rule was touched")
    assert apply(net, *wanted)["unchanged"] == ["c4", "c1", "c2"]
    assert apply(net, port(1), prune=False)["removed"] == []
    net.on_flow_mod = lambda: None
    assert sorted(apply(net)["removed"]) == ["c1", "c2", "c4"]
    assert_settled(net)


def test_chains_that_fit_only_one_way_are_placed_jointly(net):
    anywhere = port(1, functions=[{"type": "ids", "cpu": 20}])
    first = net.submit(anywhere, dry_run=True)["nodes"][0]
    report = apply(net, anywhere, port(2, functions=[on(first, cpu=20)]))
    assert [row["nodes"] == [first] for row in report["chains"]] == [False, True]


def test_a_solver_that_takes_one_chain_places_a_set_in_turn():
    net = FakeNetwork(ring(), solver="exact")
    assert apply(net, port(1), port(2))["added"] == ["c1", "c2"]
    assert_settled(net)


def test_chains_swap_their_matches_and_servers_without_a_gap(net):
    add(net, port(1, "a", [on("B", "ids", cpu=30)]), port(2, "b", [on("C", "nat", cpu=30)]))
    seen = seen_during(net, 1, 2)
    apply(net, port(2, "a", [on("C", "ids", cpu=30)]), port(1, "b", [on("B", "nat", cpu=30)]))
    assert seen == {1: {"ids", "nat"}, 2: {"ids", "nat"}}
    assert (passed(net, 1), passed(net, 2)) == (["nat"], ["ids"])
    assert_settled(net)


HANDOVERS = {
    "an appliance for one chain": ring(appliances=[appliance("box", "B", shared=False)]),
    "a shared appliance": ring(appliances=[appliance("box", "B")]),
}


@pytest.mark.parametrize("lab", HANDOVERS)
@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(("name", "priority"), [("new", 0), ("new", 1), ("new", 2), ("old", 0)])
def test_no_packet_misses_a_function_when_an_appliance_changes_hands(lab, fails, name, priority):
    net = FakeNetwork(HANDOVERS[lab])
    add(net, port(1, "old", ["dpi", "firewall"], priority=1), port(2), port(3))
    seen = seen_during(net, 1, 2, 3)
    wanted = port(1, name, ["ids", "dpi"], priority=priority), port(4, "c2"), port(5)
    if fails:
        net.switches["A"].refuses = lambda rule: ("tcp_dst", 5) in rule.match and rule.actions
        with pytest.raises(DeployError, match="chain c5: switch A refused"):
            apply(net, *wanted)
        assert seen[2] == seen[3] == {"firewall"}
    else:
        apply(net, *wanted)
    assert seen[1] <= {"dpi firewall", None, "ids dpi"}
    assert passed(net, 1) == (["dpi", "firewall"] if fails else ["ids", "dpi"])
    assert_settled(net)


def test_packets_that_leave_a_chain_do_not_follow_it_from_its_appliance():
    net = FakeNetwork(HANDOVERS["an appliance for one chain"])
    add(net, port(1, "a", ["dpi", "firewall"]))
    seen = seen_during(net, 1)
    apply(net, port(2, "a", ["dpi"]), port(1, "b"))
    assert seen[1] - {None} == {"firewall"}


def test_a_handover_is_given_up_if_its_traffic_cannot_be_stopped():
    net = FakeNetwork(HANDOVERS["a shared appliance"])
    add(net, port(1, "old", ["dpi", "firewall"]))
    before, seen = net.snapshot(), seen_during(net, 1)
    net.switches["A"].refuses = lambda rule: not rule.actions
    with pytest.raises(DeployError, match="chain old cannot be paused"):
        apply(net, port(1, "new", ["ids", "dpi"]))
    assert (net.snapshot(), seen[1] - {"dpi firewall"}) == (before, set())


def test_a_chain_on_a_shared_appliance_is_renamed_without_a_gap():
    net = FakeNetwork(HANDOVERS["a shared appliance"])
    add(net, port(1, "old", ["dpi"]))
    seen = seen_during(net, 1)
    apply(net, port(1, "new", ["dpi"]))
    assert seen == {1: {"dpi"}}


def test_changed_and_new_chains_fill_the_shared_instance_that_runs():
    shared = [{"type": "monitor", "capacity_mbps": 200, "cpu": 20}]
    net = FakeNetwork(ring(shared_instances=shared))
    add(net, port(1, functions=[on("B")]))
    running = ids(net.row("c1"))
    report = apply(net, port(2, functions=[on("B")]), port(1, functions=[on("B")], priority=1))
    assert [ids(row) for row in report["chains"]] == [running, running]


LONG_WAY = {"nodes": [], "segments": [["A", "D", "C"]]}


@pytest.mark.parametrize(
    ("wanted", "constraint"),
    [
        ([port(2), port(3, bandwidth_mbps=2000)], "bandwidth"),
        ([port(2), port(2, "twin")], "match"),
        ([port(2), port(3, functions=[on("D")])], "server"),
        ([port(2), port(3, functions=[], max_latency_ms=6, placement=LONG_WAY)], "latency"),
        # Neither may skip the check, though one of them only takes another path.
        (
            [port(1, "twin", [], placement=LONG_WAY), port(1, functions=[], placement=LONG_WAY)],
            "match",
        ),
    ],
)
def test_one_refusal_refuses_the_set(net, wanted, constraint):
    add(net, port(1, functions=[]))
    if constraint == "server":
        drain(net.controller, "D", dry_run=False)
    before = net.snapshot()
    with pytest.raises(AdmissionError) as refused:
        apply(net, *wanted)
    assert refused.value.refusal.constraint == constraint
    assert refused.value.chain in ("c3", "twin")
    assert net.snapshot() == before


OLD = port(1), port(2), port(3)
NEW = port(1), port(2, functions=["ids"]), port(4, functions=["nat"])


@pytest.mark.parametrize("failure", ["function", "transit", "classifier", "disk"])
def test_a_failure_leaves_the_old_set(tmp_path, monkeypatch, failure):
    def by_name():
        tables, instances, rows, network = net.snapshot()
        return tables, instances, {row["name"]: row for row in rows}, network

    def full_disk(changes):
        raise StoreError("the disk is full")

    net = FakeNetwork(ring(), tmp_path / "state.db")
    add(net, *OLD)
    net.controller.view.file("c3", Reading(sent=1, received=1))
    before, seen = by_name(), seen_during(net, 1, 2, 3)
    if failure == "function":
        net.driver.broken_types.add("nat")
    elif failure == "disk":
        monkeypatch.setattr(net.controller._store, "save", full_disk)
    elif failure == "transit":
        net.switches["C"].refuses = lambda rule: True
    else:
        net.switches["A"].refuses = lambda rule: ("tcp_dst", 4) in rule.match
    with pytest.raises(StoreError if failure == "disk" else DeployError):
        apply(net, *NEW)
    assert by_name() == before
    assert seen[1] | seen[3] <= {"firewall"}
    assert seen[2] <= {"firewall", "ids"}
    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    assert sorted(net.controller.view.names()) == ["c1", "c2", "c3"]
    net.controller.close()


@pytest.mark.parametrize("rolling_back", [False, True])
def test_a_kill_at_any_statement_or_flow_mod_leaves_one_set_or_the_other(tmp_path, rolling_back):
    old, new = [["firewall"]] * 3 + [[]], [["firewall"], ["ids"], [], ["nat"]]
    outcomes = []
    for lives in count(1):
        state, image = tmp_path / f"{lives}.db", tmp_path / f"{lives}-killed.db"
        net = FakeNetwork(ring(), state, solver="exact")
        add(net, *OLD)
        if rolling_back:
            net.switches["A"].refuses = lambda rule: ("tcp_dst", 4) in rule.match
        steps, network_then = count(1), []

        def step(*_, net=net, steps=steps, kept=network_then, at=lives, files=(state, image)):
            """Keep the files and the network as a process that ended now would leave them."""
            if next(steps) == at:
                for path in tmp_path.glob(f"{files[0].name}*"):
                    ending = path.name.removeprefix(files[0].name)
                    path.with_name(files[1].name + ending).write_bytes(path.read_bytes())
                kept += [{n: dict(t) for n, t in net.tables.items()}, dict(net.driver.instances)]

        net.on_flow_mod = step
        net.controller._store._db.set_trace_callback(step)
        with pytest.raises(DeployError) if rolling_back else nullcontext():
            apply(net, *NEW)
        net.controller.close()
        if not network_then:
            break
        net.on_flow_mod = lambda: None
        net.tables, net.driver.instances = network_then
        net.start_controller(image)
        net.connect(*"ABCD")
        outcomes.append([passed(net, number) for number in (1, 2, 3, 4)])
        assert outcomes[-1] in (old, new)
        assert_settled(net)
        net.controller.close()
    assert (outcomes[0], outcomes[-1]) == (old, old if rolling_back else new)
    assert new in outcomes


def test_a_repair_goes_on_during_the_solve_and_the_set_then_avoids_the_fault(net, monkeypatch):
    solving, release, solve = Event(), Event(), chain_set.place_beside

    def slow_solve(*arguments):
        solving.set()
        assert release.wait(30)
        return solve(*arguments)

    add(net, port(1, functions=[]))
    monkeypatch.setattr(chain_set, "place_beside", slow_solve)
    with ThreadPoolExecutor() as pool:
        applying = pool.submit(apply, net, port(2), port(3), prune=False)
        assert solving.wait(30)
        net.set_link("A", "B", up=False)
        assert net.row("c1")["segments"] == LONG_WAY["segments"]
        release.set()
        assert [row["state"] for row in applying.result()["chains"]] == ["active"] * 2
    assert [passed(net, number) for number in (1, 2, 3)] == [[], ["firewall"], ["firewall"]]


@pytest.mark.parametrize("replacing", [False, True])
def test_a_rehearsal_gives_the_answers_of_the_real_requests(net, replacing):
    add(net, port(1), port(2, bandwidth_mbps=900))
    requests = [
        port(1),
        port(3, "c2", bandwidth_mbps=10),
        port(2, "takes c2's match", bandwidth_mbps=800),
        port(4, bandwidth_mbps=800),
        port(5, bandwidth_mbps=800),
        port(6),
        port(6, "twin"),
    ]
    before = net.snapshot()
    submissions = [Submission.model_validate(request) for request in requests]
    rehearsed = chain_set.rehearse(net.controller, submissions, replacing=replacing)
    assert net.snapshot() == before
    for request, row in zip(requests, rehearsed, strict=True):
        try:
            real = net.submit(request, replace=replacing)
        except AdmissionError as error:
            real = {"reason": str(error)}
        assert [row.get(key) for key in ("reason", "segments", "latency_ms")] == [
            real.get(key) for key in ("reason", "segments", "latency_ms")
        ]
    assert {row["accepted"] for row in rehearsed} == {True, False}
