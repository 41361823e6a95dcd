"""A lab with a gateway and a guarded server, on switches that sfclab did not build."""

import contextlib
import json
import re
import socket
import threading

import pytest

from controller_app.functions.linux.bridge import finish_checksums
from controller_app.functions.linux.namespaces import Namespace
from scripts.benchmarks.lab.network import wait_until
from scripts.benchmarks.lab.ring import ring
from scripts.benchmarks.lab.site import open_site
from tests.samples import ROOT

pytestmark = pytest.mark.testbed

FAR, FAR_MTU = "198.51.100.2", 1300
UPLOAD, ANSWER = bytes(range(256)) * 400, bytes(3088)


def lab_file(**keys):
    """The ring, with h3 as its gateway, and h5 beside h2."""
    document = ring()
    hosts = document["network"]["hosts"]
    hosts.append({"name": "h5", "node": "s2", "port": 5, "ip": "10.7.0.5"})
    for number, host in enumerate(hosts, start=1):
        host["ip6"] = f"fd00:7::{number}"
    hosts[2]["routes"] = ["0.0.0.0/0"]
    document["network"] |= keys
    return document


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Nothing passes but by a chain. Only the gateway knows that its far link is narrow."""
    with (
        open_site(lab_file(unchained="drop"), tmp_path_factory.mktemp("gateway")) as site,
        contextlib.closing(Namespace.new_network()) as far,
    ):
        gateway = site.lab.host_namespaces["h3"]
        site.lab.host_namespaces["far"] = far
        cable = f"link add far mtu {FAR_MTU} type veth peer name eth0 mtu 1500 netns {far.path}"
        ip(site, "h3", cable, "address add 198.51.100.1/24 dev far", "link set far up")
        ip(site, "far", f"address add {FAR}/24 dev eth0", "link set eth0 up")
        ip(site, "far", "route add default via 198.51.100.1")
        with far.entered():
            finish_checksums("eth0")
        gateway.set_sysctls({"ipv4/ip_forward": 1})
        for each in (gateway, far):  # the tests make the same errors come again and again
            each.set_sysctls({"ipv4/icmp_ratelimit": 0})
        yield site


@pytest.fixture
def site(lab):
    yield lab
    for name in lab.chains():
        lab.remove(name)
    assert "Traceback" not in lab.log()


def ip(site, host, *lines):
    script = "\n".join([*lines, ""])
    return site.lab.run("ip", "-batch", "-", script=script, inside=site.lab.host_namespaces[host])


def opened(site, host, kind, family=socket.AF_INET, port=None):
    with site.lab.host_namespaces[host].entered():
        made = socket.socket(family, kind)
    made.settimeout(20)
    if port is not None:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        made.bind(("", port))
    return made


def request(name, source, destination, functions, **keys):
    ends = {"source": source, "destination": destination, "bandwidth_mbps": 10}
    return {"name": name, **ends, "functions": functions, "symmetric": True, **keys}


def asked(site, host, address, server, answer=b"yes"):
    """Who the server saw and what came back, or None if a datagram was lost either way."""
    with opened(site, host, socket.SOCK_DGRAM, server.family) as client:
        for each in (client, server):
            each.settimeout(1)
        client.sendto(host.encode(), (address, server.getsockname()[1]))
        with contextlib.suppress(TimeoutError):
            while (question := server.recvfrom(100))[0] != host.encode():
                continue
            server.sendto(answer, question[1])
            return question[1][0], client.recv(65535)
    return None


@pytest.mark.parametrize(
    "match",
    [{"protocol": "tcp", "dst_port": 80}, {"dst": "198.51.100.0/24"}],
    ids=["port", "prefix"],
)
def test_an_upload_through_a_nat_finds_the_path_s_mtu(site, match):
    ip(site, "h1", "route flush cache")
    row = site.add(request("out", "h1", "h3", ["firewall", "nat"], match=match))
    with (
        opened(site, "far", socket.SOCK_STREAM, port=80) as listener,
        opened(site, "h1", socket.SOCK_STREAM) as client,
    ):
        listener.listen()
        client.connect((FAR, 80))
        assert client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > FAR_MTU
        sending = threading.Thread(target=client.sendall, args=[UPLOAD])
        sending.start()
        connection, (peer, _) = listener.accept()
        with connection, connection.makefile("rb") as stream:
            connection.settimeout(20)
            assert stream.read(len(UPLOAD)) == UPLOAD
        sending.join()
    assert peer == row["instances"][1]["source_address"]
    assert f"mtu {FAR_MTU}" in ip(site, "h1", f"route get {FAR}")


@pytest.mark.parametrize("symmetric", [True, False])
def test_traceroute_shows_the_functions_the_gateway_and_the_far_host(site, symmetric):
    match = {"protocol": "udp", "dst_port": "33434-33460"}
    site.add(request("out", "h1", "h3", ["firewall", "nat"], match=match, symmetric=symmetric))

    def hops():
        command = "traceroute", "-n", "-q", "1", "-m", "6", "-w", "2,0,0", FAR
        printed = site.lab.run(*command, inside=site.lab.host_namespaces["h1"])
        return re.findall(r"^ *\d+ +(\S+)", printed, re.MULTILINE)

    expected = ["192.0.0.8", "192.0.0.8", "10.7.0.3", FAR]
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: hops() == expected, "every hop", 10)
    assert hops() == expected


@pytest.mark.parametrize(
    ("family", "address"), [(socket.AF_INET, "10.7.0.2"), (socket.AF_INET6, "fd00:7::2")]
)
def test_the_documented_dns_chain_carries_a_fragmented_answer(site, family, address):
    example = re.search(r"-d '(\{.*?\})'\n", (ROOT / "docs/controller.md").read_text(), re.DOTALL)
    site.add(json.loads(example[1]) | {"source": "s1", "destination": "s2"})
    with opened(site, "h2", socket.SOCK_DGRAM, family, 53) as server:
        _, answer = wait_until(lambda: asked(site, "h1", address, server, ANSWER), "an answer", 20)
    assert answer == ANSWER
    for instance in site.call("GET", "/v1/chains/dns")["instances"]:
        assert instance["counters"]["reverse_bytes_in"] > len(ANSWER)


def test_a_server_is_guarded_from_three_sources_and_a_fourth_is_shut_out(site):
    firewall = {"type": "firewall", "config": {"deny": [{"protocol": "udp", "dst_port": 23}]}}
    sources = {"h1": "10.7.0.1", "h5": "10.7.0.5", "far": FAR}
    site.add(request("guard", ["h1", "h3", "h5"], "h2", [firewall, "monitor"]))
    with (
        opened(site, "h2", socket.SOCK_DGRAM, port=7) as allowed,
        opened(site, "h2", socket.SOCK_DGRAM, port=23) as denied,
    ):

        def all_are_served():
            return all(
                asked(site, h, "10.7.0.2", allowed) == (a, b"yes") for h, a in sources.items()
            )

        wait_until(all_are_served, "every source", 20)
        assert [asked(site, host, "10.7.0.2", denied) for host in sources] == [None] * 3
        assert asked(site, "h4", "10.7.0.2", allowed) is None
        assert "02:00:00:00:00:02" in ip(site, "h4", "neighbour show 10.7.0.2")
        before = site.call("GET", "/v1/chains/guard")["instances"]
        assert before[0]["counters"]["dropped"] == 3

        site.lab.run("ip", "link", "set", site.lab.interface("s2", "s3"), "down")
        try:
            wait_until(lambda: site.link("s2", "s3")["state"] != "up", "the cut to be seen")
            wait_until(all_are_served, "every source after the cut", 20)
        finally:
            site.lab.run("ip", "link", "set", site.lab.interface("s2", "s3"), "up")
        site.wait_until_whole()
    assert [each["id"] for each in site.chains()["guard"]["instances"]] == [
        each["id"] for each in before
    ]
