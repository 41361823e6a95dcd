"""Places again the chains that a failure touches, and moves those on drained servers."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from itertools import product

from controller_app.intent.chains import Intent
from controller_app.intent.metrics import Metrics
from controller_app.intent.planner import AdmissionError, Planner
from controller_app.intent.reconciler import DeployError, Reconciler
from controller_app.steering.allocation import QUARANTINE_S
from controller_app.steering.deployment import Deployment
from controller_app.steering.health import Faults
from placement.model.refusal import Refusal
from placement.relocation import Bypasses
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
# The first chains are mended after this long, even if others have yet to be placed.
_BATCH_S = 1.0
# A chain that could not be placed is tried again whenever something changes, and this often.
_RETRY_S = 30.0
# A function that starts on none of so many servers is itself at fault.
_MOST_FAILED_STARTS = 3
# Chains that still work keep their old routes for this long, since a flow cache may be using them.
_DETOURED_DRAIN_S = 0.25


class Repairs:
    """Its methods are called with the turn held."""

    def __init__(
        self,
        wiring: Wiring,
        intent: Intent,
        planner: Planner,
        reconciler: Reconciler,
        metrics: Metrics,
        obstacles: dict[str, str],
        clock: Callable[[], float],
    ) -> None:
        self._wiring, self._intent, self._planner = wiring, intent, planner
        self._reconciler, self._metrics, self._clock = reconciler, metrics, clock
        self._tried: dict[str, tuple[object, float]] = {}  # in which circumstances, and when
        self.obstacles = obstacles  # why each could not be placed again
        self._bypassed, self._bypasses = Faults(), Bypasses()
        self._tidy_at = math.inf

    def step(self, *, evacuating: bool) -> bool:
        """Mend a batch of broken chains, or else move some that work. Returns if more is due."""
        troubled = self._reconciler.troubled
        for name in [name for name in self._tried if name not in troubled]:
            del self._tried[name]
            self.obstacles.pop(name, None)
        due = self._due()
        broken = [name for name in due if troubled[name].stops or troubled[name].cause == "source"]
        detoured = [name for name in due if troubled[name].cause == "link"]
        faults = {name: troubled[name] for name in due}
        mended = self._stage_batch(broken)
        unreached = set(broken).intersection(self._due()).difference(mended)
        self._intent.commit(tidy=self._is_time_to_tidy(has_more=bool(unreached)))
        if not troubled:
            self._bypassed = Faults()
        if evacuating and not broken and detoured:
            mended = self._move(detoured)
        elif evacuating and not broken and due:
            self.evacuate(due[0])
        for name in mended:
            _LOG.info("chain %s is placed again, as %s", name, faults[name].reason)
            self._metrics.repairs.labels(faults[name].cause).inc()
        return bool(self._due())

    def _is_time_to_tidy(self, *, has_more: bool) -> bool:
        """Old rules wait while further chains do, but not until their tags are given out again."""
        now = self._clock()
        self._tidy_at = min(self._tidy_at, now + QUARANTINE_S / 3)
        if now < self._tidy_at and has_more:
            return False
        self._tidy_at = math.inf
        return True

    def evacuate(self, name: str) -> None:
        if self._move([name]):
            _LOG.info("chain %s has left a drained server", name)

    def _move(self, names: list[str]) -> list[str]:
        """The chains still work, so they are moved on trial. Returns those that were."""
        staged = self._stage_batch(names)
        try:
            self._intent.commit(on_trial=set(staged), least_drain_s=_DETOURED_DRAIN_S)
        except DeployError as error:
            if len(staged) == 1:
                self._give_up(staged[0], str(error))
                return []
            half = len(staged) // 2  # until the one at fault is alone
            return self._move(staged[:half])
        return staged

    def _stage_batch(self, names: list[str]) -> list[str]:
        ends, faults, staged = time.monotonic() + _BATCH_S, self.usable(), []
        if faults != self._bypassed:
            self._bypassed, self._bypasses = faults, Bypasses()
        for name in names:
            if self._stage(name, faults):
                staged.append(name)
            if time.monotonic() > ends:
                break
        return staged

    def rehearse(self, names: list[str], faults: Faults) -> dict[str, Deployment | str]:
        """Where each chain would go in turn, or why it could not. Nothing is changed."""
        outcomes: dict[str, Deployment | str] = {}
        try:
            for name in names:
                try:
                    outcomes[name] = new = self._planner.move(name, faults)
                except AdmissionError as error:
                    outcomes[name] = str(error)
                else:
                    self._intent.stage(name, new)
        finally:
            self._intent.roll_back()
        return outcomes

    def usable(self) -> Faults:
        """A chain is not moved onto a switch that is away, even for a moment."""
        away = self._wiring.datapath_id.keys() - self._reconciler.tables.connected().keys()
        return replace(self._reconciler.faults, switches=frozenset(away), forwarding=frozenset())

    def _due(self) -> list[str]:
        """Those that have not been tried come first."""
        if not self._reconciler.troubled:
            return []
        circumstances, now = self._circumstances(), self._clock()
        due = [
            name
            for name in self._reconciler.troubled
            if (tried := self._tried.get(name)) is None
            or tried[0] != circumstances
            or now >= tried[1] + _RETRY_S
        ]
        return sorted(due, key=lambda name: self._tried.get(name, (None, -1e99))[1])

    def _circumstances(self) -> object:
        return self.usable(), self._intent.freed

    def _stage(self, name: str, faults: Faults) -> bool:
        try:
            new = self._place(name, faults)
        except Exception as error:  # one chain must not hold up the others
            if not isinstance(error, AdmissionError):
                _LOG.exception("placing chain %s failed", name)
            self._give_up(name, str(error))
            return False
        self._intent.stage(name, new)
        self._tried.pop(name, None)
        self.obstacles.pop(name, None)
        return True

    def _place(self, name: str, faults: Faults) -> Deployment:
        cause, old = self._reconciler.troubled[name].cause, self._intent.deployments[name]
        failed = self._reconciler.failed_starts[name] if cause == "function" else set()
        if len(failed) >= _MOST_FAILED_STARTS:
            raise AdmissionError(Refusal("server", f"it has failed on {len(failed)} servers"))
        # A function that runs may stay where the agent is out of reach. None can start there.
        running = {
            (index, each.node)
            for index, each in enumerate(old.instances)
            if each.node in faults.servers and not each.appliance and each.id not in faults.lost
        }
        if nodes := {node for _, node in running}:
            failed = failed | set(product(range(len(old.instances)), nodes)) - running
            servers = {node: why for node, why in faults.servers.items() if node not in nodes}
            faults = replace(faults, servers=servers)
        try:
            return self._planner.move(name, faults, failed, self._bypasses)
        except AdmissionError:
            own = faults.drained.intersection(old.placement.nodes)
            if cause == "drain" or not own:
                raise
        # Staying on a drained server is better than being down.
        return self._planner.move(name, replace(faults, drained=faults.drained - own), failed)

    def _give_up(self, name: str, reason: str) -> None:
        if self.obstacles.get(name) != reason:
            _LOG.warning("chain %s cannot be placed again: %s", name, reason)
        self._tried[name] = self._circumstances(), self._clock()
        self.obstacles[name] = reason
