"""The system's `mn` beside `sfclab serve`, with the README's commands."""

import json
import os
import re
import select
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from sfclab import load_scenario
from tests.e2e.traffic import eventually
from tests.samples import blocks

pytestmark = pytest.mark.testbed

MN, SERVE, MEASURE = (
    line
    for block in blocks("README.md", "sh")
    for line in block.splitlines()
    if "triangle.py" in line
)
SYSTEM_PATH = "/usr/bin:/bin:/usr/sbin:/sbin"
MACHINE = """
mount -t tmpfs none /run; mkdir /run/openvswitch; ip link set lo up
export OVS_LOGDIR=/run/openvswitch OVS_DBDIR=/run/openvswitch
ovsdb-tool create
ovsdb-server --detach --pidfile --log-file -vconsole:off --remote=punix:/run/openvswitch/db.sock
ovs-vsctl --no-wait init
ovs-vswitchd --detach --pidfile --log-file -vconsole:off
echo ready; read -r _
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}


class Machine:
    """Namespaces with an Open vSwitch of their own. After an error, `mn` ends all that it sees."""

    def __init__(self, folder, held):
        self.folder, self._held = folder, held
        argv = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        self._env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{SYSTEM_PATH}"}
        self._first = subprocess.Popen([*argv, "bash", "-ec", MACHINE], env=self._env, **PIPES)
        held.enter_context(self._first)
        held.callback(self._first.kill)
        assert self._first.stdout.readline() == b"ready\n"

    def _argv(self, script):
        spaces = f"/proc/{self._first.pid}/ns"
        argv = ["nsenter", f"--net={spaces}/net", f"--mount={spaces}/mnt"]
        argv += [f"--pid={spaces}/pid_for_children", f"--wdns={self.folder}"]
        return [*argv, "bash", "-c", script]

    def run(self, script, status=0):
        options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
        done = subprocess.run(self._argv(script), env=self._env, timeout=200, **options)
        assert status in (None, done.returncode), done.stdout + done.stderr + self.log()
        return done.stdout + done.stderr * bool(done.returncode)

    def start(self, script, **options):
        process = subprocess.Popen(self._argv(script), env=self._env, **PIPES, **options)
        self._held.enter_context(process)
        self._held.callback(self._first.kill)  # which ends the process, before it is waited for
        return process

    def serve(self, line):
        """Returns what sends it a signal and waits for its end."""
        process = self.start(f"echo $$; exec {line} 2>> serve.log")
        pid = int(process.stdout.readline())
        assert b"REST API" in process.stdout.readline(), self.log()

        def end(signal):
            self.run(f"kill -{signal} {pid}")
            return process.wait(60)

        return end

    def log(self):
        path = self.folder / "serve.log"
        return path.read_text() if path.exists() else ""

    @contextmanager
    def mininet(self, line):
        """Yields what types a command at its prompt."""
        system_mn = line.replace("mn", shutil.which("mn", path=SYSTEM_PATH), 1)
        script = 'mount -t tmpfs none /tmp && mkdir -p "$PWD" && mount -c --bind . "$PWD" && '
        script += "HOME=/tmp exec env -u PYTHONPATH "
        script += f"{system_mn} --switch ovs,datapath=user"  # which needs no kernel module
        process = self.start(
            f"unshare --mount sh -c {shlex.quote(script)}", stderr=subprocess.STDOUT
        )

        def answer():
            said, deadline = b"", time.monotonic() + 120
            while not said.endswith(b"mininet> "):
                assert select.select([process.stdout], [], [], deadline - time.monotonic())[0], said
                said += (chunk := os.read(process.stdout.fileno(), 4096))
                assert chunk, said
            return said.decode()

        def typed(command):
            process.stdin.write(f"{command}\n".encode())
            process.stdin.flush()
            return answer()

        answer()
        yield typed
        assert b"completed in" in process.communicate(b"exit\n", timeout=120)[0]


@pytest.fixture
def machine(tmp_path):
    for text in (*blocks("README.md", "python"), *blocks("README.md", "yaml")):
        (tmp_path / text.split()[1]).write_text(text)
    with ExitStack() as held:
        yield Machine(tmp_path, held)


def state_of(machine, typed):
    """All that sfclab changes in a Mininet, as text."""
    script = """
for s in $(ovs-vsctl list-br); do
  ovs-vsctl list-ports $s; ovs-ofctl --no-stats dump-flows $s
  ovs-ofctl -O OpenFlow13 dump-groups $s
done
ip -o link show type veth | grep -o '^[0-9]*: [^@]*\\|mtu [0-9]*'; ls /run
"""
    return machine.run(script) + typed("h1 ethtool -k h1-eth0; ip route")


def await_ping(machine, typed, source, destination):
    def arrives():
        return " 1 received" in typed(f"{source} ping -c 1 -W 1 {destination}")

    assert eventually(arrives, 60), machine.log() + machine.run("sfclab chain list", None)


def check_the_chain(machine, typed):
    """Returns the MAC address of h2."""
    await_ping(machine, typed, "h1", "h2")
    assert " 1 received" in typed("h1 ping -c 1 -W 10 -M do -s 1472 h2")
    (machine.folder / "sent").write_bytes(sent := os.urandom(2_000_000))
    (machine.folder / "got").unlink(missing_ok=True)
    keep = "echo $SOCAT_PEERADDR > peer; cat > part; mv part got"
    typed(f"h2 timeout 60 socat -u TCP-LISTEN:80,reuseaddr SYSTEM:'{keep}' &")
    typed("h1 timeout 60 socat -u FILE:sent TCP:10.0.0.2:80,retry=50,interval=0.1")
    assert eventually((machine.folder / "got").exists, 30)
    assert (machine.folder / "got").read_bytes() == sent
    assert (machine.folder / "peer").read_text().startswith("100.64.")  # the NAT's
    assert "timed out" in typed("h1 socat -u /dev/null TCP:10.0.0.2:23,connect-timeout=0.3")

    (row,) = json.loads(machine.run(f"{MEASURE} --duration 0.3 --json"))["chains"]
    assert row["measured"]["received"] == row["measured"]["sent"] > 0
    assert row["model_ms"] == pytest.approx(2 * row["idle_latency_ms"])  # so not the testbed's
    return typed("py h2.MAC()")


def test_the_readme_s_two_terminals_with_mininet_run_twice(machine):
    machine.start("exec unshare --net bash -s mininet:h1")  # as a host of another Mininet looks
    with machine.mininet(MN) as typed:
        end = machine.serve(SERVE)
        first_mac = check_the_chain(machine, typed)
    assert eventually(lambda: not machine.run("ip -o link show type veth"), 30)
    with machine.mininet(MN) as typed:
        assert check_the_chain(machine, typed) != first_mac
        assert "] starting " in machine.run("sfclab function logs web nat")
        assert "snat to 100.64." in machine.run("sfclab function exec web nat -- nft list ruleset")
        assert "Nothing differs" in machine.run(
            "until sfclab discover --api :8080; do sleep 1; done"
        )
        assert end("INT") == 0
        assert "cookie=0x5fc" not in state_of(machine, typed)
    assert "Traceback" not in machine.log()


ODD = """
from mininet.topo import Topo

class Odd(Topo):
    def build(self, leaves=1):
        core = self.addSwitch("core", dpid="00:00:00:00:00:00:0a:bc")
        self.addLink(self.addHost("h10"), core, port2=7)
        self.addLink(core, self.addHost("web", ip="192.168.5.200/24", mac="02:00:00:00:00:99"))
        self.addLink(self.addHost("guest", ip=None), core)
        for n in range(leaves):
            leaf = self.addSwitch(f"leaf{n + 11}x3")
            self.addLink(leaf, core)
            self.addLink(self.addHost(f"h{n + 1}"), leaf)

topos = {"odd": Odd}
"""


@pytest.mark.filterwarnings("ignore:.*hosts with no address")
def test_the_numbers_are_mininet_s_and_a_killed_controller_leaves_it_as_it_was(machine):
    (machine.folder / "odd.py").write_text(ODD)
    options = {"custom": machine.folder / "odd.py", "topo": "odd,leaves=2"}
    options["ipbase"] = "192.168.5.8/24"
    network = load_scenario(
        {"network": {"mininet": options | {"custom": str(options["custom"])}}}
    ).network
    flags = "--custom odd.py --topo odd,leaves=2 --ipbase 192.168.5.8/24"
    (machine.folder / "protected.yaml").write_text(
        "network: {protection: link, hosts: [{name: h10, dhcp_server: true}]}"
    )
    (machine.folder / "c.yaml").write_text(
        "{name: c, source: h1, destination: web, bandwidth_mbps: 1, functions: [firewall]}"
    )
    with machine.mininet(f"mn {flags} --controller remote") as typed:
        for node in network.nodes:
            assert f"{node.datapath_id:016x}" in typed(f"py {node.name}.dpid")
        cables = typed("links")
        for host in network.hosts:
            ends = {f"{host.name}-eth0", f"{host.node}-eth{host.port}"}
            assert ends in map(set, re.findall(r"(\S+)<->(\S+)", cables))
            assert f"inet {host.ip}/" in typed(f"{host.name} ip address")
        for link in network.links:
            ends = {f"{link.a}-eth{link.a_port}", f"{link.b}-eth{link.b_port}"}
            assert ends in map(set, re.findall(r"(\S+)<->(\S+)", cables))
        assert network.host_named["web"].mac in typed("web ip link")

        machine.run("ovs-ofctl add-flow core priority=9,udp,tp_dst=9,actions=drop")
        before = state_of(machine, typed)
        end = machine.serve(f"sfclab serve protected.yaml {flags}")
        await_ping(machine, typed, "h1", "h2")
        machine.run("sfclab chain add c.yaml")
        await_ping(machine, typed, "h1", "web")
        said = machine.run(f"sfclab measure {flags} --link tc,delay=5ms", status=2)
        assert "the link core - leaf11x3 is not as the controller" in said
        assert "links lack the delay that the model has" in said
        assert state_of(machine, typed) != before
        end("KILL")
        assert eventually(lambda: state_of(machine, typed) == before, 30)
    assert "Traceback" not in machine.log()
