"""A connected switch, and whoever it is handed to. `events` joins the two."""

from collections.abc import Collection, Hashable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from controller_app.functions.driver import FunctionDriver
from controller_app.openflow.rules import Action, ForeignRule, Rule


@dataclass(frozen=True)
class Inventory:
    rules: dict[int, tuple[Action, ...]]  # what each of sfclab's rules does, by cookie
    driver: FunctionDriver | None  # the agent that the switch itself names
    foreign: tuple[ForeignRule, ...] = ()


class Census(NamedTuple):
    """What can be learned of a switch without reading its whole table."""

    rules: int  # how many of sfclab's it has, groups aside
    foreign: tuple[ForeignRule, ...]
    packets: dict[int, tuple[int, int]]  # sent out of and received on each port asked about


class Port(NamedTuple):
    name: str
    up: bool
    speed_mbps: float = 0


class Switch(Protocol):
    """One connection. Its futures fail with `ConnectionError` when it closes."""

    parked: bool  # another switch has its datapath id, so what it reports is ignored

    @property
    def address(self) -> str:
        """Where it connects from, and its own name if it has one."""

    @property
    def identity(self) -> Hashable:
        """The same for each connection of one switch, and not for two with one datapath id."""

    @property
    def answered(self) -> int:
        """How many replies have come."""

    @property
    def connected(self) -> bool: ...

    @property
    def ports(self) -> Mapping[int, Port]:
        """A snapshot, which another thread never changes."""

    def survey(self) -> Future[Inventory]: ...

    def census(self, ports: Collection[int]) -> Future[Census]: ...

    def change(self, add: Collection[Rule], delete: Collection[int]) -> Future[dict[int, str]]:
        """Add rules, delete others by cookie, and send a barrier.

        The barrier's reply settles the future, with the switch's error for each cookie it refused.
        """

    def counters(self, cookies: Collection[int]) -> Future[dict[int, tuple[int, int]]]:
        """The packets and bytes that each of these classifiers has taken, by cookie."""

    def send(self, port: int, frame: bytes) -> None: ...

    def ping(self) -> None:
        """Send an echo request, or close if the last few went unanswered."""

    def close(self) -> None: ...


class Owner(Protocol):
    """Called from the framework's thread, so no method may wait for anything."""

    def node_of(self, datapath_id: int) -> str | None:
        """None for a datapath that is to be ignored."""

    def switch_connected(self, node: str, switch: Switch) -> None: ...

    def switch_changed(self) -> None:
        """A connection has closed, or a port has come or gone."""

    def rule_removed(self, node: str, cookie: int) -> None: ...

    def packet_in(self, node: str, port: int, frame: bytes) -> bytes | None:
        """Returns a frame to send back out of the port."""


def port_fault(switch: Switch, node: str, number: int) -> str | None:
    port = switch.ports.get(number)
    if port is None:
        return f"{node} has no port {number}"
    return None if port.up else f"port {number} of {node} is down"
