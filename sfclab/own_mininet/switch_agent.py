"""Runs the functions of one Mininet switch."""

import contextlib
import threading
from collections.abc import Callable

from controller_app.functions.driver import (
    FunctionDriver,
    FunctionError,
    Instance,
    Output,
    ServerReport,
)
from controller_app.functions.linux.namespaces import CommandError
from controller_app.functions.server import lab_server
from sfclab.own_mininet.launch import Orders
from sfclab.own_mininet.survey import Switch


class SwitchAgent:
    """The `FunctionDriver` of one node, across the bridges that stand for it.

    A bridge gets its agent with its first function, so a large network costs little.
    """

    def __init__(self, node: str, orders: Orders, find: Callable[[], dict[str, Switch]]) -> None:
        self._node, self._orders, self._find = node, orders, find
        self._lock, self._held = threading.Lock(), contextlib.ExitStack()
        self._driver: FunctionDriver | None = None
        self._started: set[str] = set()
        self._is_closed = False
        self.uuid: str | None = None  # of the bridge that has the agent
        self.fail_mode: str | None = None

    def start(self, instance: Instance) -> None:
        with self._lock:
            # The controller may hear of a new bridge before the next look does.
            switch = None if self._is_closed else self._find().get(self._node)
            if switch is None:
                raise FunctionError(f"no Mininet on this machine has the switch {self._node}")
            if self._driver is None or switch.uuid != self.uuid:
                self._release()
                server = lab_server(self._node, None, self._orders.catalogue)
                self._driver, self.uuid = self._held.enter_context(server), switch.uuid
            driver = self._driver
            self._started.add(instance.id)
        driver.start(instance)  # out of turn, since a tap may be slow and must hold nothing up

    def stop(self, instance_id: str) -> None:
        if driver := self._driver:
            self._started.discard(instance_id)
            driver.stop(instance_id)

    def report(self, node: str) -> ServerReport:
        driver = self._driver
        return driver.report(node) if driver else ServerReport(set(), {}, self.fail_mode)

    def counters(self, instance_id: str) -> dict[str, int]:
        if (driver := self._driver) is None:
            raise FunctionError("it is not running")
        return driver.counters(instance_id)

    def logs(self, instance_id: str, most_lines: int) -> Output:
        driver = self._driver
        return driver.logs(instance_id, most_lines) if driver else Output([], None)

    def leave(self, uuid: str) -> None:
        with self._lock:
            if self.uuid == uuid:
                self._release()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._release()

    def _release(self) -> None:
        """One by one, so that their interfaces' names are free at once."""
        driver, self._driver, self.uuid = self._driver, None, None
        while driver and self._started:
            with contextlib.suppress(FunctionError):
                driver.stop(self._started.pop())
        with contextlib.suppress(CommandError):  # the bridge may have gone
            self._held.close()
