"""What the testbed asks of a way to run its switches."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, Protocol

from controller_app.functions.linux.namespaces import Namespace
from emulation.switches.ovs import Operation, adding_bridge


class Bridge(Protocol):
    """A switch, as a datapath sees it."""

    name: str
    dpid: str
    description: str
    controller: Path
    namespace: Namespace

    def cabled_ports(self) -> dict[str, int]:
        """The numbers of its hosts' and links' ports, by interface."""


class CapturePoint(NamedTuple):
    """Where a port's frames can be seen. A port on the trunk has a number and no interface."""

    namespace: Namespace
    interface: str
    on_trunk: int | None = None


class Datapath(Protocol):
    """Its methods raise `MachineError`."""

    name: str
    on_trunk: bool  # the switches' ports are tags on the trunk, and not interfaces
    pmd_core: int | None  # the core that Open vSwitch polls on

    def start(self, bridges: Sequence[Bridge]) -> None:
        """Their cables are plugged in by now."""

    def database(self, bridge: Bridge) -> Path: ...

    def fail_mode(self, bridge: Bridge) -> str | None: ...

    def add_ports(self, bridge: Bridge, ports: Mapping[str, int]) -> None: ...

    def remove_ports(self, bridge: Bridge, names: Collection[str]) -> None: ...

    def set_ports(self, ports: Sequence[tuple[Bridge, str]], *, up: bool) -> None:
        """Pull these ports' cables, or plug them in again."""

    def revalidate(self, bridges: Collection[Bridge]) -> None: ...

    def polled_ports(self, bridge: Bridge) -> int:
        """How many ports the switch looks at each time that a packet passes it."""

    def capture_point(self, bridge: Bridge, interface: str) -> CapturePoint: ...

    def at_full_speed(self) -> AbstractContextManager[object]:
        """For a measurement, whatever that costs the machine."""

    def close(self) -> None:
        """Stop the daemons at once, before they can tell the controller that links have failed."""


def adding(bridge: Bridge, kind: str) -> list[Operation]:
    settings = {"datapath-id": bridge.dpid, "dp-desc": bridge.description}
    return adding_bridge(bridge.name, kind, settings, bridge.controller)
