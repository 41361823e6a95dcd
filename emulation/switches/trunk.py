"""The `xdp` datapath: all switches are bridges of one daemon, which polls a single AF_XDP port.

    s1   s2   s3 ...    each port is a patch port to `wire`, and costs nothing once a flow is cached
      \\   |   /
        wire            pushes or pops the 802.1ad tag that names the port
        ^    |
      tap    veth       the trunk, from and to the delay line. One PMD thread polls the tap

A frame that is written to the tap reaches AF_XDP without a socket buffer, in a third of the time
that a veth pair takes. The way back is a veth pair, since that gives the frame a timestamp.
So a packet passes a switch without waking anything, however many switches there are.
"""

import contextlib
import fcntl
import os
import re
import socket
import struct
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

from controller_app.functions.linux.namespaces import NO_IPV6, Namespace, run_command
from controller_app.functions.linux.sandbox import Sandbox
from emulation.cables import Cables, End, set_interface
from emulation.delay_line.protocol import TRUNK
from emulation.machine import MachineError, usable_cores
from emulation.switches.datapath import Bridge, CapturePoint, adding
from emulation.switches.ovs import OpenVSwitch, Operation, adding_bridge, adding_port
from emulation.switches.pmd import SLEEPING, PmdThread

# Open vSwitch gives an AF_XDP frame 2,048 bytes, less the headroom of XDP and its own.
MOST_MTU = 1600
_TRUNK_MTU = MOST_MTU + 16
_WIRE, _TAP = "wire", TRUNK - 1
# A port's number on `wire` is its tag, so these rules serve them all.
_WIRE_RULES = f"""
priority=2,in_port={_TAP},vlan_tci=0x1000/0x1000,actions=\
move:vlan_tci[0..11]->reg0[0..11],move:vlan_tci[13..14]->reg0[12..13],pop_vlan,output:reg0[0..15]
priority=2,in_port={TRUNK},actions=drop
priority=1,actions=push_vlan:0x88a8,\
move:in_port[0..11]->vlan_tci[0..11],move:in_port[12..13]->vlan_tci[13..14],output:{TRUNK}
"""
# libxdp pins its programs, so the daemon gets a BPF file system that goes when it does.
_LAUNCHER = ("unshare", "--mount", "sh", "-c", 'mount -t bpf bpf /sys/fs/bpf; exec "$@"', "sh")
_TUNSETIFF, _TAP_WITHOUT_PREFIX, _SET_MTU = 0x400454CA, 0x0002 | 0x1000, 0x8922
_FIRST_TO_SLEEP = 3, 1
_MOST_IDLE_MS = 60_000


class Trunk:
    """A `Datapath`. Making one starts the daemon, and raises `MachineError` if it cannot poll."""

    name, on_trunk = "xdp", True

    def __init__(self, sandbox: Sandbox, cables: Cables) -> None:
        self._sandbox, self._cables = sandbox, cables
        self._lock = threading.Lock()
        self._pulled: set[str] = set()
        with contextlib.ExitStack() as held:
            _require_support(sandbox)
            pmd_core, self._line_core = _claim_cores(held)
            self.pmd_core: int | None = pmd_core
            namespace = held.enter_context(contextlib.closing(Namespace.new_network()))
            namespace.set_sysctls(NO_IPV6)
            cables.make_interfaces({TRUNK: End(namespace, "trunk", _TRUNK_MTU)})
            self._tap = _open_tap(namespace, "tap", held)
            self._ovs = ovs = OpenVSwitch(sandbox, namespace, "")
            held.callback(ovs.kill)
            ovs.start_database()
            settings = {"vlan-limit": 2, "pmd-cpu-mask": f"{1 << pmd_core:x}"}
            ovs.start_daemon(settings | {"max-idle": _MOST_IDLE_MS} | SLEEPING, _LAUNCHER)
            trunk = adding_port(_WIRE, "tap", _TAP, "afxdp", {"xdp-mode": "native"})
            trunk += adding_port(_WIRE, "trunk", TRUNK)
            ovs.apply([*adding_bridge(_WIRE, "netdev", {}, None), *trunk])
            ovs.check_ports({"tap": _TAP, "trunk": TRUNK})
            ovs.disable_megaflows()
            self._poller = held.enter_context(contextlib.closing(PmdThread(ovs)))
            self._held = held.pop_all()

    def start(self, bridges: Sequence[Bridge]) -> None:
        self._cables.call(
            "use_trunk", [self._tap, self._poller.slack.fileno()], core=self._line_core
        )
        set_interface(self._cables.namespace, "lo", up=True)  # for captures
        wire = f"unix:{self._sandbox.folder}/{_WIRE}.mgmt"
        argv = ["ovs-ofctl", "-O", "OpenFlow13", "add-flows", wire, "-"]
        run_command(self._sandbox.popen, argv, _WIRE_RULES)
        self._ovs.apply(
            [
                each
                for bridge in bridges
                for each in adding(bridge, "netdev") + self._patching(bridge, bridge.cabled_ports())
            ]
        )
        self._ovs.check_ports({k: v for each in bridges for k, v in each.cabled_ports().items()})

    def database(self, bridge: Bridge) -> Path:
        return self._ovs.database

    def fail_mode(self, bridge: Bridge) -> str | None:
        return self._ovs.fail_mode(bridge.name)

    def add_ports(self, bridge: Bridge, ports: Mapping[str, int]) -> None:
        self._apply(self._patching(bridge, ports))
        self._ovs.check_ports(ports)

    def remove_ports(self, bridge: Bridge, names: Collection[str]) -> None:
        deleting = self._ovs.deleting_ports
        self._apply(deleting(bridge.name, names) + deleting(_WIRE, list(map(_peer, names))))

    def set_ports(self, ports: Sequence[tuple[Bridge, str]], *, up: bool) -> None:
        """A patch port cannot be down, so a pulled one is taken off its switch."""
        with self._lock:
            operations = []
            for bridge, name in ports:
                if not up:
                    operations += self._ovs.deleting_ports(bridge.name, [name])
                elif name in self._pulled:
                    operations += _patch(
                        bridge.name, name, bridge.cabled_ports()[name], _peer(name)
                    )
            self._apply(operations)
            names = {name for _, name in ports}
            self._pulled = self._pulled - names if up else self._pulled | names
        self._ovs.revalidate(_WIRE)

    def revalidate(self, bridges: Collection[Bridge]) -> None:
        self._ovs.revalidate(_WIRE)

    def polled_ports(self, bridge: Bridge) -> int:
        return 0

    def capture_point(self, bridge: Bridge, interface: str) -> CapturePoint:
        number = self._cables.number_of(None, interface)
        return CapturePoint(self._cables.namespace, "", number)

    @contextlib.contextmanager
    def at_full_speed(self) -> Iterator[None]:
        with self._poller.spinning(), self._poller.preferred():
            yield

    def close(self) -> None:
        self._held.close()

    def _apply(self, operations: Sequence[Operation]) -> None:
        with self._poller.spinning():
            self._ovs.apply(operations)

    def _patching(self, bridge: Bridge, ports: Mapping[str, int]) -> list[Operation]:
        operations = []
        for name, number in ports.items():
            operations += _patch(bridge.name, name, number, _peer(name))
            operations += _patch(_WIRE, _peer(name), self._cables.number_of(None, name), name)
        return operations


def _patch(bridge: str, name: str, number: int, peer: str) -> list[Operation]:
    return adding_port(bridge, name, number, "patch", {"peer": peer})


def _peer(name: str) -> str:
    return f"to-{name}"


def _open_tap(namespace: Namespace, name: str, held: contextlib.ExitStack) -> int:
    with namespace.entered(), socket.socket() as control:
        tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)  # or XDP would be generic
        held.callback(os.close, tap)
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_PREFIX))
        fcntl.ioctl(control, _SET_MTU, struct.pack("16si20x", name.encode(), _TRUNK_MTU))
    set_interface(namespace, name, up=True)
    return tap


def _require_support(sandbox: Sandbox) -> None:
    if usable_cores() < 2:
        raise MachineError("it needs two cores, since one does nothing but poll")
    said = run_command(sandbox.popen, ["ovs-vswitchd", "--version"])
    version = re.search(r"(\d+)\.(\d+)", said)
    if not version or tuple(map(int, version.groups())) < _FIRST_TO_SLEEP:
        raise MachineError("it needs Open vSwitch 3.1 or later, built with AF_XDP")


def _claim_cores(held: contextlib.ExitStack) -> tuple[int, int]:
    """For the PMD thread and the delay line, and apart from other testbeds' while there is room.

    An abstract socket is a lock that is the machine's, and that ends with its process.
    """
    cores = sorted(os.sched_getaffinity(0), reverse=True)
    pairs = list(zip(cores[::2], cores[1::2], strict=False))
    lock = held.enter_context(socket.socket(socket.AF_UNIX))
    for pmd, line in [*pairs, *(pair[::-1] for pair in pairs)]:
        with contextlib.suppress(OSError):
            lock.bind(f"\0sfclab-pmd-core-{pmd}")
            return pmd, line
    return pairs[os.getpid() % len(pairs)]
