"""What readers see of the chains. It keeps its own copy of the load, so they need no turn."""

import contextlib
import threading
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent import futures
from datetime import datetime, timezone
from typing import Any, Protocol

from controller_app.functions.driver import FunctionError, Instance
from controller_app.intent.network_view import NetworkView
from controller_app.intent.readings import FiledReading, Reading
from controller_app.intent.reconciler import Reconciler, Status
from controller_app.openflow.rules import Stage
from controller_app.steering.compiler import classifies_replies
from controller_app.steering.deployment import Deployment
from controller_app.steering.precedence import Precedence
from placement.model.evaluator import ChainScore, score_chain
from placement.model.occupancy import Occupancy
from placement.model.result import accepted_row
from topologies.network import Network
from topologies.wiring import Wiring

_LEAVING = Status("pending", "it is being deleted")
_COUNTERS_TIMEOUT_S = 5
_NOT_SHOWN = {"config", "symmetric", "work_ms", "program", "label"}  # of an instance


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
            {"name": function.name, "mode": instance.mode} | instance.model_dump(exclude=_NOT_SHOWN)
            for function, instance in zip(
                deployment.chain.functions, deployment.instances, strict=True
            )
        ],
        "request": deployment.chain.document(),
        "measurement": None,
    }


class WarningSource(Protocol):
    def of_chains(self, deployments: Iterable[Deployment]) -> Iterator[list[str]]: ...

    def of_network(self) -> list[str]: ...


class View:
    def __init__(
        self, network: Network, wiring: Wiring, reconciler: Reconciler, warnings: WarningSource
    ) -> None:
        self._reconciler, self._warnings = reconciler, warnings
        self._precedence, self.outputs = Precedence(network), reconciler.instances.outputs
        self._deployments: dict[str, Deployment] = {}
        self._readings: dict[str, FiledReading] = {}
        self._occupancy = Occupancy(network)
        self.obstacles: dict[str, str] = {}  # why a chain could not be placed again
        self.repairing = False  # whether chains have yet to follow a change in what is in service
        self._lock = threading.RLock()
        self.of_network = NetworkView(network, wiring, reconciler, self._occupancy, self._lock)

    def publish(self, name: str, deployment: Deployment | None) -> None:
        self._precedence.note(name, deployment)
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
        row, deployment = self._row(name)
        row["warnings"] = self.chain_warnings([name]).get(name, [])
        if with_counters:
            for listed, instance in zip(row["instances"], deployment.instances, strict=True):
                listed["counters"] = self._counters(instance)
            row["traffic"] = self.traffic([name]).get(name)
        return row

    def chain_warnings(self, names: Iterable[str] | None = None) -> dict[str, list[str]]:
        """By chain, for those of `names` that exist, or else for all."""
        listed = map(self._deployments.get, self.names() if names is None else names)
        deployments = [each for each in listed if each is not None]
        return {
            each.chain.name: found + self._precedence.warnings(each.chain.name)
            for each, found in zip(deployments, self._warnings.of_chains(deployments), strict=True)
        }

    def traffic(self, names: Sequence[str]) -> dict[str, dict[str, int]]:
        """What each chain's classifiers have taken. One is left out if its switches do not say."""
        classifiers = {
            name: [
                r for r in self._reconciler.rules(name) if r.stage == Stage.CLASSIFIER and r.actions
            ]
            for name in names
        }
        tables, cookies = self._reconciler.tables, defaultdict(list)
        for rules in classifiers.values():
            # While the chain is down, a drop has the rule's place and its counters.
            rules[:] = (rule if tables.has(rule) else rule.dropping() for rule in rules)
            for rule in rules:
                cookies[rule.node].append(rule.cookie)
        switches = tables.connected()
        tables.revalidate(cookies.keys())
        asked = {n: switches[n].counters(cookies[n]) for n in cookies.keys() & switches.keys()}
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
                    prefix = "reply_" if classifies_replies(rule) else ""
                    packets, size = counts[rule.node].get(rule.cookie, (0, 0))
                    totals[name][f"{prefix}packets"] += packets
                    totals[name][f"{prefix}bytes"] += size
        return totals

    def rows(self) -> list[dict[str, Any]]:
        """The lock is taken for one row at a time, so that a long list holds up no change."""
        rows = []
        for name in self.names():
            with contextlib.suppress(KeyError):
                rows.append(self._row(name)[0])
        warnings = self.chain_warnings(row["name"] for row in rows)
        return [row | {"warnings": warnings.get(row["name"], [])} for row in rows]

    def network(self) -> dict[str, Any]:
        shown = self.of_network.document() | {"warnings": self._warnings.of_network()}
        return shown | {"repairing": self.repairing}  # read last, so that it covers the states

    def _row(self, name: str) -> tuple[dict[str, Any], Deployment]:
        with self._lock:
            deployment = self._deployments[name]
            status = self._reconciler.status.get(name, _LEAVING)
            if status.reason and (obstacle := self.obstacles.get(name)):
                status = Status(status.state, f"{status.reason}; no other place: {obstacle}")
            row = chain_row(deployment, score_chain(self._occupancy, name), status)
            if name in self._readings:
                row["measurement"] = self._readings[name].document(deployment)
        return row, deployment

    def _counters(self, instance: Instance) -> dict[str, int] | None:
        driver = self._reconciler.tables.driver(instance.node)
        try:
            return driver.counters(instance.id) if driver and not instance.appliance else None
        except FunctionError:
            return None
