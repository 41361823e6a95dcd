"""A controller in a process of its own, through faults on Open vSwitch."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import requests

from controller_app.transport.address import parse_address
from emulation.machine import BackEnds
from emulation.network import EmulatedNetwork
from sfclab import load_scenario
from sfclab.client import Client, UnreachableError
from tests.e2e.traffic import descendants, eventually, pings, streaming, tcp_echo
from tests.samples import (
    OS_KEN_3,
    appliance,
    chain,
    command,
    dual_stack,
    ids,
    on,
    ring,
    serving,
    sfclab,
    write,
)

pytestmark = pytest.mark.testbed

LAB = ring(hosts=dual_stack(), appliances=[appliance("dpi1", "D")])
EITHER = {"type": "firewall", "allowed_nodes": ["B", "D"]}
UDP = {"protocol": "udp", "dst_port": 9}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Site:
    """The testbed outlives its controllers."""

    def __init__(self, testbed, folder, lab):
        self.testbed, self.file = testbed, write(folder / "lab.json", lab)
        self.state, self.log = folder / "state.db", folder / "log"
        self.api, self.openflow = free_port(), free_port()
        self.client, self.process = Client(f"http://127.0.0.1:{self.api}"), None
        self.serve = command("serve", self.file, "--state", self.state, "--watch", 0.5)
        self.serve += ["--api", f":{self.api}", "--openflow", f":{self.openflow}"]

    def restart(self, argv=None, **environment):
        self.kill()
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                argv or self.serve, stdout=log, stderr=log, env=os.environ | environment
            )
        assert eventually(self.is_ready, 90), self.log.read_text()

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            shown = self.client.network()
        except UnreachableError:
            return False
        states = {each["state"] for each in shown["links"] + shown["appliances"]}
        return states | {row["state"] for row in self.client.chains()} <= {"up", "active"}

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def row(self):
        return self.client.show("web")

    def flows(self, *options):
        return {
            node: sorted(switch.dpctl("dump-flows", *options).splitlines())
            for node, switch in self.testbed.switches.items()
        }


@contextmanager
def running(datapath, folder, lab=LAB):
    network = load_scenario(lab).network
    with EmulatedNetwork(network, BackEnds(datapath=datapath)) as testbed, ExitStack() as held:
        site = Site(testbed, folder, lab)
        held.callback(site.kill)
        testbed.start(("127.0.0.1", site.openflow))
        site.restart()
        yield site


@pytest.fixture(scope="module")
def running_site(tmp_path_factory):
    with running("auto", tmp_path_factory.mktemp("site")) as site:
        yield site


@pytest.fixture
def site(running_site):
    yield running_site
    assert "Traceback" not in running_site.log.read_text(), running_site.log.read_text()
    if running_site.process.args != running_site.serve:
        running_site.restart()
    for row in running_site.client.chains():
        running_site.client.remove(row["name"])
    assert eventually(running_site.is_ready)


@contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@pytest.mark.quiet
def test_no_packet_is_lost_or_passes_round_across_a_kill_a_move_and_other_chains(site):
    client = site.client
    client.add(chain(functions=[on("B", "firewall"), on("B"), "dpi"], match=UDP))
    with streaming(site.testbed, "h1", "h3", 9) as (sent, arrived):
        time.sleep(0.3)
        killed = time.monotonic()
        site.restart()
        ages = [
            float(line.split("duration=")[1].split("s")[0])
            for lines in site.flows().values()
            for line in lines
            if "duration=" in line
        ]
        assert min(ages) > time.monotonic() - killed - 0.3, "a rule was written again"
        for number, node in enumerate("DCB"):
            moved = client.update(
                chain(functions=[on("B", "firewall"), on(node), "dpi"], match=UDP)
            )
            assert moved["nodes"] == ["B", node, "dpi1"]
            other = {"protocol": "udp", "dst_port": 10 + number}
            client.add(chain(f"other{number}", ["dpi", "nat"], match=other, symmetric=True))
        for number in range(3):
            client.remove(f"other{number}")
    assert len(sent) > 500
    assert sorted(arrived) == sent
    row = site.row()
    assert row["instances"][0]["counters"]["accepted"] == row["traffic"]["packets"] == len(sent) + 1
    metrics = requests.get(f"{client.url}/metrics").text
    assert (
        f'sfclab_chain_packets_total{{chain="web",direction="forward"}} {len(sent) + 1}' in metrics
    )


def test_a_cut_link_is_routed_round_and_a_chain_without_a_way_comes_back(site):
    testbed, before = site.testbed, site.client.add(chain(functions=[EITHER], symmetric=True))
    testbed.set_link("A", "B", up=False)
    assert eventually(
        lambda: site.row()["segments"][0] == list("ADCB") and site.row()["state"] == "active"
    )
    assert (ids(site.row()), tcp_echo(testbed, "h1", "h3", 80, b"x")[0]) == (ids(before), b"x")
    assert pings(testbed, "h1", "h2")
    testbed.set_link("A", "D", up=False)
    assert eventually(lambda: site.row()["state"] == "down")
    testbed.set_link("A", "B", up=True)
    assert eventually(lambda: site.row()["state"] == "active")
    assert pings(testbed, "h1", "h3")
    testbed.set_link("A", "D", up=True)


@pytest.mark.quiet
def test_a_link_that_fails_in_silence_is_found_and_delays_are_measured(site):
    site.client.add(chain(functions=[]))
    switch = site.testbed.switches["B"]

    def delays_fit():
        links = site.client.discovery()["links"]
        found = {(link["a"], link["b"]): link["delay_ms"] for link in links}
        return found == pytest.approx(
            {("A", "B"): 2, ("B", "C"): 3, ("C", "D"): 4, ("A", "D"): 5}, abs=0.9
        )

    assert eventually(delays_fit), site.client.discovery()
    switch.dpctl("add-flow", "cookie=0x77,priority=60000,in_port=2,actions=drop")
    try:
        assert eventually(lambda: site.row()["segments"] == [list("ADC")])
        assert eventually(lambda: pings(site.testbed, "h1", "h3", wait_s=1))
        assert "LLDP from port 2 of A does not reach" in site.client.discovery()["differences"][0]
    finally:
        switch.dpctl("del-flows", "cookie=0x77/-1")


def test_a_switch_that_hangs_is_routed_round(tmp_path):
    with running("userspace", tmp_path) as site:  # there, each switch is a process of its own
        site.client.add(chain(functions=[EITHER]))
        (pid,) = (
            pid for pid, line in descendants().items() if "ovs-vswitchd" in line and "s2.db" in line
        )
        with stopped(pid):
            assert eventually(lambda: site.client.chains()[0]["nodes"] == ["D"], 60)
            assert eventually(lambda: pings(site.testbed, "h1", "h3", wait_s=1))


@pytest.mark.parametrize("datapath", ["xdp", "userspace"])
def test_the_testbed_s_switches_take_a_detour_while_the_controller_is_stopped(tmp_path, datapath):
    with running(datapath, tmp_path, ring(protection="link")) as site:
        site.client.add(chain(functions=[on("B")], symmetric=True, match={"protocol": "icmp"}))
        assert pings(site.testbed, "h1", "h3")
        with stopped(site.process.pid):
            site.testbed.set_link("A", "B", up=False)
            assert eventually(lambda: pings(site.testbed, "h1", "h3", wait_s=1), 3)
        assert eventually(lambda: site.row()["segments"][0] == list("ADCB"))
        assert site.row()["instances"][0]["counters"]["icmp_packets"] >= 4


def test_a_dead_function_an_unplugged_one_and_a_damaged_table_are_mended(site):
    testbed, row = site.testbed, site.client.add(chain(functions=[on("B", "ids"), on("C")]))
    before = site.flows("--no-stats")

    def ids_process():
        return {
            pid for pid, line in descendants().items() if line.startswith(f"{sys.executable} -I")
        }

    (pid,) = ids_process()
    os.kill(pid, signal.SIGKILL)
    assert eventually(lambda: ids_process() - {pid} and pings(testbed, "h1", "h3", wait_s=1))
    testbed.switches["C"].vsctl("del-port", f"f{ids(row)[1]}o")
    assert eventually(lambda: pings(testbed, "h1", "h3", wait_s=1))
    testbed.switches["A"].dpctl("del-flows")
    assert eventually(lambda: site.flows("--no-stats") == before)
    testbed.switches["B"].dpctl("mod-flows", "table=1,ip,nw_dst=10.0.0.3,actions=drop")
    assert eventually(lambda: site.flows("--no-stats") == before, 60)
    assert (ids(site.row()), pings(testbed, "h1", "h3")) == (ids(row), True)


def test_ipv6_passes_its_chain_and_fragments_do_not_slip_round(site):
    h1, h3 = site.testbed.hosts["h1"], site.testbed.hosts["h3"]

    def pings6(address, *options):
        return h1.pexec(["ping", "-c", "1", "-W", "2", *options, address])[2] == 0

    assert pings6("2001:db8::3", "-s", "4000")
    deny = {"type": "firewall", "config": {"deny": [{"protocol": "icmp", "dscp": 8}]}}
    ids_drop = {"type": "ids", "config": {"signature": "EVIL", "action": "drop"}}
    match = {"protocol": "icmp", "dst": "2001:db8::/32"}
    site.client.add(
        chain(functions=[deny, ids_drop, "monitor", "dpi"], match=match, symmetric=True)
    )
    h3.cmd("ip -6 address add 2001:db8::77/128 dev eth0")  # only the controller answers for it
    assert pings6("2001:db8::3", "-s", "1452")
    assert pings6("2001:db8::77")
    assert not pings6("2001:db8::3", "-Q", "32")
    assert not pings6("2001:db8::3", "-p", b"EVIL".hex())
    assert not pings6("2001:db8::3", "-s", "4000")
    assert pings(site.testbed, "h1", "h3")
    firewall, ids_, monitor, _ = (each["counters"] for each in site.row()["instances"])
    assert (firewall["dropped"], ids_["dropped"], monitor["icmp_packets"]) == (1, 1, 4)


def manager(site, framework):
    options = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(site.openflow)]
    environment = {"SFCLAB_SCENARIO": str(site.file), "SFCLAB_STATE": str(site.state)}
    environment["SFCLAB_API"] = f":{site.api}"
    if framework == "ryu":
        return [
            Path(sys.executable).with_name("ryu-manager"),
            *options,
            "controller_app.app",
        ], environment
    argv = [sys.executable, OS_KEN_3 / "bin" / "osken-manager", *options, "controller_app.app"]
    return argv, environment | {"PYTHONPATH": str(OS_KEN_3)}


@pytest.mark.ryu
@pytest.mark.parametrize(
    ("framework", "managed"), [("ryu", False), ("ryu", True), ("os-ken", True)]
)
def test_a_chain_runs_and_is_repaired_under_ryu_and_both_managers(site, framework, managed):
    argv, environment = (
        manager(site, framework) if managed else ([*site.serve, "--framework", "ryu"], {})
    )
    site.restart(argv, **environment)
    assert f"on {framework}" in site.log.read_text()
    row = site.client.add(chain(functions=[EITHER, "dpi", "nat"], symmetric=True))
    assert tcp_echo(site.testbed, "h1", "h3", 80, b"hello") == (
        b"hello",
        row["instances"][2]["source_address"],
    )
    site.testbed.set_link("A", "D", up=False)
    try:
        assert eventually(lambda: site.row()["segments"][0][:2] == ["A", "B"])
        assert eventually(lambda: pings(site.testbed, "h1", "h3", wait_s=1))
    finally:
        site.testbed.set_link("A", "D", up=True)
    site.process.terminate()
    assert site.process.wait(30) in (0, -signal.SIGTERM)


def test_an_unknown_datapath_gets_no_rule(tmp_path):
    known = ring() | {"chains": []}
    other = json.loads(json.dumps(known))
    other["network"]["nodes"][3]["datapath_id"] = "0xbad"
    with (
        serving(write(tmp_path / "known.json", known)) as (_, addresses),
        EmulatedNetwork(load_scenario(other).network) as testbed,
    ):
        testbed.start(parse_address(addresses["openflow"], ""))
        client = Client(f"http://{addresses['api']}")
        settled = [
            "datapath 0x0000000000000bad has connected, and is not in the file",
            "D (datapath 0x0000000000000004) is not connected",
        ]
        assert eventually(lambda: client.discovery()["differences"] == settled)
        done = sfclab("discover", "--api", addresses["api"])
        assert (done.returncode, settled[0] in done.stdout) == (1, True)
        assert "flow_count=0" in testbed.switches["D"].dpctl("dump-aggregate")
