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
