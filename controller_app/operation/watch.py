"""Looks for the failures that nothing announces: a silent switch, link, host, agent or table."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from itertools import cycle

from controller_app.discovery.comparison import WiringComparison
from controller_app.functions.driver import FunctionError
from controller_app.intent.reconciler import Reconciler
from controller_app.openflow.roster import Roster
from controller_app.openflow.rules import Rule
from controller_app.operation.census import Censuses
from controller_app.operation.hosts import Hosts
from controller_app.operation.warnings import Warnings
from controller_app.steering.plain.forwarding import lldp_trap, probe_trap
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
        roster: Roster,
        reconciler: Reconciler,
        comparison: WiringComparison,
        hosts: Hosts,
        censuses: Censuses,
        warnings: Warnings,
        wake: Callable[[], None],
    ) -> None:
        self._roster, self._comparison, self._wake = roster, comparison, wake
        self._hosts, self._censuses, self._warnings = hosts, censuses, warnings
        self._tables, self._instances = reconciler.tables, reconciler.instances
        self._audits = cycle([node.name for node in network.switches])
        self._least_rounds = _ROUNDS_PER_AUDIT / len(network.switches)
        self._rounds_to_audit = 0.0
        self._servers = [node.name for node in network.switches if node.server or node.agent]
        self._unanswered = Counter[str]()
        self._asking: set[str] = set()

    def run(self, interval_s: float, calm_interval_s: float, stopped: threading.Event) -> None:
        """With an interval of 0, it asks only after new hosts, and agents and switches that went.

        While all is well, rounds within `calm_interval_s` of a whole one send the switches nothing,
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
                    self.look(0.8 * interval_s)
                if not interval_s:
                    self._look_for_missing()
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

    def look(self, over_s: float = 0) -> None:
        """One whole round. LLDP is spread out, so that no frame waits behind the others."""
        for switch in self._roster.connections():
            switch.ping()
        switches, audible = self._tables.connected(), self._audible(lldp_trap)
        self._hosts.strays.ask(switches)
        self._hosts.watch.ask(switches, self._audible(probe_trap))
        self._comparison.probe_absent(switches, audible)
        self._censuses.take_due()
        senders = list(self._comparison.senders(switches))
        for sender in senders:
            time.sleep(over_s / len(senders))
            self._comparison.send(switches[sender.node], sender, audible)
        self._comparison.log_differences(switches)
        self._warnings.log()

    def _look_for_missing(self) -> None:
        switches = self._tables.connected()
        self._hosts.strays.ask(switches)
        self._hosts.watch.ask(switches, self._audible(probe_trap), only_new=True)
        self._comparison.probe_absent(switches, self._audible(lldp_trap))

    def _audible(self, trap: Callable[[str], Rule]) -> set[str]:
        """The switches whose connection is good, and that would hand over what `trap` takes."""
        return {
            node
            for node in self._tables.connected()
            if self._comparison.sightings.is_audible(node) and self._tables.has(trap(node))
        }

    def ask_agent(self, node: str) -> None:
        driver, instances = self._tables.driver(node), self._instances
        try:
            report = driver.report(node) if driver else None
        except FunctionError as error:
            self._unanswered[node] += 1
            if self._unanswered[node] >= _MOST_UNANSWERED and node not in instances.unreachable:
                instances.unreachable[node] = str(error)
                self._wake()
        else:
            self._unanswered.pop(node, None)
            returned = instances.unreachable.pop(node, None) is not None
            if report is not None:
                instances.reports[node] = report
            if returned or (report is not None and report.running != instances.believed(node)):
                instances.suspects.add(node)
                self._wake()
        finally:
            self._asking.discard(node)
