"""A lab's ordinary hosts on real switches: leases, gateways, further addresses and moved cables."""

import contextlib
import os
import signal
import socket
import subprocess
import sys

import pytest

from scripts.benchmarks.lab.network import lab_network, wait_until
from scripts.benchmarks.lab.ring import ring
from scripts.benchmarks.lab.site import Site
from sfclab import load_scenario
from tests.e2e.test_gateway import asked, ip, opened, request
from tests.samples import ROOT

pytestmark = pytest.mark.testbed

FAR, FAR6, DENIED = "198.51.100.2", "2001:db8:9::2", 5001
# In place of Debian's, which would write the machine's /etc/resolv.conf.
LEASE_SCRIPT = """#!/bin/sh
case $1 in
  deconfig) ip -4 address flush dev eth0 ;;
  bound) ip address add $ip/$mask dev eth0 ;;
esac
echo "event $1 $ip"
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """h2 serves DHCP to `client`, h3 is the gateway, and the controller is not told of `guest`."""
    document, folder = ring(), tmp_path_factory.mktemp("hosts")
    h1, h2, h3, h4 = hosts = document["network"]["hosts"]
    for number, host in enumerate(hosts, start=1):
        host["ip6"] = f"fd00:7::{number}"
    h2["dhcp_server"], h3["routes"], h4["ip"] = True, ["0.0.0.0/0", "::/0"], [h4["ip"], "10.8.0.4"]
    del h1["mac"], h3["mac"]
    hosts.append({"name": "client", "node": "s4", "port": 5})
    hosts.append({"name": "guest", "node": "s3", "port": 5, "ip": "10.7.0.200"})
    with lab_network(load_scenario(document).network, folder) as built:
        hosts.pop()
        site = Site(built, document, os.environ | {"PYTHONPATH": str(ROOT)}, keeps_state=True)
        site.wait_until_whole()
        yield site


@pytest.fixture
def site(lab):
    yield lab
    for name in lab.chains():
        lab.remove(name)
    lab.wait_until_whole()
    assert "Traceback" not in lab.log()


@contextlib.contextmanager
def running(site, host, *argv):
    process = site.lab.start(argv[0], argv, inside=site.lab.host_namespaces[host])
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def reaches(site, host, address, server):
    return wait_until(lambda: asked(site, host, address, server), f"{host} to reach {address}", 30)


def lease(site):
    return next(host["ip"] for host in site.network()["hosts"] if host["name"] == "client")


def strays(site):
    found = site.call("GET", "/v1/discovery")["strays"]
    return {(each["node"], each["port"], each["address"], each["moved"]) for each in found}


def frames(capture):
    capture.setblocking(False)
    with contextlib.suppress(BlockingIOError):
        while True:
            yield capture.recv(2000)


def test_dnsmasq_gives_a_lease_and_a_chain_then_guards_its_host(site):
    config = {"deny": [{"protocol": "udp", "dst_port": DENIED}]}
    site.add(request("in", "h1", "client", [{"type": "firewall", "config": config}]))
    site.add(request("server", "*", "h2", ["monitor"]))
    script = site.lab.folder / "lease.sh"
    script.write_text(LEASE_SCRIPT)
    script.chmod(0o755)
    ip(site, "h2", "address add 10.7.0.2/24 dev eth0", "address del 10.7.0.2/32 dev eth0")
    with site.lab.host_namespaces["h4"].entered():
        bystander = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0800))
    serving = "--dhcp-range=10.7.0.50,10.7.0.99,12h", f"--dhcp-leasefile={site.lab.folder}/leases"
    with (
        bystander,
        running(site, "h2", "dnsmasq", "--keep-in-foreground", *serving),
        running(site, "client", "udhcpc", "-f", "-i", "eth0", "-s", str(script)) as udhcpc,
        opened(site, "client", socket.SOCK_DGRAM, port=5000) as allowed,
        opened(site, "client", socket.SOCK_DGRAM, port=DENIED) as denied,
    ):
        wait_until(lambda: "event bound" in site.log("udhcpc"), "a lease")
        address = lease(site)
        assert f"event bound {address}\n" in site.log("udhcpc")
        assert list(frames(bystander)) == []
        assert reaches(site, "h1", address, allowed) == ("10.7.0.1", b"yes")
        assert reaches(site, "h4", address, denied)
        assert asked(site, "h1", address, denied) is None

        site.kill_controller()
        site.start_controller()
        site.wait_until_whole()
        assert lease(site) == address
        udhcpc.send_signal(signal.SIGUSR1)
        wait_until(lambda: f"event renew {address}" in site.log("udhcpc"), "a renewal")
        assert "sending renew to server 10.7.0.2" in site.log("udhcpc")
        assert reaches(site, "h1", address, allowed)

        udhcpc.send_signal(signal.SIGUSR2)
        wait_until(lambda: lease(site) is None, "the release")


def test_prefixes_behind_a_gateway_and_second_addresses_are_reached_without_a_chain(site):
    ip(site, "h3", "link set lo up", *(f"address add {each} dev lo" for each in (FAR, FAR6)))
    ip(site, "h1", "route add ::/0 dev eth0")
    ip(site, "h4", "route add 198.51.100.0/24 via 10.7.0.3 dev eth0 onlink")
    for host, address, family in (
        ("h3", FAR, socket.AF_INET),
        ("h3", FAR6, socket.AF_INET6),
        ("h4", "10.8.0.4", socket.AF_INET),
    ):
        with opened(site, host, socket.SOCK_DGRAM, family, port=4000) as server:
            assert reaches(site, "h1", address, server)
            assert address != FAR or reaches(site, "h4", address, server)

    site.add(request("out", "h1", "h3", ["nat"], match={"dst": "0.0.0.0/0"}))
    with opened(site, "h4", socket.SOCK_DGRAM, port=4000) as server:
        assert reaches(site, "h1", "10.7.0.4", server) == ("10.7.0.1", b"yes")
    assert strays(site) == set()


def test_an_unlisted_host_and_unlisted_addresses_are_reported_until_they_go(site):
    extra = "10.7.0.44/32 dev eth0", "fd00:7::44/128 dev eth0 nodad"
    ip(site, "h4", *(f"address add {each}" for each in extra))
    expected = {("s3", 5, "10.7.0.200", None)}
    expected |= {("s4", 1, address, None) for address in ("10.7.0.44", "fd00:7::44")}

    def are_found():
        for host, address in (("guest", "10.7.0.1"), ("h1", "10.7.0.44"), ("h1", "fd00:7::44")):
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            ip(site, host, "neighbour flush all", f"neighbour flush to {address}")
            with opened(site, host, socket.SOCK_DGRAM, family) as sender:
                sender.sendto(b"?", (address, 9))
        return strays(site) == expected

    wait_until(are_found, "the strays")
    with site.lab.namespace.entered():
        argv = [sys.executable, "-m", "sfclab", "discover", "--api", "127.0.0.1:8080"]
        done = subprocess.run(argv, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert "unlisted host: 10.7.0.200" in done.stdout
    ip(site, "h4", *(f"address del {each}" for each in extra))
    ip(site, "guest", "address flush dev eth0")
    wait_until(lambda: not strays(site), "the reports to clear")


def test_hosts_that_swap_cables_are_reported_and_their_chain_is_warned(site):
    def plug(at_s1, at_s4):
        site.lab.vsctl(f"-- del-port {at_s1} -- del-port {at_s4}")
        site.lab.vsctl(
            " ".join(
                f"-- add-port {bridge} {cable} -- set Interface {cable} ofport_request=1"
                for bridge, cable in (("s1", at_s1), ("s4", at_s4))
            )
        )

    site.add(request("web", "h1", "h2", ["firewall"]))
    plug("s4-1", "s1-1")
    moved = {("s1", 1, "10.7.0.4", "h4"), ("s4", 1, "10.7.0.1", "h1")}
    wait_until(lambda: strays(site) >= moved, "both hosts to be found")
    assert any("host h1 has moved" in text for text in site.chains()["web"]["warnings"])
    plug("s1-1", "s4-1")
    wait_until(lambda: not site.chains()["web"]["warnings"], "the warnings to clear")
