"""Turns the intent into switch state. A new chain, a change, a reconnect and a restart all use it.

One pass makes before it breaks: start functions, add rules stage by stage with a barrier after
each, remove the old classifiers, let packets drain, then remove the old rules and functions.
"""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Literal

from controller_app.compiler import compile_chain
from controller_app.deployment import Deployment
from controller_app.fabric import Fabric
from controller_app.forwarding import PlainForwarding
from controller_app.functions.driver import FunctionError
from controller_app.instances import Instances
from controller_app.rules import Rule, Stage
from controller_app.switch import Switch
from topologies.network import Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
RETRY_S = 5.0


class DeployError(RuntimeError):
    """A switch refused a rule, or a function did not start."""


@dataclass(frozen=True)
class Status:
    state: Literal["active", "pending", "down", "planned"]  # the last only in a dry run
    reason: str | None = None


@dataclass
class _Chain:
    deployment: Deployment
    rules: list[Rule]
    retry_at: float = 0.0


@dataclass(frozen=True)
class _PlainOwner:
    node: str


class Reconciler:
    """Not thread-safe: the controller runs one pass at a time. `status` may be read at any time."""

    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._wiring = network, wiring
        self._plain = PlainForwarding(network, wiring)
        self.fabric = Fabric()
        self._instances = Instances(self.fabric)
        self._chains: dict[str, _Chain] = {}
        self._unsettled: dict[str, None] = {}  # the chains that are not active, in order
        self.status: dict[str, Status] = {}
        self.programmed: set[str] = set()  # nodes that have confirmed their plain forwarding

    def intend(self, name: str, deployment: Deployment | None) -> None:
        """Record what a chain should be, or that it should be gone. The next pass acts on it."""
        self._instances.want(name, deployment)
        self._chains.pop(name, None)
        if deployment is None:
            self.fabric.want(name, ())
            self._unsettled.pop(name, None)
            self.status.pop(name, None)
            return
        rules = compile_chain(self._network, self._wiring, deployment)
        self._chains[name] = _Chain(deployment, rules)
        self._unsettled[name] = None
        self.status[name] = Status("pending", "its rules are being installed")

    def reconcile(
        self, switches: Mapping[str, Switch], *, drain_s: float = 0, on_trial: str | None = None
    ) -> None:
        """One pass. If the chain `on_trial` fails, raise `DeployError` and remove nothing."""
        fabric = self.fabric
        self._take_in(switches)
        opening = []
        for name in list(self._unsettled):
            chain = self._chains[name]
            if absent := self._absent(chain):
                self._hold(name, absent)
            elif time.monotonic() >= chain.retry_at:
                try:
                    self._instances.start(chain.deployment)
                except FunctionError as error:
                    self._fail(name, str(error), on_trial)
                else:
                    fabric.want(name, chain.rules)
                    opening.append(name)

        for stage, replacing in product(Stage, (False, True)):
            self._install(stage, replacing, opening, on_trial)
        fabric.remove_stale([Stage.CLASSIFIER, Stage.PLAIN])
        if fabric.has_stale([Stage.TRANSIT, Stage.RETURN]):
            time.sleep(drain_s)
            fabric.remove_stale([Stage.TRANSIT, Stage.RETURN])
        self._instances.stop_unwanted()

        for name in opening:
            if absent := self._absent(self._chains[name]):
                self._set_status(name, absent)
            else:
                self._set_status(name, Status("active"))
                del self._unsettled[name]
        self.programmed = {node for node in switches if fabric.is_up(node)}

    def _take_in(self, switches: Mapping[str, Switch]) -> None:
        changed = self.fabric.refresh(switches)
        for node in changed:
            if self.fabric.is_up(node):
                self.fabric.want(_PlainOwner(node), self._plain.rules(node))
        self._instances.survey(changed)
        for name, chain in self._chains.items() if changed else ():
            if changed & chain.deployment.switches:
                self._unsettled[name] = None
                chain.retry_at = 0.0

    def _install(
        self, stage: Stage, replacing: bool, opening: list[str], on_trial: str | None
    ) -> None:
        # A switch that fell away during an earlier stage may lack rules that this one leads to.
        for name in list(opening):
            if absent := self._absent(self._chains[name]):
                opening.remove(name)
                self._hold(name, absent)
        errors = self.fabric.add_missing(stage, replacing=replacing)
        failed = [name for name in opening if name in errors]
        for owner, error in errors.items():
            if owner not in failed:
                _LOG.error("%s", error)
        for name in failed:
            opening.remove(name)
            self._fail(name, errors[name], on_trial)
        if failed and stage == Stage.CLASSIFIER:
            self.fabric.add_missing(stage, replacing=True)  # the drops

    def _absent(self, chain: _Chain) -> Status | None:
        absent = sorted(node for node in chain.deployment.switches if not self.fabric.is_up(node))
        return Status("pending", f"waiting for switch {', '.join(absent)}") if absent else None

    def _fail(self, name: str, reason: str, on_trial: str | None) -> None:
        if name == on_trial:
            self.fabric.distrust(self._chains[name].deployment.switches)
            raise DeployError(reason)
        self._chains[name].retry_at = time.monotonic() + RETRY_S
        self._hold(name, Status("down", reason))

    def _hold(self, name: str, status: Status) -> None:
        """Fail closed: the chain keeps the rules it has, gains none, and drops its other traffic.

        Keeping them lets traffic flow while switches reconnect one by one to a new controller.
        """
        fabric = self.fabric
        fabric.want(
            name,
            [
                rule if fabric.has(rule) else rule.dropping()
                for rule in self._chains[name].rules
                if fabric.has(rule) or rule.stage == Stage.CLASSIFIER
            ],
        )
        self._set_status(name, status)

    def _set_status(self, name: str, status: Status) -> None:
        if status.state != self.status[name].state:
            _LOG.info(
                "chain %s is %s%s", name, status.state, f": {status.reason}" * bool(status.reason)
            )
        self.status[name] = status
