"""Any history of requests, failures and crashes ends as a fresh install of its chains would."""

import random
import re
import shutil
import tempfile
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from controller_app.intent.planner import AdmissionError
from controller_app.intent.reconciler import DeployError
from controller_app.operation.maintenance import drain, undrain
from controller_app.steering.allocation import QUARANTINE_S
from controller_app.steering.compiler import compile_chain
from controller_app.steering.health import HOLD_DOWN_S
from tests.controller_app.fakes import TAP
from tests.controller_app.machines import MachineNetwork
from tests.samples import appliance, chain, ring

HOSTS = [
    {"name": "h1", "node": "A", "ip": ["10.0.0.1", "10.1.0.1"]},
    {"name": "h2", "node": "B", "ip": "10.0.0.2"},
    {"name": "h3", "node": "C", "ip": "10.0.0.3", "routes": ["192.0.0.0/5"]},
    {"name": "h4", "node": "D", "ip": "10.0.0.4", "dhcp_server": True},
    {"name": "h5", "node": "A", "ip": "10.0.0.5"},
    {"name": "h6", "node": "C"},
]
LAB = ring(
    hosts=HOSTS,
    appliances=[
        appliance("dpi1", "B", capacity_mbps=250),
        appliance("dpi2", "D"),
        appliance("cache1", "C", "cache", shared=False),
    ],
    shared_instances=[{"type": "monitor", "capacity_mbps": 120, "cpu": 6}],
)
LAB["network"]["links"].append({"a": "B", "b": "D", "delay_ms": 1, "bandwidth_mbps": 300})
NUMBERS, NODES, SERVERS = st.integers(0, 3), st.sampled_from("ABCD"), st.sampled_from("BCD")
LINKS = st.sampled_from([(link["a"], link["b"]) for link in LAB["network"]["links"]])
KINDS = ["firewall", "ids", "dpi", "cache", "monitor", "nat", "tap", "load-balancer"]
TYPES = st.lists(st.sampled_from(KINDS), max_size=3).filter(lambda t: t.count("load-balancer") < 2)
SENDERS = {
    "A": {"h1", "h5"},
    "h1": {"h1"},
    ("h1", "B"): {"h1", "h2"},
    "*": {"h1", "h2", "h4", "h5"},
}
ENDS = st.tuples(st.sampled_from(list(SENDERS)), st.sampled_from(["C", "h3"]))
VIRTUAL, LEASES = "192.0.2.1", ["10.0.0.60", "10.0.0.61"]
PROBES = [("h1", "h3"), ("h1", VIRTUAL), ("h2", "198.51.100.1"), ("h5", VIRTUAL)]
# How many flow-mods the controller lives to send.
LIVES = st.sampled_from([None, None, None, 1, 2, 3, 5, 8])


class Version(NamedTuple):
    source: object
    destination: str
    types: tuple
    fragments: bool

    def takes(self, host, address):
        if address in LEASES and self.destination != "C":
            return False
        return host in SENDERS[self.source] and (
            address == VIRTUAL or "load-balancer" not in self.types
        )


def ways(versions, host, address):
    """The functions that a packet may pass. A tap may be away, so it is not counted."""
    return {inline(each.types) if each and each.takes(host, address) else () for each in versions}


def inline(types):
    return tuple(each for each in types if each != "tap")


class Killed(BaseException):
    pass


class History(RuleBasedStateMachine):
    lab = LAB

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.net = MachineNetwork(self.lab, self.folder / "state.db", catalogue=TAP)
        self.net.on_flow_mod = self.flow_mod
        self.lives, self.rng = None, random.Random(0)
        self.asked = {}  # by chain: the versions that it may have now

    def flow_mod(self):
        self.no_packet_passes_round_a_function()
        if self.lives is not None:
            self.lives -= 1
            if not self.lives:
                raise Killed

    def mortal(self, lives, action):
        """Returns whether the controller lived to acknowledge it."""
        self.lives = lives
        try:
            action()
        except Killed:
            self.restart("DACB")
            return False
        finally:
            self.lives = None
        return True

    @rule(
        number=NUMBERS,
        types=TYPES,
        ends=ENDS,
        symmetric=st.booleans(),
        fragments=st.sampled_from([False, False, False, True]),
        cpu=st.integers(1, 12),
        lives=LIVES,
    )
    def put(self, number, types, ends, symmetric, fragments, cpu, lives):
        name, version = f"c{number}", Version(*ends, tuple(types), fragments)
        configs = {"load-balancer": {"virtual_address": VIRTUAL, "backends": ["h3"]}}
        functions = [{"type": kind, "cpu": cpu, "config": configs.get(kind, {})} for kind in types]
        request = chain(name, functions, source=ends[0], destination=ends[1], bandwidth_mbps=25)
        request["match"] = {"protocol": "tcp", "dst_port": 80 + number}
        request |= {"symmetric": symmetric, "fragments": fragments}
        before = self.asked.get(name, {None})
        self.asked[name] = before | {version}
        try:
            acknowledged = self.mortal(lives, lambda: self.net.submit(request, replace=True))
        except (AdmissionError, DeployError):
            self.asked[name] = before
        else:
            if acknowledged:
                assert self.stored(name) == version

    @rule(number=NUMBERS, lives=LIVES)
    def delete(self, number, lives):
        self.asked[f"c{number}"] = self.asked.get(f"c{number}", set()) | {None}
        if self.mortal(lives, lambda: self.net.controller.delete(f"c{number}")):
            assert self.stored(f"c{number}") is None

    @rule(link=LINKS, up=st.booleans(), lives=LIVES)
    def set_link(self, link, up, lives):
        self.mortal(lives, lambda: self.net.set_link(*link, up=up))

    @rule(node=NODES, seconds=st.sampled_from([0, 6]), halts=st.booleans())
    def lose_switch(self, node, seconds, halts):
        self.net.halted |= {node} if halts else set()
        self.net.switches[node].close()
        self.net.wait(seconds)

    @rule(node=NODES, wiped=st.booleans(), lives=LIVES)
    def reconnect(self, node, wiped, lives):
        if wiped:
            self.net.tables[node].clear()
        self.mortal(lives, lambda: self.net.connect(node))

    @rule(node=SERVERS, fault=st.sampled_from(["silent_nodes", "broken_nodes", "dead"]))
    def fail_server(self, node, fault):
        driver = self.net.driver
        if fault == "dead":
            driver.instances = {k: v for k, v in driver.instances.items() if v.node != node}
        else:
            getattr(driver, fault).symmetric_difference_update({node})
        self.net.wait(3)

    @rule(node=st.sampled_from(["B", "C", "dpi1"]), undo=st.booleans(), lives=LIVES)
    def drain(self, node, undo, lives):
        if undo:
            undrain(self.net.controller, node)
        else:
            self.mortal(lives, lambda: drain(self.net.controller, node, dry_run=False))

    @rule(address=st.sampled_from(LEASES), lives=LIVES)
    def lease(self, address, lives):
        self.mortal(lives, lambda: self.net.lease("h6", address, server="h4"))

    @rule(order=st.permutations("ABCD"))
    def restart(self, order):
        self.net.controller.close()
        self.net.start_controller(self.folder / "state.db", catalogue=TAP)
        for node in order:
            self.net.connect(node)

    def stored(self, name):
        deployment = self.net.controller.view.deployment(name)
        if deployment is None:
            return None
        asked = deployment.chain
        types = tuple(each.type for each in asked.functions)
        return Version(asked.source, asked.destination, types, asked.fragments)

    def no_packet_passes_round_a_function(self):
        """While a chain changes, its old and new classifiers may overlap, and either may win."""
        self.net.settle_tie = self.rng.choice
        self.probe_every_chain()
        self.net.settle_tie = None

    def probe_every_chain(self):
        for name, versions in self.asked.items():
            for probe in (*PROBES, *(("h1", each) for each in LEASES)):
                journey = self.net.send(*probe, dst_port=80 + int(name[1]))
                assert journey.host is None or inline(journey.types) in ways(versions, *probe)
            if all(each and each.takes("h1", "h3") for each in versions):
                fragment = self.net.send("h1", "h3", src_port=0, dst_port=0)
                taking = [each for each in versions if each.fragments]
                assert fragment.host is None or inline(fragment.types) in ways(taking, "h1", "h3")

    @invariant()
    def acknowledged_chains_are_kept_and_active_ones_carry_traffic(self):
        net = self.net
        net.controller.reconcile()
        for name, versions in self.asked.items():
            assert self.stored(name) in versions
            if all(switch.connected for switch in net.switches.values()):
                self.asked[name] = {self.stored(name)}
        self.no_packet_passes_round_a_function()
        for row in net.controller.view.rows():
            # A detour may lead through a switch that is away, and not yet known to be dead.
            is_unsure = any("take a detour" in each for each in row["warnings"]) and not all(
                switch.connected for switch in net.switches.values()
            )
            if row["state"] == "active" and not is_unsure:
                self.check_traffic(row)

    def check_traffic(self, row):
        cut_off = " ".join(each for each in row["warnings"] if "takes nothing from" in each)
        needed = [each["id"] for each in row["instances"] if each["type"] != "tap"]
        for host, address in PROBES:
            names = "|".join((host, self.net.network.host_named[host].node))
            is_spared = not re.search(rf"from[^:]* ({names})[,:]", cut_off)
            if is_spared and self.stored(row["name"]).takes(host, address):
                journey = self.net.send(host, address, dst_port=row["request"]["match"]["dst_port"])
                assert (journey.host, [i for i in journey.instances if i in needed]) == (
                    "h3",
                    needed,
                )

    def teardown(self):
        net = self.net
        try:
            net.down_ports.clear()
            net.driver.silent_nodes.clear()
            net.driver.broken_nodes.clear()
            net.connect(*"ABCD")
            net.wait(int(HOLD_DOWN_S) + 1)
            self.check_tables_and_holdings()
        finally:
            net.controller.close()
            shutil.rmtree(self.folder)

    def check_tables_and_holdings(self):
        net, empty = self.net, MachineNetwork(self.lab, catalogue=TAP)
        assert all(each.lease("h6", LEASES[0], server="h4") for each in (net, empty))
        hosts = [replace(h, ip=h.ip or ip_address(LEASES[0])) for h in net.network.hosts]
        leased = replace(net.network, hosts=tuple(hosts))
        deployments = net.controller.intent.deployments
        assert {row["state"] for row in net.controller.view.rows()} <= {"active"}
        compiled = {r for d in deployments.values() for r in compile_chain(leased, net.wiring, d)}
        plain = {rule for table in empty.tables.values() for rule in table.values()}
        assert {r for table in net.tables.values() for r in table.values()} == compiled | plain
        wanted = {i.id for d in deployments.values() for i in d.instances if not i.appliance}
        assert set(net.driver.instances) == wanted

        net.on_flow_mod = lambda: None
        for name in list(deployments):
            net.controller.delete(name)
        for node in ("B", "C", "dpi1"):
            undrain(net.controller, node)
        assert net.snapshot() == empty.snapshot()
        assert holdings(net) == holdings(empty)


def holdings(net):
    intent = net.controller.intent
    allocator, occupancy = intent.allocator, intent.occupancy
    net.now += QUARANTINE_S
    allocator.end_quarantines()
    return (
        {pool: held for pool, held in allocator._held.items() if held},
        (allocator._users, allocator.claims._at, any(allocator._pools.values())),
        (occupancy.load.any(), occupancy.memory_gb.any(), occupancy.footprints),
    )


class ProtectedHistory(History):
    lab = LAB | {"network": LAB["network"] | {"protection": "link", "unchained": "drop"}}


TestHistory, TestProtectedHistory = History.TestCase, ProtectedHistory.TestCase
TestHistory.settings = TestProtectedHistory.settings = settings(
    max_examples=25,
    stateful_step_count=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
