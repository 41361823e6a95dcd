"""Looks for the failures that nothing announces: a silent switch, link, agent or table."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from itertools import cycle

from controller_app.discovery.comparison import WiringComparison
from controller_app.functions.driver import FunctionError
from controller_app.intent.reconciler import Reconciler
from controller_app.openflow.switch import Switch
from topologies.network import Network

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED, _ROUNDS_TO_CALM = 3, 2
# Reading a table is slow work, so big ones are read less often.
_ROUNDS_PER_AUDIT, _RULES_PER_ROUND = 30, 100


class Watch:
    """It never takes the controller's turn. It leaves a note of what it finds, and calls `wake`."""

    def __init__(
        self,
        network: Network,
        switches: Mapping[str, Switch],
        reconciler: Reconciler,
        comparison: WiringComparison,
        wake: Callable[[], None],
    ) -> None:
        self._switches, self._comparison, self._wake = switches, comparison, wake
        self._tables, self._instances = reconciler.tables, reconciler.instances
        self._audits = cycle([node.name for node in network.switches])
        self._least_rounds = _ROUNDS_PER_AUDIT / len(network.switches)
        self._rounds_to_audit = 0.0
        self._servers = [node.name for node in network.switches if node.server]
        self._unanswered = Counter[str]()
        self._asking: set[str] = set()

    def run(self, interval_s: float, calm_interval_s: float, stopped: threading.Event) -> None:
        """With an interval of 0, it only looks for agents that have gone to come back.

        While all is well, rounds within `calm_interval_s` of a whole one send no echo and no LLDP,
        and ask only the agents that run something.
        """
        calm_rounds, whole_at = 0, 0.0
        while True:
            started = time.monotonic()
            try:
                is_calm = calm_interval_s and self._comparison.is_calm(self._tables.connected())
                calm_rounds = calm_rounds + 1 if is_calm else 0
                is_brief = calm_rounds > _ROUNDS_TO_CALM and started < whole_at + calm_interval_s
                self._ask_agents(self._servers if interval_s else (), only_busy=is_brief)
                if interval_s:
                    self._audit()
                if interval_s and not is_brief:
                    whole_at = started
                    for switch in dict(self._switches).values():
                        switch.ping()
                    self.send_lldp(0.8 * interval_s)
            except Exception:
                _LOG.exception("watching failed, and will go on")
            if stopped.wait(max(started + (interval_s or 1) - time.monotonic(), 0.01)):
                return

    def _ask_agents(self, servers: Collection[str], *, only_busy: bool) -> None:
        asked = {node for node in servers if not only_busy or self._instances.believed(node)}
        for node in (asked | set(self._instances.unreachable)) - self._asking:
            self._asking.add(node)
            threading.Thread(target=self.ask_agent, args=(node,), daemon=True).start()

    def _audit(self) -> None:
        self._rounds_to_audit -= 1
        while self._rounds_to_audit < 0:
            rules = self._tables.audit(next(self._audits), self._wake)
            self._rounds_to_audit += max(self._least_rounds, rules / _RULES_PER_ROUND)

    def send_lldp(self, over_s: float = 0) -> None:
        """Spread out, so that no frame's time includes a wait behind the others."""
        switches = self._tables.connected()
        senders = list(self._comparison.senders(switches))
        for sender in senders:
            self._comparison.sightings.send(switches[sender.node], sender)
            time.sleep(over_s / len(senders))
        self._comparison.log_differences(switches)

    def ask_agent(self, node: str) -> None:
        driver, instances = self._tables.driver(node), self._instances
        try:
            running = driver.report(node).running if driver else None
        except FunctionError as error:
            self._unanswered[node] += 1
            if self._unanswered[node] >= _MOST_UNANSWERED and node not in instances.unreachable:
                instances.unreachable[node] = str(error)
                self._wake()
        else:
            self._unanswered.pop(node, None)
            returned = instances.unreachable.pop(node, None) is not None
            if returned or (running is not None and running != instances.believed(node)):
                instances.suspects.add(node)
                self._wake()
        finally:
            self._asking.discard(node)
