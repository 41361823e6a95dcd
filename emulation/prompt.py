"""Mininet's own prompt on a testbed."""

import inspect
import os
import shlex
import sys
from collections.abc import Callable

from mininet.cli import CLI
from mininet.log import lg, setLogLevel
from mininet.node import Node

from controller_app.functions.driver import INSIDE
from emulation.capture import Capture
from emulation.network import EmulatedNetwork
from emulation.switches.datapath import CapturePoint
from topologies.reading.errors import InputError, require_known

# Gives the id of the instance that is a chain's function, or raises `InputError`.
FindInstance = Callable[[str, str], str]


class _Prompt(CLI):
    def __init__(self, testbed: EmulatedNetwork, find_instance: FindInstance | None) -> None:
        self._testbed, self._find_instance = testbed, find_instance
        self._captures: dict[str, Capture] = {}
        super().__init__(testbed.mininet)

    @classmethod
    def initReadline(cls) -> None:
        """Line editing without Mininet's history file, which would be left in root's home."""
        import readline  # noqa: F401

    def do_pingall(self, line: str) -> None:
        """Ping between all hosts that have an address. Usage: pingall [seconds to wait]"""
        self._ping(self.mn.ping, self.mn.hosts, line.strip())

    def do_pingallfull(self, line: str) -> None:
        """As pingall, with each pair's round-trip time."""
        self._ping(self.mn.pingFull, self.mn.hosts, line.strip())

    def do_pingpair(self, line: str) -> None:
        """Ping between the first two hosts."""
        self._ping(self.mn.ping, self.mn.hosts[:2], line.strip())

    def do_pingpairfull(self, line: str) -> None:
        """As pingpair, with the round-trip time."""
        self._ping(self.mn.pingFull, self.mn.hosts[:2], line.strip())

    def do_iperf(self, line: str) -> None:
        """Usage: iperf [client server]"""
        # Mininet's own ends every iperf by name, and then waits for ever on iperf 2.1's output.
        self._iperf(line.split(), [], [])

    def do_iperfudp(self, line: str) -> None:
        """Usage: iperfudp [bandwidth [client server]]"""
        bandwidth, *names = line.split() or ["10M"]
        self._iperf(names, ["-u"], ["-b", bandwidth])

    def do_capture(self, line: str) -> None:
        """Write a port's frames, both ways, to a pcap file.
        Usage: capture FILE HOST
               capture FILE SWITCH SWITCH
               capture FILE CHAIN/FUNCTION [inside|outside]
               capture stop [FILE]"""
        try:
            file, *target = shlex.split(line) or [""]
            if file == "stop":
                for each in target or list(self._captures):
                    self._stop(require_known("capture", each, self._captures))
            elif len(target) not in (1, 2):
                print(inspect.getdoc(self.do_capture))
            elif any(os.path.abspath(each) == os.path.abspath(file) for each in self._captures):
                raise InputError(file, "is being written; `capture stop` ends that")
            else:
                self._captures[file] = self._testbed.capture(self._point(*target), file)
                print(f"Capturing to {file}, until `capture stop` or `exit`")
        except (InputError, ValueError) as error:
            print(f"error: {error}")

    def postloop(self) -> None:
        self.do_capture("stop")

    def _ping(self, ping: Callable[..., object], hosts: list[Node], wait_s: str) -> None:
        if self._testbed.network.unchained == "drop":
            print("The network has `unchained: drop`, so a ping needs a chain each way.")
            wait_s = wait_s or "1"  # ping's own 10 s, for most pairs, would take minutes
        if len(addressed := _addressed(hosts)) > 1:
            ping(addressed, wait_s)

    def _stop(self, file: str) -> None:
        capture = self._captures.pop(file)
        capture.stop()
        print(f"Wrote {capture.frames:,} frames to {file}")

    def _point(self, first: str, second: str | None = None) -> CapturePoint:
        testbed = self._testbed
        hosts = {name: name for name in testbed.hosts}
        hosts |= {host.name: name for name, host in testbed.hosts.items()}
        nodes = {node: node for node in testbed.switches}
        nodes |= {switch.name: node for node, switch in testbed.switches.items()}
        chain, slash, function = first.rpartition("/")
        if first in testbed.servers.namespaces:
            return testbed.at_function(first, second or INSIDE)
        if slash and first not in nodes | hosts:
            if self._find_instance is None:
                raise InputError(first, "give its instance's id, which `sfclab chain show` has")
            return testbed.at_function(self._find_instance(chain, function), second or INSIDE)
        if second is None:
            return testbed.at_host(hosts[require_known("host", first, hosts)])
        return testbed.at_link(*(nodes[require_known("switch", n, nodes)] for n in (first, second)))

    def _iperf(self, names: list[str], both: list[str], client_only: list[str]) -> None:
        hosts = {host.name: host for host in self.mn.hosts}
        names = names or [*list(hosts)[:1], *list(hosts)[-1:]]
        if len(names) != 2 or not set(names) <= set(hosts):
            print("give two hosts, such as: h1 h2")
            return
        client, server = (hosts[name] for name in names)
        if len(_addressed([client, server])) < 2:
            return
        with server.popen(["iperf", "-s", *both]) as listener:
            try:
                listener.stdout.readline()  # its banner: it is listening
                argv = ["timeout", "15", "iperf", "-c", server.IP(), "-t", "5", *both, *client_only]
                output, errors, _ = client.pexec(argv)
            finally:
                listener.kill()
        print(output + errors or "no answer from the server")

    def waitForNode(self, node: Node) -> None:
        """Mininet forwards its input to a running command, which would eat a piped script."""
        if self.isatty():
            super().waitForNode(node)
            return
        while node.waiting:
            print(node.monitor(), end="", flush=True)


def _addressed(hosts: list[Node]) -> list[Node]:
    """The others are named, as they are left out."""
    waiting = [host for host in hosts if not host.IP()]
    for host in waiting:
        print(f"{host.name} has no address yet; run a DHCP client on it")
    return [host for host in hosts if host not in waiting]


def run_prompt(testbed: EmulatedNetwork, find_instance: FindInstance | None) -> None:
    os.environ["OVS_RUNDIR"] = str(testbed.sandbox.folder)  # for `sh ovs-ofctl ...`
    setLogLevel("output")
    for handler in lg.handlers:
        handler.setStream(sys.stdout)
    _Prompt(testbed, find_instance)
