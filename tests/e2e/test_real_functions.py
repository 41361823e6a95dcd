"""Routers, proxies, a load balancer and a tap on Open vSwitch, as docs/functions.md has them."""

import os
import re
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

from emulation.machine import BackEnds
from sfclab import load_scenario
from sfclab.client import ApiError
from sfclab.controlled_network import ControllerSettings, open_controlled_network
from tests.e2e.test_lab import in_the_lab
from tests.e2e.traffic import descendants, eventually, open_socket, pings, tcp_echo, udp_delivered
from tests.samples import blocks, chain, on, ring, sfclab, write

pytestmark = pytest.mark.testbed

BALANCED, _, *EXAMPLES = blocks("docs/functions.md", "yaml")
VIRTUAL = "10.0.0.100"
HOSTS = [
    {"name": name, "node": node, "ip": f"10.0.0.{number}", "ip6": f"fd00::{number}"}
    for number, (name, node) in enumerate((("client", "A"), ("web1", "C"), ("web2", "C")), start=1)
]
DNAT = """table ip balance {
  chain pre {
    type nat hook prerouting priority -100;
    ip daddr ${SFCLAB_VIRTUAL_ADDRESS} meta l4proto tcp dnat to numgen inc mod 2 map {
      0 : 10.0.0.2, 1 : 10.0.0.3 } : ${SFCLAB_PORT}
  }
}"""
OWN_TYPES = {
    "dnat": {
        "command": ["nft", "-f", "rules.nft"],
        "mode": "routed",
        "translates_destination": True,
        "files": {"rules.nft": DNAT},
    },
    "echo": {
        "command": ["socat", "UDP4-RECVFROM:7,fork", "PIPE"],
        "mode": "routed",
        "translates_destination": True,
        "translates_source": True,
    },
    "rotating": {
        "command": [
            "tcpdump",
            "-i",
            "inside",
            "--immediate-mode",
            "-U",
            "-G",
            "1",
            "-w",
            "%s.pcap",
        ],
        "mode": "tap",
        "ready": "listening on",
    },
    "fragile": {
        "command": ["sh", "-c", "test ! -e broken && echo up && exec sleep 600"],
        "mode": "tap",
        "ready": "up",
    },
    "chatty": {
        "command": ["sh", "-c", r"seq 400000; printf 'a\033[2J\377\n'; echo up; exec sleep 600"],
        "ready": "up",
    },
    "doomed": {"command": ["sh", "-c", "echo first; seq 1000; echo no licence >&2; exit 3"]},
    "released": {"command": ["sh", "-c", "SFCLAB_INSIDE=x; echo {a} ${SFCLAB_INSIDE} $(pwd)"]},
}


class Page(BaseHTTPRequestHandler):
    """Says which back end it is, and whom it sees."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        text = f"{self.server.server_address[0]} {self.client_address[0]}\n".encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(text), text))

    def log_message(self, *_):
        pass


class Site:
    def __init__(self, lab, folder):
        self.testbed, self.client, self.folder = lab.testbed, lab.client, folder

    def add(self, *kinds, **keys):
        functions = [on("B", kind) for kind in kinds]
        return self.client.add(chain(functions=functions, **{"symmetric": True} | keys))

    def balance(self, kind):
        request = yaml.safe_load(BALANCED)
        request["functions"][0] |= on("B", kind)
        return self.client.add(request)["instances"][0]

    def connect(self, address=(VIRTUAL, 80), port=0):
        opened = open_socket(self.testbed, "client", socket.SOCK_STREAM, port)
        opened.connect(address)
        return opened

    def fetch(self, address=(VIRTUAL, 80), port=0):
        with self.connect(address, port) as connection:
            return get(connection)

    def function(self, *arguments):
        api = {"SFCLAB_API": self.client.url, "SFCLAB_TOKEN": self.client._token}
        return sfclab("function", *arguments, env=os.environ | api)

    def logs(self, name, lines=100):
        return "\n".join(self.client.logs("web", name, lines)["lines"])

    def warnings(self):
        return self.client.chains()[0]["warnings"]

    def namespace(self, instance):
        return self.testbed.servers.namespaces.get(instance["id"])

    def inside(self, instance, script):
        with self.namespace(instance).entered():
            subprocess.run(["sh", "-ec", script], check=True)

    def hops(self, *arguments):
        argv = ["traceroute", "-n", "-q", "1", "-N", "1", "-w", "10,0,0", "-m", "6", *arguments]
        printed = self.testbed.hosts["client"].pexec(argv)[0]
        return [line.split()[1] for line in printed.splitlines()[1:]]


def get(connection):
    connection.sendall(b"GET /page HTTP/1.1\r\nHost: web\r\n\r\n")
    with connection.makefile("rb") as lines:
        assert b"200" in lines.readline()
        while lines.readline().strip():
            pass
        return tuple(lines.readline().decode().split())


def kill(start_of_command):
    (pid,) = (pid for pid, text in descendants().items() if text.startswith(start_of_command))
    os.kill(pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def running_site(tmp_path_factory):
    folder, types = tmp_path_factory.mktemp("site"), dict(OWN_TYPES)
    for text in EXAMPLES:
        assert len(text.splitlines()) <= 12
        types |= yaml.safe_load(text)["function_types"]
    settings = ControllerSettings(config=write(folder / "types.json", {"function_types": types}))
    scenario, back_ends = load_scenario(ring(hosts=HOSTS)), BackEnds(datapath="userspace")
    with open_controlled_network(scenario, settings, None, back_ends) as lab, ExitStack() as held:
        for host in HOSTS[1:]:
            with lab.testbed.hosts[host["name"]].namespace.entered():
                server = ThreadingHTTPServer((host["ip"], 8080), Page, bind_and_activate=False)
            held.enter_context(server).socket.bind(server.server_address)  # with no DNS look-up
            server.server_activate()
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            held.callback(server.shutdown)
        yield Site(lab, folder)


@pytest.fixture
def site(running_site):
    yield running_site
    running_site.client.apply([], prune=True)


def test_a_command_that_only_loads_rules_routes_and_can_reload_them(site):
    (router,) = site.add("router")["instances"]
    data = os.urandom(200_000)
    assert tcp_echo(site.testbed, "client", "web1", 7000, data) == (data, "10.0.0.1")
    with (
        open_socket(site.testbed, "web1", socket.SOCK_STREAM, 23) as telnet,
        open_socket(site.testbed, "client", socket.SOCK_STREAM) as asking,
    ):
        telnet.listen()
        with pytest.raises(ConnectionRefusedError):
            asking.connect(("10.0.0.2", 23))

    first = site.namespace(router)
    done = site.function("exec", "web", "router", "--", "sh", "-c", 'nft -f "$SFCLAB_FOLDER"/*.nft')
    assert (done.returncode, done.stderr) == (0, "")
    assert eventually(lambda: pings(site.testbed, "client", "web1", wait_s=1))
    assert site.namespace(router) is first
    site.inside(router, "nft flush ruleset")
    assert eventually(lambda: "failed: its nftables rules were flushed" in site.logs("router"))


def test_routers_show_in_a_traceroute_and_pass_fragments_and_say_what_is_too_big(site):
    site.add("firewall", "router")
    assert site.hops("10.0.0.2") == ["192.0.0.8", "192.0.0.8", "10.0.0.2"]
    assert site.hops("fd00::2") == ["fd5f:c0::1", "fd5f:c0::1", "fd00::2"]
    site.client.remove("web")

    instances = site.add("firewall", "nat", "router")["instances"]
    assert site.hops("10.0.0.2") == ["192.0.0.8"] * 3 + ["10.0.0.2"]
    large = [os.urandom(4000)]
    assert udp_delivered(site.testbed, "client", "web1", 7001, large, due=1) == large
    # The first is narrow for replies, and the last for requests. Neither end knows.
    for instance, table, port in ((instances[0], 2, "inside"), (instances[2], 1, "outside")):
        route = f"default via 169.254.0.1 dev {port} onlink table {table} mtu {1100 + 100 * table}"
        site.inside(instance, f"ip route replace {route}")
    data = os.urandom(100_000)
    assert tcp_echo(site.testbed, "client", "web2", 7002, data)[0] == data
    assert "mtu 1200" in site.testbed.hosts["client"].pexec("ip route get 10.0.0.3")[0]


def test_routers_send_nothing_of_their_own_into_an_idle_chain(site):
    site.add("firewall", "router", match={"protocol": "udp", "dst_port": 9})
    for instance in site.client.show("web")["instances"]:
        assert instance["counters"]["packets_out"] == 0
        assert instance["counters"]["reverse_packets_out"] == 0


@pytest.mark.parametrize("kind", ["load-balancer", "dnat", "haproxy", "nginx"])
def test_both_back_ends_serve(site, kind):
    instance = site.balance(kind)
    peer = instance["source_address"] or "10.0.0.1"
    assert {site.fetch() for _ in range(24)} == {("10.0.0.2", peer), ("10.0.0.3", peer)}
    assert site.fetch(("10.0.0.3", 8080)) == ("10.0.0.3", "10.0.0.1")
    assert site.warnings() == []
    said = {"haproxy": "Connect from 10.0.0.1", "nginx": '"GET /page HTTP/1.1" 200'}
    assert eventually(lambda: said.get(kind, "starting") in site.logs(kind))


def test_a_server_that_is_bound_to_no_address_answers_from_the_virtual_one(site):
    function = on("B", "echo", config={"virtual_address": VIRTUAL})
    site.client.add(chain(functions=[function], symmetric=True))
    with open_socket(site.testbed, "client", socket.SOCK_DGRAM) as asking:
        asking.sendto(b"hello", (VIRTUAL, 7))
        assert asking.recvfrom(100) == (b"hello", (VIRTUAL, 7))


def test_the_load_balancer_counts_and_keeps_connections_through_a_restart(site):
    instance = site.balance("load-balancer")
    with ExitStack() as held:
        connections = [held.enter_context(site.connect(port=port)) for port in range(5000, 5008)]
        served = [get(each)[0] for each in connections]
        counters = site.client.show("web")["instances"][0]["counters"]
        assert counters["connections"] == 8
        for backend in ("10.0.0.2", "10.0.0.3"):
            assert counters[f"connections_{backend}"] == served.count(backend) > 0
        first = site.namespace(instance)
        site.inside(instance, "nft flush chain ip sfclab translate")
        assert eventually(lambda: site.namespace(instance) not in (first, None))
        assert eventually(lambda: "failed: its nftables" in site.logs("load-balancer"))
        assert [get(each)[0] for each in connections] == served


def test_tcpdump_captures_both_directions_and_its_file_is_kept(site):
    def captured():
        argv = ["tcpdump", "-n", "-r", folder / "files" / "capture.pcap"]
        printed = subprocess.run(argv, capture_output=True, text=True).stdout
        return re.findall("echo (request|reply)", printed)

    key = site.add("tcpdump", match={"protocol": "icmp"})["instances"][0]["id"]
    folder = site.folder / "captures" / f"web-tcpdump-{key}"
    assert pings(site.testbed, "client", "web1")
    assert eventually(lambda: captured() == ["request", "reply"]), captured()
    assert site.client.logs("web", "tcpdump")["folder"] == str(folder / "files")
    site.client.remove("web")
    assert captured() == ["request", "reply"]
    assert "2 packets captured" in (folder / "output.log").read_text()
    assert "2 packets captured" in site.logs("tcpdump")


def test_a_tap_writes_to_its_folder_without_privileges_and_gets_no_warning(site):
    site.add("rotating")
    folder = Path(site.client.logs("web", "rotating")["folder"])
    assert site.testbed.hosts["client"].pexec("ping -c 16 -i 0.25 10.0.0.2")[2] == 0
    assert len(list(folder.glob("*.pcap"))) > 1
    assert (site.warnings(), site.logs("rotating").count("starting")) == ([], 1)
    site.client.remove("web")
    assert not folder.exists()


def test_a_tap_that_dies_and_cannot_restart_leaves_the_chain_alone(site):
    def warns(words):
        assert pings(site.testbed, "client", "web1")
        (row,) = site.client.chains()
        assert row["state"] == "active"
        return words in "".join(row["warnings"])

    site.add("fragile", "monitor")
    broken = Path(site.client.logs("web", "fragile")["folder"], "broken")
    broken.touch()
    kill("sleep 600")
    assert eventually(lambda: warns("fragile on B is not running")), site.warnings()
    assert eventually(lambda: warns("ended with status 1"))
    broken.unlink()
    assert eventually(lambda: warns("was restarted"))
    notes = re.findall(r"\] (\w+ \w*|failed: .*)", site.logs("fragile"))
    assert notes[1] == "failed: it ended with status 137"
    assert "did not" in notes


def test_output_is_bounded_and_cannot_command_a_terminal(site):
    site.add("chatty")
    done = site.function("logs", "web", "chatty", "-n", "3")
    assert done.stdout == "400000\na\\x1b[2J\ufffd\nup\n"
    answer = site.client.logs("web", "chatty", 10_000)
    assert answer["lines"][:-2] == [str(number) for number in range(390_003, 400_001)]
    logs = Path(answer["folder"]).parent.glob("output.log*")
    assert 2**18 <= sum(log.stat().st_size for log in logs) <= 10 * 2**16


def test_output_outlasts_a_request_that_was_rolled_back(site):
    with pytest.raises(ApiError, match="status 3"):
        site.add("doomed")
    lines = site.client.logs("web", "doomed", 2000)["lines"]
    assert (lines[1], lines[-2]) == ("first", "no licence")
    assert lines[-1].endswith("did not start: it ended with status 3")


def test_a_released_command_keeps_its_braces_and_its_working_directory(site):
    site.add("released")
    assert site.logs("released", 1) == f"{{a}} x {Path.cwd()}"


def test_logs_and_exec_reach_a_lab_s_agent(tmp_path):
    types = {"greeter": {"command": ["echo", "${SFCLAB_FOLDER}"], "mode": "routed"}}
    write(tmp_path / "types.json", {"function_types": types})
    lab = yaml.safe_load(blocks("docs/lab.md", "yaml")[0])
    write(tmp_path / "lab.json", lab)
    ends = {"source": "sa1", "destination": "sa3", "symmetric": True}
    write(tmp_path / "web.json", chain(functions=[on("sa2", "greeter")], **ends))
    script = """
for bridge in s1 s2 s3; do ovs-vsctl set-controller $bridge tcp:127.0.0.1:6653; done
sfclab agent --bridge s2 --listen :6682 --config types.json &
until socat -u /dev/null TCP:127.0.0.1:6682; do sleep 0.2; done
sfclab serve lab.json --no-chains --config types.json &
until sfclab discover --api :8080 > /dev/null 2>&1; do sleep 0.5; done
sfclab chain add web.json
ip netns exec h1 ping -c 1 -W 10 10.7.0.2
sfclab function logs web greeter
sfclab function exec web greeter -- sh -c 'ip -brief address; exit 7' || echo "status $?"
"""
    printed = in_the_lab(tmp_path, script)
    assert "ttl=63" in printed
    assert re.search(r"^/run/sfclab-.*-greeter/files$", printed, re.MULTILINE)
    assert re.search("^inside.* 192.0.0.8/32.*status 7$", printed, re.MULTILINE | re.DOTALL)
