"""Keeps the function instances on each server in step with the intent."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor

from controller_app.functions.driver import FunctionDriver, FunctionError, Instance, ServerReport
from controller_app.intent.outputs import Outputs
from controller_app.intent.taps import Taps
from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.switch import port_fault
from controller_app.steering.deployment import Deployment

_LOG = logging.getLogger(__name__)
_PORTS_TIMEOUT_S = 5.0
_MOST_ASKED_AT_ONCE = 16
NO_AGENT = "it has no agent; give its node one in the lab file"


class StartError(FunctionError):
    def __init__(self, message: str, index: int) -> None:
        super().__init__(message)
        self.index = index


class Instances:
    """Appliances are not its business. Any thread may write its public attributes.

    Where no agent can be asked, an instance is taken to run as long as its ports are up.
    """

    def __init__(self, tables: FlowTables, clock: Callable[[], float]) -> None:
        self._tables = tables
        self._by_chain: dict[str, list[Instance]] = {}
        self._holders = Counter[str]()
        self._instances: dict[str, Instance] = {}  # wanted, or yet to be stopped
        self._unwanted: set[str] = set()
        self._running: dict[str, set[str]] = {}  # by node, where its agent has been asked
        self._presumed: dict[str, set[str]] = {}  # and where it could not be
        self.reports: dict[str, ServerReport] = {}  # the latest, by node
        self.unreachable: dict[str, str] = {}  # why, by node
        self.suspects: set[str] = set()  # nodes whose agent should be asked again
        self.outputs = Outputs(self._driver)
        self._taps = Taps(self._runs, self._restart_tap, clock)

    def want(self, name: str, deployment: Deployment | None) -> None:
        self.outputs.note(name, deployment)
        for instance in self._by_chain.pop(name, ()):
            self._holders[instance.id] -= 1
            if not self._holders[instance.id]:
                del self._holders[instance.id]
                self._unwanted.add(instance.id)
        if deployment is not None:
            self._by_chain[name] = [each for each in deployment.instances if not each.appliance]
            for instance in self._by_chain[name]:
                self._holders[instance.id] += 1
                self._instances[instance.id] = instance
                self._unwanted.discard(instance.id)
            for index, instance in enumerate(deployment.instances):
                if instance.is_tap:
                    self._taps.add(_labelled(deployment, index))

    def warning(self, instance: Instance) -> str | None:
        """What is amiss with it, as words after its name."""
        report = self.reports.get(instance.node)
        return self._taps.warning(instance.id) or (report and report.warnings.get(instance.id))

    def believed(self, node: str) -> set[str]:
        return set(self._running.get(node, ()))

    def survey(self, nodes: Collection[str]) -> list[str]:
        """Ask again what runs on these nodes and the suspects, and stop what no chain accounts for.

        Returns the chains that have lost an instance.
        """
        asked = set(nodes)
        while self.suspects:
            asked.add(self.suspects.pop())
        with ThreadPoolExecutor(_MOST_ASKED_AT_ONCE) as pool:  # a frozen agent takes seconds
            return self._users(set().union(*pool.map(self._lost_on, asked)))

    def _lost_on(self, node: str) -> set[str]:
        self._presumed.setdefault(node, set()).update(self._running.pop(node, ()))
        try:
            running = self._running_on(node)
        except FunctionError:
            return set()
        return self._presumed.pop(node) - running

    def portless(self, nodes: Collection[str]) -> frozenset[str]:
        """The instances on these nodes that cannot be running."""
        listed = self._instances.values() if nodes else ()
        return frozenset(i.id for i in listed if i.node in nodes and self._port_fault(i))

    def unplugged(self) -> list[str]:
        """Stop each instance that has lost a port, and return the chains that use one."""
        lost = set()
        for node, running in list(self._running.items()):
            if self._tables.switch(node) is not None:
                for instance in filter(None, map(self._instances.get, list(running))):
                    if self._port_fault(instance):
                        self._stop(instance)
                        lost.add(instance.id)
        return self._users(lost)

    def start(self, deployment: Deployment, *, on_trial: bool) -> None:
        """Start the chain's instances that are not running. Raises `StartError`.

        Taps are left to `revive_taps`, but for the new ones of a change that can still be undone.
        """
        for index, instance in enumerate(deployment.instances):
            if instance.is_tap and (not on_trial or self._taps.is_in_hand(instance.id)):
                continue
            try:
                if not instance.appliance and not self._runs(instance):
                    self._driver(instance.node).start(_labelled(deployment, index))
                    self._running[instance.node].add(instance.id)
                    self._await_ports(instance)
            except FunctionError as error:
                # It may have started after all, with only the answer lost.
                self._stop(instance)
                name = deployment.chain.functions[index].name
                message = f"function {name} did not start on {instance.node}: {error}"
                raise StartError(message, index) from error

    def stop_unwanted(self) -> None:
        while self._unwanted:
            self._taps.discard(key := self._unwanted.pop())
            self._stop(self._instances.pop(key))

    def revive_taps(self) -> None:
        self._taps.revive(lambda node: self._tables.switch(node) is not None)

    def _restart_tap(self, instance: Instance) -> None:
        """It runs beside the controller's passes. The next one asks the agent what came of it."""
        driver = self._driver(instance.node)
        driver.start(instance)
        try:
            self._await_ports(instance)
        except FunctionError:
            driver.stop(instance.id)
            raise
        finally:
            self.suspects.add(instance.node)
        self._running.get(instance.node, set()).add(instance.id)

    def _runs(self, instance: Instance) -> bool:
        try:
            return instance.id in self._running_on(instance.node)
        except FunctionError:
            if self._port_fault(instance):
                raise
        self._presumed.setdefault(instance.node, set()).add(instance.id)
        return True

    def _stop(self, instance: Instance) -> None:
        """What cannot be stopped now is found again when its node is next surveyed."""
        node = instance.node
        self._running.get(node, set()).discard(instance.id)
        if self._tables.driver(node) is not None and node not in self.unreachable:
            try:
                self._driver(node).stop(instance.id)
            except FunctionError as error:
                self.suspects.add(node)
                _LOG.warning("cannot stop a function on %s: %s", node, error)

    def _users(self, lost: set[str]) -> list[str]:
        for instance in (self._instances[key] for key in lost & self._holders.keys()):
            _LOG.warning("function %s on %s has died or hung", instance.type, instance.node)
            self._taps.note_lost(instance.id)
        return [
            name
            for name, instances in (self._by_chain.items() if lost else ())
            if any(instance.id in lost for instance in instances)
        ]

    def _port_fault(self, instance: Instance) -> str | None:
        switch = self._tables.switch(instance.node)
        if switch is None:
            return None
        inside = port_fault(switch, instance.node, instance.inside_port)
        return inside or port_fault(switch, instance.node, instance.outside_port)

    def _await_ports(self, instance: Instance) -> None:
        deadline, answered = time.monotonic() + _PORTS_TIMEOUT_S, None
        switch = self._tables.switch(instance.node)
        while switch and (fault := self._port_fault(instance)):
            left_s = deadline - time.monotonic()
            if answered is None and left_s < _PORTS_TIMEOUT_S / 2:
                answered = switch.answered
                switch.ping()
            elif left_s < 0 and switch.answered == answered:
                raise FunctionError(f"switch {instance.node} does not answer the controller")
            elif left_s < 0:
                raise FunctionError(f"{fault}; is its agent attached to another switch?")
            time.sleep(0.001)

    def _running_on(self, node: str) -> set[str]:
        if node not in self._running:
            driver = self._driver(node)
            try:
                self.reports[node] = report = driver.report(node)
                running = report.running
                # A stray may hold ports that are about to be given out.
                for stray in running - self._instances.keys():
                    driver.stop(stray)
            except FunctionError as error:
                self.unreachable[node] = str(error)
                raise
            self._running[node] = running & self._instances.keys()
        return self._running[node]

    def _driver(self, node: str) -> FunctionDriver:
        driver = self._tables.driver(node)
        if driver is None or node in self.unreachable:
            raise FunctionError(self.unreachable.get(node, NO_AGENT))
        return driver


def _labelled(deployment: Deployment, index: int) -> Instance:
    """A folder that is kept is named after its chain and function."""
    instance, chain = deployment.instances[index], deployment.chain
    if instance.program is None or instance.program.keep_in is None:
        return instance
    return instance.model_copy(update={"label": f"{chain.name}-{chain.functions[index].name}"})
