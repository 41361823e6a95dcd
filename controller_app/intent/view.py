"""What readers see of the chains. It keeps its own copy of the load, so they need no turn."""

import contextlib
import threading
from collections.abc import Sequence
from concurrent import futures
from datetime import datetime, timezone
from typing import Any

from controller_app.functions.driver import FunctionError, Instance
from controller_app.intent.network_view import NetworkView
from controller_app.intent.readings import FiledReading, Reading
from controller_app.intent.reconciler import Reconciler, Status
from controller_app.openflow.rules import Stage
from controller_app.steering.compiler import classifies_replies
from controller_app.steering.deployment import Deployment
from placement.model.evaluator import ChainScore, score_chain
from placement.model.occupancy import Occupancy
from placement.model.result import accepted_row
from topologies.network import Network
from topologies.wiring import Wiring

_LEAVING = Status("pending", "it is being deleted")
_COUNTERS_TIMEOUT_S = 5
_NOT_SHOWN = {"config", "symmetric", "work_ms", "program"}  # of an instance


def chain_row(deployment: Deployment, score: ChainScore, status: Status) -> dict[str, Any]:
    decision = deployment.decision
    return accepted_row(deployment.chain, deployment.placement, score) | {
        "state": status.state,
        **({"reason": status.reason} if status.reason else {}),
        "warnings": [],
        "solve": {
            "status": "optimal" if decision.optimal else "feasible",
            "added_objective": decision.added_objective,
            "lower_bound": decision.lower_bound,
            "gap": decision.gap,
        },
        "instances": [
            {"name": function.name} | instance.model_dump(exclude=_NOT_SHOWN)
            for function, instance in zip(
                deployment.chain.functions, deployment.instances, strict=True
            )
        ],
        "request": deployment.chain.document(),
        "measurement": None,
    }


class View:
    def __init__(self, network: Network, wiring: Wiring, reconciler: Reconciler) -> None:
        self._reconciler = reconciler
        self._deployments: dict[str, Deployment] = {}
        self._readings: dict[str, FiledReading] = {}
        self._occupancy = Occupancy(network)
        self.obstacles: dict[str, str] = {}  # why a chain could not be placed again
        self.repairing = False  # whether chains have yet to follow a change in what is in service
        self._lock = threading.RLock()
        self.of_network = NetworkView(network, wiring, reconciler, self._occupancy, self._lock)

    def publish(self, name: str, deployment: Deployment | None) -> None:
        with self._lock:
            if name in self._deployments:
                self._occupancy.remove(name)
            if deployment is None:
                self._deployments.pop(name, None)
                self._readings.pop(name, None)
            else:
                self._deployments[name] = deployment
                self._occupancy.add(deployment.chain, deployment.placement)

    def file(self, name: str, reading: Reading) -> None:
        """Keep it as the chain's latest. Raises `KeyError` if there is no such chain."""
        with self._lock:
            now = datetime.now(timezone.utc)
            self._readings[name] = FiledReading(reading, now, self._deployments[name])

    def deployment(self, name: str) -> Deployment | None:
        return self._deployments.get(name)

    def names(self) -> list[str]:
        with self._lock:
            return list(self._deployments)

    def count(self, state: str) -> int:
        return sum(status.state == state for status in list(self._reconciler.status.values()))

    def row(self, name: str, *, with_counters: bool = False) -> dict[str, Any]:
        """Raises `KeyError` if there is no such chain."""
        with self._lock:
            deployment = self._deployments[name]
            status = self._reconciler.status.get(name, _LEAVING)
            if status.reason and (obstacle := self.obstacles.get(name)):
                status = Status(status.state, f"{status.reason}; no other place: {obstacle}")
            row = chain_row(deployment, score_chain(self._occupancy, name), status)
            if name in self._readings:
                row["measurement"] = self._readings[name].document(deployment)
        if with_counters:
            for listed, instance in zip(row["instances"], deployment.instances, strict=True):
                listed["counters"] = self._counters(instance)
            row["traffic"] = self.traffic([name]).get(name)
        return row

    def traffic(self, names: Sequence[str]) -> dict[str, dict[str, int]]:
        """What each chain's classifiers have taken. One is left out if its switches do not say."""
        classifiers = {
            name: [
                r for r in self._reconciler.rules(name) if r.stage == Stage.CLASSIFIER and r.actions
            ]
            for name in names
        }
        nodes = {rule.node for rules in classifiers.values() for rule in rules}
        switches = self._reconciler.tables.connected()
        self._reconciler.tables.revalidate(nodes)
        asked = {node: switches[node].counters() for node in nodes & switches.keys()}
        done = futures.wait(asked.values(), _COUNTERS_TIMEOUT_S).done
        counts = {
            n: each.result() for n, each in asked.items() if each in done and not each.exception()
        }
        totals = {}
        for name, rules in classifiers.items():
            if all(rule.node in counts for rule in rules):
                totals[name] = dict.fromkeys(
                    ("packets", "bytes", "reply_packets", "reply_bytes"), 0
                )
                for rule in rules:
                    # While the chain is down, a drop has the rule's place and its counters.
                    table, prefix = counts[rule.node], "reply_" if classifies_replies(rule) else ""
                    packets, size = table.get(rule.cookie) or table.get(
                        rule.dropping().cookie, (0, 0)
                    )
                    totals[name][f"{prefix}packets"] += packets
                    totals[name][f"{prefix}bytes"] += size
        return totals

    def rows(self) -> list[dict[str, Any]]:
        """The lock is taken for one row at a time, so that a long list holds up no change."""
        rows = []
        for name in self.names():
            with contextlib.suppress(KeyError):
                rows.append(self.row(name))
        return rows

    def network(self) -> dict[str, Any]:
        # Read last, so that it covers the states.
        return self.of_network.document() | {"repairing": self.repairing, "warnings": []}

    def _counters(self, instance: Instance) -> dict[str, int] | None:
        driver = self._reconciler.tables.driver(instance.node)
        try:
            return driver.counters(instance.id) if driver and not instance.appliance else None
        except FunctionError:
            return None
