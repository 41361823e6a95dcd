"""Keeps the function instances on each server in step with the intent."""

import logging
from collections.abc import Collection

from controller_app.deployment import Deployment
from controller_app.fabric import Fabric
from controller_app.functions.driver import FunctionDriver, FunctionError

_LOG = logging.getLogger(__name__)


class Instances:
    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        self._wanted: dict[str, dict[str, str]] = {}  # by chain: the node of each instance id
        self._unwanted: dict[str, str] = {}
        self._running: dict[str, set[str]] = {}  # by node, where its agent has been asked

    def want(self, name: str, deployment: Deployment | None) -> None:
        self._unwanted |= self._wanted.pop(name, {})
        if deployment is not None:
            self._wanted[name] = {instance.id: instance.node for instance in deployment.instances}
            for key in self._wanted[name]:
                self._unwanted.pop(key, None)

    def survey(self, nodes: Collection[str]) -> None:
        """Ask again what runs on these nodes, and stop whatever no chain accounts for."""
        for node in nodes:
            self._running.pop(node, None)
            try:
                if self._fabric.driver(node) is not None:
                    self._running_on(node)
            except FunctionError as error:
                _LOG.warning("cannot list the functions on %s: %s", node, error)

    def start(self, deployment: Deployment) -> None:
        """Start the chain's instances that are not running. Raises `FunctionError`."""
        for function, instance in zip(
            deployment.chain.functions, deployment.instances, strict=True
        ):
            try:
                running = self._running_on(instance.node)
                if instance.id not in running:
                    self._driver(instance.node).start(instance)
                    running.add(instance.id)
            except FunctionError as error:
                # It may have started after all, with only the answer lost.
                self._running.pop(instance.node, None)
                message = f"function {function.name} did not start on {instance.node}: {error}"
                raise FunctionError(message) from error

    def stop_unwanted(self) -> None:
        """What cannot be stopped now is found again when its node is next surveyed."""
        while self._unwanted:
            key, node = self._unwanted.popitem()
            try:
                if self._fabric.driver(node) is not None:
                    self._driver(node).stop(key)
                self._running.get(node, set()).discard(key)
            except FunctionError as error:
                self._running.pop(node, None)
                _LOG.warning("cannot stop a function on %s: %s", node, error)

    def _running_on(self, node: str) -> set[str]:
        if node not in self._running:
            driver = self._driver(node)
            running = driver.running(node)
            known = {key for wanted in self._wanted.values() for key in wanted} | set(
                self._unwanted
            )
            for stray in running - known:  # it may hold ports that are about to be given out
                driver.stop(stray)
            self._running[node] = running & known
        return self._running[node]

    def _driver(self, node: str) -> FunctionDriver:
        driver = self._fabric.driver(node)
        if driver is None:
            raise FunctionError("its switch names no agent that could start functions")
        return driver
