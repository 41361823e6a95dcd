"""An Open vSwitch bridge, and functions cabled to it with veth pairs."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Collection, Mapping

from controller_app.functions.driver import INSIDE, OUTSIDE, Instance
from controller_app.functions.linux.namespaces import (
    CommandError,
    Namespace,
    Popen,
    run_command,
    run_ip,
    set_sysctls,
)

DEFAULT_FAIL_MODE = "standalone"
_TIMEOUT_S = 50
_MARK = "external_ids:sfclab=function"
_ETHTOOL, GET_TX_CHECKSUM, SET_TX_CHECKSUM = 0x8946, 0x16, 0x17
# A function's cable is never the narrowest part of a path.
_MTU = 9000


class Bridge:
    """`database` is an OVSDB address such as `unix:PATH`. None is the system's own."""

    def __init__(self, name: str, database: str | None, popen: Popen) -> None:
        self.name, self._popen = name, popen
        self._options = [f"--timeout={_TIMEOUT_S}", *([f"--db={database}"] if database else [])]

    def vsctl(self, *arguments: str) -> str:
        return run_command(self._popen, ["ovs-vsctl", *self._options, *arguments])

    def ports(self) -> list[str]:
        return self.vsctl("--", "list-ports", self.name).split()

    def fail_mode(self) -> str:
        return self.vsctl("get-fail-mode", self.name).strip() or DEFAULT_FAIL_MODE

    def add_ports(self, ports: Mapping[str, int], *settings: str) -> None:
        self.vsctl(*self.port_commands(ports, *settings))
        self.check_ports(ports)

    def remove_ports(self, names: Collection[str]) -> None:
        if names:
            self.vsctl(
                *(word for name in names for word in ("--", "--if-exists", "del-port", name))
            )

    def port_commands(self, ports: Mapping[str, int], *settings: str) -> list[str]:
        return [
            word
            for name, number in ports.items()
            for word in (
                *("--", "add-port", self.name, name),
                *("--", "set", "Interface", name, f"ofport_request={number}", *settings),
            )
        ]

    def check_ports(self, ports: Mapping[str, int]) -> None:
        """Open vSwitch only logs a port that it cannot open, or must number differently."""
        listed = self.vsctl(
            "--format=csv", "--data=bare", "--columns=name,ofport,error", "list", "Interface"
        )
        rows = {line.partition(",")[0]: line for line in listed.splitlines()}
        for name, number in ports.items():
            if rows.get(name) != f"{name},{number},":
                raise CommandError(f"switch {self.name} cannot use port {number}: {rows.get(name)}")


def function_ports(instance: Instance) -> dict[str, int]:
    """The switch's interfaces for an instance, inside first, with their port numbers."""
    return {f"f{instance.id}i": instance.inside_port, f"f{instance.id}o": instance.outside_port}


class VethCabling:
    """The `Cabling` of a lab server."""

    def __init__(self, bridge: Bridge, popen: Popen) -> None:
        self._bridge, self._popen = bridge, popen

    def attach(self, instance: Instance, namespace: Namespace) -> None:
        ports = function_ports(instance)
        pairs = list(zip(ports, (INSIDE, OUTSIDE), strict=True))
        # Without an address, the server's own stack sends nothing into the function.
        script = "".join(
            f"link add {name} mtu {_MTU} type veth "
            f"peer name {peer} mtu {_MTU} netns {namespace.path}\n"
            f"link set {name} arp off\n"
            for name, peer in pairs
        )
        run_ip(self._popen, script)
        set_sysctls(
            {f"ipv6/conf/{name}/disable_ipv6": 1 for name in ports}
            | {f"ipv4/conf/{name}/forwarding": 0 for name in ports}
        )
        for name in ports:
            finish_checksums(name)
        run_ip(self._popen, "".join(f"link set {n} up\n" for n in ports))
        with namespace.entered():
            for _, peer in pairs:
                finish_checksums(peer)
            run_ip(self._popen, f"link set {INSIDE} up\nlink set {OUTSIDE} up\n")
        self._bridge.add_ports(ports, _MARK)

    def detach(self, instance: Instance) -> None:
        """The pairs would go with the namespace, but too late to use their names again."""
        try:
            self._bridge.remove_ports(function_ports(instance))
        finally:
            present = {name for _, name in socket.if_nameindex()}
            script = "".join(f"link delete {n}\n" for n in function_ports(instance) if n in present)
            run_ip(self._popen, script)

    def fail_mode(self, node: str) -> str:
        return self._bridge.fail_mode()

    def sweep(self) -> None:
        """Remove the ports of every function. An agent that was killed leaves them behind."""
        marked = self._bridge.vsctl("--bare", "--columns=name", "find", "Interface", _MARK).split()
        self._bridge.remove_ports(set(marked) & set(self._bridge.ports()))


def finish_checksums(interface: str) -> None:
    """Turn transmit offloads off. The userspace datapath would pass such packets on unfinished."""
    ethtool(interface, SET_TX_CHECKSUM, 0)


def ethtool(interface: str, command: int, value: int = 0) -> int:
    """Gets or sets one of the interface's settings."""
    request = (ctypes.c_uint32 * 2)(command, value)
    with socket.socket() as control:
        pointer = ctypes.addressof(request)
        fcntl.ioctl(control, _ETHTOOL, struct.pack("16sP16x", interface.encode(), pointer))
    return int(request[1])
