"""The `userspace` and `kernel` datapaths: each switch has a daemon and a namespace of its own.

With no PMD thread, one daemon for all bridges would poll every port for every packet, which adds up
to a millisecond at each switch of a 22-node network.
"""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from controller_app.functions.linux.sandbox import Sandbox
from emulation.cables import set_interface
from emulation.switches.datapath import Bridge, CapturePoint, adding
from emulation.switches.ovs import OpenVSwitch, adding_port


class SeparateDaemons:
    """A `Datapath`."""

    on_trunk = False
    pmd_core: int | None = None

    def __init__(self, name: str, sandbox: Sandbox, *, in_netem: bool) -> None:
        self.name, self._sandbox, self._in_netem = name, sandbox, in_netem
        self._in_kernel = name == "kernel"
        self._daemons: dict[str, OpenVSwitch] = {}
        self._ports: dict[str, set[str]] = {}

    def start(self, bridges: Sequence[Bridge]) -> None:
        """Step by step for all, so that they start side by side."""
        for bridge in bridges:
            ovs = OpenVSwitch(self._sandbox, bridge.namespace, f"{bridge.name}.")
            self._daemons[bridge.name], self._ports[bridge.name] = ovs, set(bridge.cabled_ports())
            ovs.start_database()
        submitted = []
        for bridge, ovs in zip(bridges, self._daemons.values(), strict=True):
            # The kernel's datapath is nothing but a flow cache. The other gains little from one.
            ovs.start_daemon({} if self._in_kernel else {"flow-limit": 0})
            operations = adding(bridge, "system" if self._in_kernel else "netdev")
            for name, number in bridge.cabled_ports().items():
                operations += adding_port(bridge.name, name, number, keeps_qdisc=self._in_netem)
            submitted.append(ovs.submit(operations))
        for bridge, ovs, number in zip(bridges, self._daemons.values(), submitted, strict=True):
            ovs.await_applied(number)
            ovs.check_ports(bridge.cabled_ports())

    def database(self, bridge: Bridge) -> Path:
        return self._daemons[bridge.name].database

    def fail_mode(self, bridge: Bridge) -> str | None:
        ovs = self._daemons.get(bridge.name)
        return ovs.fail_mode(bridge.name) if ovs else None

    def add_ports(self, bridge: Bridge, ports: Mapping[str, int]) -> None:
        ovs = self._daemons[bridge.name]
        ovs.apply([each for port in ports.items() for each in adding_port(bridge.name, *port)])
        self._ports[bridge.name].update(ports)
        ovs.check_ports(ports)

    def remove_ports(self, bridge: Bridge, names: Collection[str]) -> None:
        ovs = self._daemons[bridge.name]
        ovs.apply(ovs.deleting_ports(bridge.name, names))
        self._ports[bridge.name].difference_update(names)

    def set_ports(self, ports: Sequence[tuple[Bridge, str]], *, up: bool) -> None:
        for bridge, interface in ports:
            set_interface(bridge.namespace, interface, up=up)

    def revalidate(self, bridges: Collection[Bridge]) -> None:
        for bridge in bridges if self._in_kernel else ():
            self._daemons[bridge.name].revalidate(bridge.name)

    def polled_ports(self, bridge: Bridge) -> int:
        return 0 if self._in_kernel else len(self._ports[bridge.name])

    def capture_point(self, bridge: Bridge, interface: str) -> CapturePoint:
        return CapturePoint(bridge.namespace, interface)

    def at_full_speed(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()

    def close(self) -> None:
        for ovs in self._daemons.values():
            ovs.kill()
