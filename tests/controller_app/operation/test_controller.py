import contextlib
import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from controller_app.intent import reconciler
from controller_app.intent.planner import AdmissionError
from controller_app.intent.reconciler import DeployError
from controller_app.intent.store import Store, StoreError
from controller_app.openflow.rules import Stage
from controller_app.operation.controller import Controller
from controller_app.operation.maintenance import drain
from controller_app.steering import allocation
from placement.model.chain import Chain
from sfclab import load_scenario
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, ids, on, ring
from topologies.reading.errors import InputError


def state(net, name="web"):
    return net.controller.view.row(name)["state"]


def watch(net):
    """Trace the chain's traffic after every single flow-mod, noting the types that it passes."""
    seen = set()

    def trace():
        journey = net.send("h1", "h3")
        seen.add((journey.host, *(net.driver.instances[key].type for key in journey.instances)))

    net.on_flow_mod = trace
    return seen


@pytest.mark.parametrize("order", ["ABCD", "DCBA", "BACD"])
def test_a_pending_chain_drops_its_traffic_until_all_its_switches_confirm(order):
    net = FakeNetwork(ring(), connect=False)
    assert net.submit(chain(functions=[on("D", "firewall")]))["state"] == "pending"
    seen = watch(net)
    for count, node in enumerate(order, start=1):
        net.connect(node)
        assert state(net) == ("active" if set("ACD") <= set(order[:count]) else "pending")
    assert seen == {(None,), ("h3", "firewall")}


def test_a_switch_that_drops_out_before_its_barrier_leaves_the_chain_pending(net):
    net.on_flow_mod = net.switches["B"].close
    row = net.submit(chain())
    assert (row["state"], row["reason"]) == ("pending", "waiting for switch B")
    assert net.send("h1", "h3").host is None


@pytest.mark.parametrize(
    "functions",
    [
        [on("D", "firewall"), on("D")],
        [on("B", "firewall"), on("D")],
        [on("B"), on("B", "firewall"), on("B", "ids")],
    ],
)
def test_a_replacement_is_made_before_the_old_chain_is_broken(net, functions):
    old = net.submit(chain(functions=[on("B", "firewall"), on("B")]))
    seen = watch(net)
    new = net.submit(chain(functions=functions), replace=True)
    assert seen == {("h3", "firewall", "monitor"), ("h3", *(each["type"] for each in functions))}
    assert net.send("h1", "h3").instances == ids(new)
    assert set(net.driver.instances) == set(ids(new))
    assert (ids(new)[0] == ids(old)[0]) == (functions[0] == on("B", "firewall"))


def test_a_change_touches_only_its_own_rules(net):
    row = net.submit(chain())
    before = net.snapshot()[0]
    net.on_flow_mod = lambda: [net.tables[n][key] for n, table in before.items() for key in table]
    net.submit(chain("other", source="B"))
    net.controller.delete("other")
    assert all(
        net.tables[n][key] is rule for n, table in before.items() for key, rule in table.items()
    )
    net.on_flow_mod = lambda: pytest.fail("an identical PUT sent a flow-mod")
    assert net.submit(chain(), replace=True) == row


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("fault", ["function", Stage.TRANSIT, Stage.RETURN, Stage.CLASSIFIER])
def test_a_failure_rolls_the_request_back(net, fault, replacing):
    if replacing:
        net.submit(chain(functions=[on("B", "firewall"), on("B", "ids")], symmetric=True))
    before = net.snapshot()
    existing = {rule.cookie for rule in net.tables["C"].values()}
    if fault == "function":
        net.driver.broken_types.add("ids")
    else:
        net.switches["C"].refuses = lambda rule: rule.stage == fault and rule.cookie not in existing
    request = chain(functions=[on("B", "firewall"), on("C", "ids")], symmetric=True)
    request["match"] = {"protocol": "tcp"}
    with pytest.raises(DeployError, match=r"ids did not start on C|switch C refused a rule"):
        net.submit(request, replace=True)
    assert net.snapshot() == before


def test_a_chain_whose_function_fails_later_is_down_and_comes_back(monkeypatch):
    monkeypatch.setattr(reconciler, "RETRY_S", 0)
    net = FakeNetwork(ring(), connect=False)
    net.submit(chain())
    net.driver.broken_types.add("monitor")
    net.connect(*"ABCD")
    assert (state(net), net.send("h1", "h3").host) == ("down", None)
    net.driver.broken_types.clear()
    net.controller.reconcile()
    assert (state(net), net.send("h1", "h3").host) == ("active", "h3")


def test_a_reconnect_repairs_the_difference(net):
    net.submit(chain())
    before = net.snapshot()
    net.submit(chain("gone", [on("B")], match={"protocol": "udp"}, priority=1))
    net.switches["B"].close()
    net.controller.delete("gone")
    assert state(net) == "pending"
    net.tables["A"].clear()
    net.connect("A", "B")
    assert net.snapshot() == before


def test_a_restart_adopts_everything_and_rewrites_nothing(tmp_path):
    net = FakeNetwork(ring(), tmp_path / "state.db")
    net.submit(chain(functions=["nat", "ids"], symmetric=True, bandwidth_mbps=[1, 2, 3]))
    before = net.snapshot()
    net.controller.close()
    net.start_controller(tmp_path / "state.db")
    net.on_flow_mod = lambda: pytest.fail("a restart sent a flow-mod")
    for node in "CABD":
        net.connect(node)
    assert net.snapshot() == before
    net.on_flow_mod = lambda: None
    other = net.submit(chain("other", ["nat"], match={"protocol": "udp"}, priority=1))
    assert net.send("h1", "h3", "udp").instances == ids(other)
    assert net.send("h1", "h3").instances == ids(before[2][0])


def test_a_state_file_of_format_1_opens_whole(tmp_path):
    net = FakeNetwork(ring(), restore(tmp_path, 1))
    (row,) = net.controller.view.rows()
    assert (row["state"], row["nodes"], row["request"]["priority"]) == ("active", ["D", "C"], 5)
    there = net.send("h1", "h3")
    assert (there.instances, there.packet["ipv4_src"]) == (ids(row), "100.64.0.1")
    assert net.send("h3", "100.64.0.1", src_port=80).host == "h1"


def test_random_changes_end_as_a_fresh_install_would(tmp_path):
    rng = random.Random(1)
    net = FakeNetwork(ring(), tmp_path / "state.db")
    for _ in range(300):
        number, action = rng.randrange(5), rng.random()
        if action < 0.5:
            functions = [
                on(rng.choice("BCD"), kind) for kind in ("nat", "ids")[: rng.randint(0, 2)]
            ]
            match = {"protocol": "tcp", "dst_port": 80 + number}
            request = chain(f"c{number}", functions, match=match, symmetric=rng.random() < 0.5)
            net.submit(request, replace=True)
        elif action < 0.65:
            net.controller.delete(f"c{number}")
        elif action < 0.75:
            net.switches[rng.choice("ABCD")].close()
        else:
            net.connect(rng.choice("ABCD"))
        for row in net.controller.view.rows():
            if row["state"] == "active" and all(
                switch.connected for switch in net.switches.values()
            ):
                journey = net.send("h1", "h3", dst_port=row["request"]["match"]["dst_port"])
                assert (journey.host, journey.instances) == ("h3", ids(row))
    net.connect(*"ABCD")
    net.controller.close()
    assert FakeNetwork(ring(), tmp_path / "state.db").snapshot() == net.snapshot()


def test_tags_start_at_1_are_reused_and_run_out_clearly(net, monkeypatch):
    assert (allocation.TAGS[0], allocation.TAGS[-1]) == (1, 4094)
    monkeypatch.setattr(allocation, "TAGS", range(1, 3))
    for priority in (0, 1):
        net.submit(chain(f"c{priority}", [], priority=priority))
    with pytest.raises(AdmissionError, match="all 2 VLAN tags on the link A -> B are in use"):
        net.submit(chain(functions=[], priority=2))
    net.submit(chain("elsewhere", [], source="D"))
    net.controller.delete("c0")
    with pytest.raises(AdmissionError, match="or were within the last 15 s"):
        net.submit(chain(functions=[], priority=2))
    net.now += allocation.QUARANTINE_S
    net.submit(chain(functions=[], priority=2))
    assert net.controller.view.deployment("web").tags == (1, 1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"match": {"protocol": "tcp", "dst_port": 80}},
            "its match overlaps the match of chain web at A",
        ),
        ({"source": "C", "destination": "A"}, "its match overlaps the replies of chain web at C"),
    ],
)
def test_overlapping_matches_need_different_priorities(net, keys, words):
    net.submit(chain(symmetric=True))
    before = net.snapshot()
    with pytest.raises(AdmissionError, match=words):
        net.submit(chain("second", **keys))
    assert net.snapshot() == before
    assert net.submit(chain("second", **keys, priority=1))["state"] == "active"


def test_concurrent_requests_never_overbook(net):
    def admitted(priority):
        try:
            return net.submit(chain(f"c{priority}", [on("B", cpu=10)], priority=priority))[
                "accepted"
            ]
        except AdmissionError:
            return False

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(admitted, range(16))) == 3


def test_a_state_file_that_cannot_be_used_is_left_alone(tmp_path):
    path = tmp_path / "state.db"
    net = FakeNetwork(ring(), path)
    net.submit(chain())
    with pytest.raises(InputError, match="in use by another controller"):
        Store(path)
    net.controller.close()
    smaller = ring()
    smaller["network"]["links"][0]["bandwidth_mbps"] = 40
    for other, words in (
        ({"network": {"nodes": [{"name": "A"}]}}, 'no node "C"'),
        (smaller, "10 more"),
    ):
        with contextlib.closing(Store(path)) as store, pytest.raises(InputError, match=words):
            Controller(load_scenario(other), store)

    (tmp_path / "notes.db").write_text("These are someone's notes, not a database.")
    for name, sql in (
        ("newer.db", "PRAGMA user_version = 4"),
        ("foreign.db", "PRAGMA application_id = 1"),
    ):
        Store(tmp_path / name).close()
        database = sqlite3.connect(tmp_path / name)
        database.execute(sql)
        database.close()
    for name, words in (
        ("notes.db", "cannot be used"),
        ("newer.db", "in format 4"),
        ("foreign.db", "not an sfclab"),
    ):
        content = (tmp_path / name).read_bytes()
        with pytest.raises(InputError, match=words):
            Store(tmp_path / name)
        assert (tmp_path / name).read_bytes() == content


def restore(folder, version):
    with contextlib.closing(sqlite3.connect(folder / "state.db")) as database:
        database.executescript(Path(__file__).with_name(f"state_format_{version}.sql").read_text())
    return folder / "state.db"


def test_format_1_is_migrated_by_the_first_change_and_not_before(tmp_path):
    path = restore(tmp_path, 1)
    content = path.read_bytes()
    with contextlib.closing(Store(path)) as store, pytest.raises(InputError, match="does not fit"):
        Controller(load_scenario({"network": {"nodes": [{"name": "A"}]}}), store)
    assert path.read_bytes() == content
    net = FakeNetwork(ring(), path)
    net.controller.admit_first([Chain.model_validate(chain("not-again", source="D"))])
    drain(net.controller, "B", dry_run=False)
    net.controller.close()
    assert FakeNetwork(ring(), path).snapshot() == net.snapshot()
    assert net.controller.view.names() == ["web"]


FORMAT_2 = ring(
    appliances=[appliance("box", "D")], shared_instances=[{"type": "ids", "capacity_mbps": 100}]
)


def test_a_state_file_of_format_2_opens_whole(tmp_path):
    net = FakeNetwork(FORMAT_2, restore(tmp_path, 2), connect=False)
    shown = net.controller.view.network()
    assert (shown["nodes"][1]["server"]["drained"], shown["links"][0]["reason"]) == (
        True,
        "port 2 of A is down",
    )
    net.connect(*"ABCD")
    assert (net.row()["nodes"], net.send("h1", "h3").types) == (["box", "C"], ["dpi", "ids"])
    before = net.snapshot()
    net.controller.close()
    net.start_controller(tmp_path / "state.db")  # which the link's return has migrated
    net.connect(*"ABCD")
    assert net.snapshot() == before


def test_a_state_file_of_format_3_opens_whole(tmp_path):
    net = FakeNetwork(FORMAT_2, restore(tmp_path, 3))
    journey = net.send("h1", "h3")
    assert (journey.types, journey.packet["eth_dst"]) == (["dpi", "ids"], "02:00:00:00:00:77")
    assert net.controller.faults().drained == {"B"}


def test_the_scenario_s_chains_are_admitted_once_even_across_a_crash(tmp_path):
    chains = [Chain.model_validate(chain(name, source=name)) for name in "ABD"]
    net = FakeNetwork(ring(), tmp_path / "state.db")
    net.controller.submit(chains[0])
    for expected in ("ABD", "BD"):
        net.controller.close()
        net.start_controller(tmp_path / "state.db")
        net.controller.admit_first(chains)
        assert net.controller.view.names() == list(expected)
        net.controller.delete("A")


def test_a_full_disk_refuses_the_request_and_changes_nothing(tmp_path):
    net = FakeNetwork(ring(), tmp_path / "state.db")
    net.submit(chain())
    before = net.snapshot()
    net.controller._store._db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(StoreError, match="disk is full"):
        net.submit(chain(functions=[on("D", "ids")] * 20), replace=True)
    assert net.snapshot() == before
    net.controller.close()
    assert FakeNetwork(ring(), tmp_path / "state.db").controller.view.rows() == before[2]


def test_a_file_with_any_page_damaged_is_reported_and_left_alone(tmp_path):
    path = tmp_path / "state.db"
    net = FakeNetwork(ring(), path)
    for priority in range(6):
        net.submit(chain(f"c{priority}", priority=priority))
    net.controller.close()
    whole = path.read_bytes()
    damaged = [whole[:at] + b"\xff" * 200 + whole[at + 200 :] for at in range(0, len(whole), 4096)]
    for content in (*damaged, whole[:-4096], whole.replace(b'"tags"', b'"taxs"', 1)):
        path.write_bytes(content)
        with (
            pytest.raises(InputError, match=r"damaged|cannot be used"),
            contextlib.closing(Store(path)) as store,
        ):
            store.load()
        assert path.read_bytes() == content
