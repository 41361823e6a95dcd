"""Finds the switches, ports and hosts of a running Mininet. It changes nothing."""

import contextlib
import json
import os
import socket
import struct
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller_app.functions.linux.namespaces import Namespace, run_command
from topologies.network import Network
from topologies.wiring import wiring_of

_COLUMNS = {
    "Bridge": "_uuid,name,other_config,datapath_type,fail_mode,protocols,controller,ports",
    "Port": "_uuid,name",
    "Interface": "name,ofport",
    "Controller": "_uuid,target",
}
_GET_NSID, _REQUEST, _NSID, _NS_FD = 90, 1, 1, 3


@dataclass(frozen=True)
class Port:
    """A switch's end of a veth pair."""

    name: str
    index: int
    mtu: int
    is_shaped: bool
    peer_index: int | None
    peer_nsid: int | None  # None if the other end is in this namespace


@dataclass(frozen=True)
class Switch:
    uuid: str  # new in each run of Mininet
    in_userspace: bool
    fail_mode: str
    protocols: tuple[str, ...]
    controllers: tuple[str, ...]
    ports: dict[int, Port]


def find_switches(network: Network) -> dict[str, Switch]:
    """By node, each bridge that has its name and its datapath id. Raises `CommandError`."""
    tables, wanted = _read_database(), wiring_of(network).datapath_id
    bridges = [
        row
        for row in tables["Bridge"]
        if row["name"] in wanted
        and dict(row["other_config"]).get("datapath-id", "").lower().removeprefix("0x")
        == f"{wanted[row['name']]:016x}"
    ]
    names = {row["_uuid"]: row["name"] for row in tables["Port"]}
    numbers = {row["name"]: row["ofport"] for row in tables["Interface"]}
    targets = {row["_uuid"]: row["target"] for row in tables["Controller"]}
    devices = _devices() if bridges else {}
    return {
        row["name"]: Switch(
            row["_uuid"],
            row["datapath_type"] == "netdev",
            row["fail_mode"] or "standalone",
            _several(row["protocols"]),
            tuple(targets[each] for each in _several(row["controller"])),
            {
                numbers[name]: devices[name]
                for name in (names[each] for each in _several(row["ports"]))
                if name in devices and numbers.get(name)
            },
        )
        for row in bridges
    }


def _read_database() -> dict[str, list[dict[str, Any]]]:
    argv = ["ovs-vsctl", "--timeout=10", "--format=json"]
    for table, columns in _COLUMNS.items():
        argv += ["--", f"--columns={columns}", "list", table]
    printed = map(json.loads, run_command(subprocess.Popen, argv).splitlines())
    return {
        name: [dict(zip(table["headings"], map(_plain, row), strict=True)) for row in table["data"]]
        for name, table in zip(_COLUMNS, printed, strict=True)
    }


def _plain(value: Any) -> Any:
    """OVSDB writes a UUID, a set and a map as a pair of the kind and the content."""
    if not isinstance(value, list):
        return value
    return list(map(_plain, value[1])) if value[0] == "set" else value[1]


def _several(value: Any) -> tuple[Any, ...]:
    """A set of one is written as its member."""
    return tuple(value) if isinstance(value, list) else (value,)


def _devices() -> dict[str, Port]:
    printed = run_command(subprocess.Popen, ["ip", "-json", "link", "show", "type", "veth"])
    listed = [each for each in json.loads(printed) if each]
    indices = {each["ifname"]: each["ifindex"] for each in listed}
    return {
        each["ifname"]: Port(
            each["ifname"],
            each["ifindex"],
            each["mtu"],
            each.get("qdisc") not in ("noqueue", "noop"),
            each.get("link_index") or indices.get(each.get("link")),
            each.get("link_netnsid"),
        )
        for each in listed
    }


class HostFinder:
    """A host is the Mininet shell of its name whose namespace has the far end of its port.

    So a host of the same name in another Mininet is never taken for it.
    """

    def __init__(self) -> None:
        self._shells: dict[str, list[str]] = {}

    @contextlib.contextmanager
    def opened(self, name: str, port: Port) -> Iterator[Namespace]:
        """Hold it only briefly: its cables last as long, and would be in the next run's way.

        Raises `LookupError`.
        """
        namespace = self._open(name, port)
        if namespace is None:
            self._shells = _shells()
            namespace = self._open(name, port)
        if namespace is None:
            raise LookupError(f"no Mininet host {name} is at the other end of {port.name}")
        with contextlib.closing(namespace):
            yield namespace

    def _open(self, name: str, port: Port) -> Namespace | None:
        for pid in self._shells.get(name, ()):
            with contextlib.suppress(OSError), contextlib.ExitStack() as unless_right:
                namespace = Namespace(f"/proc/{pid}/ns/net")
                unless_right.callback(namespace.close)
                if _has_peer(namespace, port):
                    unless_right.pop_all()
                    return namespace
        return None


def _shells() -> dict[str, list[str]]:
    """Mininet ends the command line of each node's shell with `mininet:NAME`."""
    found: dict[str, list[str]] = {}
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            last = Path("/proc", pid, "cmdline").read_bytes().rstrip(b"\0").rpartition(b"\0")[2]
            if last.startswith(b"mininet:"):
                found.setdefault(os.fsdecode(last.partition(b":")[2]), []).append(pid)
    return found


def _has_peer(namespace: Namespace, port: Port) -> bool:
    if port.peer_nsid is None:
        return os.path.samefile(namespace.path, "/proc/thread-self/ns/net")
    with (
        open(namespace.path, "rb") as file,
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel,
    ):
        body = struct.pack("4xHHI", 8, _NS_FD, file.fileno())
        kernel.send(struct.pack("IHHII", 16 + len(body), _GET_NSID, _REQUEST, 0, 0) + body)
        return struct.unpack_from("20xHHi", kernel.recv(4096)) == (8, _NSID, port.peer_nsid)
