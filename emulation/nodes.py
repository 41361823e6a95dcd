"""Mininet's hosts, switches and links, made to live in the sandbox."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mininet.link import Link
from mininet.node import Host, Node, Switch

from controller_app.functions.bridge import Bridge
from controller_app.functions.namespaces import NO_IPV6, NO_PATH_CHECK, Namespace, run_command
from controller_app.functions.sandbox import Sandbox
from emulation.machine import BackEnds, MachineError

_START_TIMEOUT_S = 50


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
    pass


class SandboxedSwitch(_SandboxedNode, Switch):
    """One Open vSwitch, with its own daemon and database.

    One daemon for all bridges would poll every port for every packet, which adds up to a
    millisecond at each switch of a 22-node network.
    """

    def __init__(
        self, name: str, sandbox: Sandbox, description: str, back_ends: BackEnds, **params: Any
    ) -> None:
        super().__init__(name, sandbox, **params)
        self._description, self._back_ends = description, back_ends
        self._database = sandbox.folder / f"{name}.db.sock"
        self._daemons: list[subprocess.Popen[Any]] = []
        self.bridge = Bridge(name, f"unix:{self._database}", sandbox.popen)

    def vsctl(self, *arguments: str) -> str:
        return self.bridge.vsctl(*arguments)

    def start(self, controllers: object = ()) -> None:
        """Start the database. `batchStartup` does the rest, for all switches side by side."""
        folder = self.sandbox.folder
        empty, file = folder / "empty.db", folder / f"{self.name}.db"
        if not empty.exists():
            run_command(self.sandbox.popen, ["ovsdb-tool", "create", str(empty)])
        shutil.copy(empty, file)
        self._start_daemon("ovsdb-server", file, f"--remote=punix:{self._database}")

    @classmethod
    def batchStartup(cls, switches: Sequence["SandboxedSwitch"]) -> Sequence["SandboxedSwitch"]:
        for switch in switches:
            switch._await(switch._database.exists)
            switch._configure()
            switch._start_daemon("ovs-vswitchd", f"unix:{switch._database}")
        for switch in switches:
            switch._await((switch.sandbox.folder / f"{switch.name}.mgmt").exists)
            switch.vsctl("wait-until", "Interface", switch.name, "ofport!=[]")
            switch.bridge.check_ports(switch._cabled_ports())
        return switches

    def kill(self) -> None:
        for daemon in self._daemons:
            daemon.kill()

    def connected(self) -> bool:
        return "true" in self.vsctl("--bare", "--columns=is_connected", "list", "Controller")

    def dpctl(self, command: str, *arguments: str) -> str:
        return str(self.cmd("ovs-ofctl -O OpenFlow13", command, self.name, *arguments))

    def _configure(self) -> None:
        in_kernel = self._back_ends.datapath == "kernel"
        self.vsctl(
            *("--no-wait", "init"),
            *("--", "set", "Open_vSwitch", "."),
            # Without a flow cache, a rule applies as soon as its barrier is answered, and not when
            # the cache is next revalidated. The kernel's datapath is nothing but that cache.
            *([] if in_kernel else ["other_config:flow-limit=0"]),
            *("other_config:n-handler-threads=1", "other_config:n-revalidator-threads=1"),
            *("--", "--id=@controller", "create", "Controller", "max_backoff=1000"),
            f'target="unix:{controller_socket(self.sandbox)}"',
            "connection_mode=out-of-band",
            *("--", "add-br", self.name),
            *("--", "set", "Bridge", self.name, "controller=@controller"),
            f"datapath_type={'system' if in_kernel else 'netdev'}",
            *("fail_mode=secure", "protocols=OpenFlow13", f"other_config:datapath-id={self.dpid}"),
            f'other_config:dp-desc="{self._description}"',
            *self.bridge.port_commands(self._cabled_ports()),
            *(self._sparing_qdiscs() if self._back_ends.in_netem else []),
        )

    def _sparing_qdiscs(self) -> list[str]:
        """Open vSwitch deletes a port's queueing discipline, unless told that another owns it."""
        commands = []
        for number, port in enumerate(self._cabled_ports()):
            commands += ["--", f"--id=@qos{number}", "create", "QoS", "type=linux-noop"]
            commands += ["--", "set", "Port", port, f"qos=@qos{number}"]
        return commands

    def _cabled_ports(self) -> dict[str, int]:
        return {interface.name: number for interface, number in self.ports.items()}

    def _start_daemon(self, program: str, *arguments: str | Path) -> None:
        folder = self.sandbox.folder
        argv = [
            program,
            *arguments,
            f"--unixctl={folder}/{self.name}.{program}.ctl",
            "-vsyslog:off",
        ]
        environment = {name: str(folder) for name in ("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR")}
        with self.namespace.entered():
            daemon = self.sandbox.start_daemon(self.name, argv, env=os.environ | environment)
        self._daemons.append(daemon)

    def _await(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not is_ready():
            if self._daemons[-1].poll() is not None or time.monotonic() > deadline:
                log = self.sandbox.log_tail(self.name)
                raise MachineError(f"Open vSwitch did not start for {self.name}: {log}")
            time.sleep(0.005)


def controller_socket(sandbox: Sandbox) -> Path:
    """Where switches reach the controller. A file is visible from every network namespace."""
    return sandbox.folder / "controller.sock"


class CableLink(Link):
    """A link whose two interfaces are made by `plug(name1, name2)`, in place of a veth pair."""

    def __init__(self, *nodes: Node, plug: Callable[[str, str], None], **params: Any) -> None:
        self._plug = plug
        super().__init__(*nodes, **params)

    def makeIntfPair(self, name1: str, name2: str, *unused: Any, **also_unused: Any) -> None:
        self._plug(name1, name2)
