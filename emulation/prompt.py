"""Mininet's own prompt on a testbed."""

import os
import sys

from mininet.cli import CLI
from mininet.log import lg, setLogLevel
from mininet.node import Node

from emulation.testbed import Testbed


class _Prompt(CLI):
    @classmethod
    def initReadline(cls) -> None:
        """Line editing without Mininet's history file, which would be left in root's home."""
        import readline  # noqa: F401

    def do_iperf(self, line: str) -> None:
        """Usage: iperf [client server]"""
        # Mininet's own ends every iperf by name, and then waits for ever on iperf 2.1's output.
        self._iperf(line.split(), [], [])

    def do_iperfudp(self, line: str) -> None:
        """Usage: iperfudp [bandwidth [client server]]"""
        bandwidth, *names = line.split() or ["10M"]
        self._iperf(names, ["-u"], ["-b", bandwidth])

    def _iperf(self, names: list[str], both: list[str], client_only: list[str]) -> None:
        hosts = {host.name: host for host in self.mn.hosts}
        names = names or [*list(hosts)[:1], *list(hosts)[-1:]]
        if len(names) != 2 or not set(names) <= set(hosts):
            print("give two hosts, such as: h1 h2")
            return
        client, server = (hosts[name] for name in names)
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


def run_prompt(testbed: Testbed) -> None:
    os.environ["OVS_RUNDIR"] = str(testbed.sandbox.folder)  # for `sh ovs-ofctl ...`
    setLogLevel("output")
    for handler in lg.handlers:
        handler.setStream(sys.stdout)
    _Prompt(testbed.mininet)
