"""What readers see of the controller. It keeps its own copy of the load, so they never wait."""

import contextlib
import threading
from collections.abc import Sequence
from concurrent import futures
from datetime import datetime, timezone
from functools import cached_property
from typing import Any

from controller_app.compiler import classifies_replies
from controller_app.deployment import Deployment
from controller_app.functions.driver import FunctionError, Instance, LinkControl
from controller_app.readings import FiledReading, Reading
from controller_app.reconciler import Reconciler, Status
from controller_app.rules import Stage
from placement.evaluator import ChainScore, score_chain
from placement.footprint import link_queue
from placement.occupancy import Occupancy
from placement.result import accepted_row
from topologies.network import Appliance, Link, Network, Node
from topologies.wiring import Wiring

_LEAVING = Status("pending", "it is being deleted")
_COUNTERS_TIMEOUT_S = 5
_INSTANCE_KEYS = {
    "id",
    "type",
    "node",
    "inside_port",
    "outside_port",
    "source_address",
    "shared",
    "appliance",
}


def chain_row(deployment: Deployment, score: ChainScore, status: Status) -> dict[str, Any]:
    decision = deployment.decision
    return accepted_row(deployment.chain, deployment.placement, score) | {
        "state": status.state,
        **({"reason": status.reason} if status.reason else {}),
        "solve": {
            "status": "optimal" if decision.optimal else "feasible",
            "added_objective": decision.added_objective,
            "lower_bound": decision.lower_bound,
            "gap": decision.gap,
        },
        "instances": [
            {"name": function.name} | instance.model_dump(include=_INSTANCE_KEYS)
            for function, instance in zip(
                deployment.chain.functions, deployment.instances, strict=True
            )
        ],
        "request": deployment.chain.document(),
        "measurement": None,
    }


class View:
    def __init__(self, network: Network, wiring: Wiring, reconciler: Reconciler) -> None:
        self._network, self._wiring, self._reconciler = network, wiring, reconciler
        self._deployments: dict[str, Deployment] = {}
        self._readings: dict[str, FiledReading] = {}
        self._occupancy = Occupancy(network)
        self.obstacles: dict[str, str] = {}  # why a chain could not be placed again
        self.repairing = False  # whether chains have yet to follow a change in what is in service
        self._lock = threading.RLock()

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
            self._readings[name] = FiledReading.of(reading, self._deployments[name], now)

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
        switches = self._reconciler.fabric.connected()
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
        network = self._network
        with self._lock:
            return {
                "duplex": network.duplex,
                "nodes": [self._node(node) for node in network.switches],
                "links": [self._link(link) for link in network.trunks],
                "appliances": [self._appliance(each) for each in network.appliances],
                "hosts": [
                    {"name": host.name, "node": host.node, "ip": str(host.ip), "mac": host.mac}
                    | {"ip6": host.ip6 and str(host.ip6), "port": self._wiring.host_port[host.name]}
                    for host in network.hosts
                ],
                "testbed": self.link_control() is not None,
                "repairing": self.repairing,  # read last, so that it covers the states above
            }

    @cached_property
    def layout(self) -> dict[str, Any]:
        """It can take seconds, the first time."""
        from topologies.layout import lay_out  # slow to import, and only the live view asks

        drawing = lay_out(self._network)
        points = ((node.name, *drawing.points[node.name]) for node in self._network.switches)
        return {
            "nodes": [{"name": name, "x": x, "y": y} for name, x, y in points],
            "on_coordinates": drawing.on_coordinates,
            "moved": drawing.moved,
        }

    def link_control(self) -> LinkControl | None:
        """What pulls the cables, if the switches are a testbed's."""
        fabric = self._reconciler.fabric
        agent = next(map(fabric.driver, fabric.connected()), None)
        return agent if isinstance(agent, LinkControl) else None

    def _counters(self, instance: Instance) -> dict[str, int] | None:
        driver = self._reconciler.fabric.driver(instance.node)
        try:
            return driver.counters(instance.id) if driver and not instance.appliance else None
        except FunctionError:
            return None

    def _node(self, node: Node) -> dict[str, Any]:
        index, occupancy = self._network.node_index[node.name], self._occupancy
        return {
            "name": node.name,
            "state": "up" if node.name in self._reconciler.programmed else "down",
            "datapath_id": self._wiring.datapath_id[node.name],
            "lon": node.lon,
            "lat": node.lat,
            "server": node.server
            and {
                **self._service(node.name, self._reconciler.faults.servers.get(node.name)),
                "cpu": node.server.cpu,
                "cpu_load": float(occupancy.load[index]),
                "memory_gb": node.server.memory_gb,
                "memory_load_gb": float(occupancy.memory_gb[index]),
                "storage_gb": node.server.storage_gb,
                "storage_load_gb": float(occupancy.storage_gb[index]),
            },
        }

    def _link(self, link: Link) -> dict[str, Any]:
        there, back = (
            float(self._occupancy.load[link_queue(self._network, *ends)])
            for ends in ((link.a, link.b), (link.b, link.a))
        )
        return {
            "a": link.a,
            "b": link.b,
            **self._link_state(link),
            "delay_ms": link.delay_ms,
            "bandwidth_mbps": link.bandwidth_mbps,
            "load_mbps": max(there, back),
            "a_to_b_mbps": there,
            "b_to_a_mbps": back,
        }

    def _appliance(self, appliance: Appliance) -> dict[str, Any]:
        link = self._network.link(appliance.node, appliance.name)
        load = float(self._occupancy.load[link_queue(self._network, link.a, link.b)])
        return {
            "name": appliance.name,
            "type": appliance.type,
            "node": appliance.node,
            **self._service(appliance.name, self._link_state(link).get("reason")),
            "shared": appliance.shared,
            "capacity_mbps": appliance.capacity_mbps,
            "load_mbps": load * appliance.capacity_mbps / link.bandwidth_mbps,
            "chains": len(self._occupancy.users(self._network.node_index[appliance.name])),
        }

    def _link_state(self, link: Link) -> dict[str, str]:
        fault = self._reconciler.faults.links.get(self._network.link_index[link.a, link.b])
        return self._state(fault, link.a, link.b)

    def _service(self, name: str, fault: str | None) -> dict[str, Any]:
        return self._state(fault, name) | {"drained": name in self._reconciler.faults.drained}

    def _state(self, fault: str | None, *nodes: str) -> dict[str, str]:
        """Down for `fault`, or else for a switch among `nodes` that is away."""
        for node in nodes:
            if node in self._wiring.datapath_id and node not in self._reconciler.programmed:
                fault = fault or f"switch {node} is not connected"
        return {"state": "down", "reason": fault} if fault else {"state": "up"}
