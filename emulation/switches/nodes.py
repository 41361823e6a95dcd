"""Mininet's hosts, switches and links, made to live in the sandbox."""

import os
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mininet.link import Intf, Link
from mininet.node import Host, Node, Switch

from controller_app.functions.linux.bridge import Bridge
from controller_app.functions.linux.namespaces import NO_IPV6, NO_PATH_CHECK, Namespace
from controller_app.functions.linux.sandbox import Sandbox
from emulation.switches.datapath import Datapath


class _SandboxedNode(Node):
    def __init__(self, name: str, sandbox: Sandbox, **params: Any) -> None:
        self.sandbox = sandbox
        super().__init__(name, **params | {"inNamespace": True})
        self.namespace = Namespace(f"/proc/{self.pid}/ns/net")
        self.namespace.set_sysctls(NO_IPV6 | NO_PATH_CHECK | {"ipv4/ip_forward": 0})
        # The shell has a mount namespace of its own. Let `ps` there agree with `kill`.
        self.cmd("mount -t proc proc /proc")

    def _popen(self, cmd: Sequence[str], **params: Any) -> "subprocess.Popen[Any]":
        # So that `ovs-ofctl dump-flows s1` finds this testbed's switch.
        params.setdefault("env", os.environ | {"OVS_RUNDIR": str(self.sandbox.folder)})
        return self.sandbox.popen(cmd, shielded=False, **params)

    def release(self) -> None:
        """Close what this process holds of the node, once the sandbox has ended its processes."""
        self.cleanup()
        self.namespace.close()


class SandboxedHost(_SandboxedNode, Host):
    entering: Sequence[str] = ()  # a command's prefix, for it to see the files as the shell does

    def own_resolver(self) -> None:
        """A DHCP client rewrites resolv.conf, which would otherwise be the machine's."""
        own = self.sandbox.folder / f"{self.name}.resolv.conf"
        own.touch()
        self.cmd(f"mount --bind {own} /etc/resolv.conf")
        self.entering = ("nsenter", f"--mount=/proc/{self.pid}/ns/mnt", "--wd=.")

    def IP(self, intf: Any = None) -> Any:
        """Mininet remembers the address that it gave, and a lease is none of those."""
        return self.intf(intf).updateIP() if self.params["ip"] is None else super().IP(intf)


class SandboxedSwitch(_SandboxedNode, Switch):
    """A bridge of Open vSwitch, on the testbed's datapath."""

    def __init__(
        self, name: str, sandbox: Sandbox, description: str, datapath: Datapath, **params: Any
    ) -> None:
        super().__init__(name, sandbox, **params)
        self.description, self.datapath = description, datapath
        self.controller = controller_socket(sandbox)
        # Where its cables end. On the trunk, a port is no interface.
        self.cable_namespace = None if datapath.on_trunk else self.namespace

    def vsctl(self, *arguments: str) -> str:
        database = f"unix:{self.datapath.database(self)}"
        return Bridge(self.name, database, self.sandbox.popen).vsctl(*arguments)

    def start(self, controllers: object = ()) -> None:
        """`batchStartup` starts all together."""

    @classmethod
    def batchStartup(cls, switches: Sequence["SandboxedSwitch"]) -> Sequence["SandboxedSwitch"]:
        switches[0].datapath.start(switches)
        return switches

    def connected(self) -> bool:
        return "true" in self.vsctl("--if-exists", "get", "Controller", self.name, "is_connected")

    def dpctl(self, command: str, *arguments: str) -> str:
        return str(self.cmd("ovs-ofctl -O OpenFlow13", command, self.name, *arguments))

    def cabled_ports(self) -> dict[str, int]:
        return {interface.name: number for interface, number in self.ports.items()}


def controller_socket(sandbox: Sandbox) -> Path:
    """Where switches reach the controller. A file is visible from every network namespace."""
    return sandbox.folder / "controller.sock"


class _PatchPort(Intf):
    """A switch's port on the trunk. It is no device, so Mininet's commands go to the datapath."""

    def config(self, **unused: Any) -> dict[str, Any]:
        return {}

    def ifconfig(self, *arguments: str) -> str:
        if arguments in (("up",), ("down",)):
            self.node.datapath.set_ports([(self.node, self.name)], up=arguments == ("up",))
            return ""
        if arguments:
            return f"{self.name} can only go up or down; --datapath userspace makes it a device"
        is_up = self.name in self.node.vsctl("list-ports", self.node.name).split()
        return f"{self.name}: patch port, {'UP' if is_up else 'DOWN'}"

    def status(self) -> str:
        return "OK"

    def delete(self) -> None:
        self.ifconfig("down")
        self.node.delIntf(self)
        self.link = None


class CableLink(Link):
    """A link whose two interfaces are made by `plug(name1, name2)`, in place of a veth pair."""

    def __init__(self, *nodes: Node, plug: Callable[[str, str], None], **params: Any) -> None:
        self._plug = plug
        for side, node in enumerate(nodes[:2], start=1):
            if isinstance(node, SandboxedSwitch) and node.datapath.on_trunk:
                params[f"cls{side}"] = _PatchPort
        super().__init__(*nodes, **params)

    def makeIntfPair(self, name1: str, name2: str, *unused: Any, **also_unused: Any) -> None:
        self._plug(name1, name2)
