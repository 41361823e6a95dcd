"""What readers see of the controller. It keeps its own copy of the load, so they never wait."""

import threading
from ipaddress import IPv4Address
from typing import Any

from controller_app.deployment import Deployment
from controller_app.functions.driver import FunctionError, Instance
from controller_app.reconciler import Reconciler, Status
from controller_app.traffic import ClaimIndex
from placement.evaluator import ChainScore, score_chain
from placement.footprint import link_queue
from placement.occupancy import Occupancy
from placement.result import accepted_row
from topologies.network import Link, Network, Node
from topologies.wiring import Wiring

_LEAVING = Status("pending", "it is being deleted")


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
            {"name": function.name}
            | instance.model_dump(
                include={"id", "type", "node", "inside_port", "outside_port", "source_address"}
            )
            for function, instance in zip(
                deployment.chain.functions, deployment.instances, strict=True
            )
        ],
        "request": deployment.chain.document(),
    }


class View:
    def __init__(self, network: Network, wiring: Wiring, reconciler: Reconciler) -> None:
        self._network, self._wiring, self._reconciler = network, wiring, reconciler
        self._deployments: dict[str, Deployment] = {}
        self._occupancy = Occupancy(network)
        self._claims = ClaimIndex(network)
        self._lock = threading.RLock()

    def publish(self, name: str, deployment: Deployment | None) -> None:
        with self._lock:
            if name in self._deployments:
                self._occupancy.remove(name)
                self._claims.remove(self._deployments[name])
            if deployment is None:
                self._deployments.pop(name, None)
            else:
                self._deployments[name] = deployment
                self._occupancy.add(deployment.chain, deployment.placement)
                self._claims.add(deployment)

    def deployment(self, name: str) -> Deployment | None:
        return self._deployments.get(name)

    def names(self) -> list[str]:
        with self._lock:
            return list(self._deployments)

    def conflict(self, deployment: Deployment) -> str | None:
        with self._lock:
            return self._claims.conflict(deployment)

    def leads_to(self, node: str, address: IPv4Address) -> bool:
        with self._lock:
            return self._claims.leads_to(node, address)

    def count(self, state: str) -> int:
        return sum(status.state == state for status in list(self._reconciler.status.values()))

    def row(self, name: str, *, with_counters: bool = False) -> dict[str, Any]:
        """Raises `KeyError` if there is no such chain."""
        with self._lock:
            deployment = self._deployments[name]
            status = self._reconciler.status.get(name, _LEAVING)
            row = chain_row(deployment, score_chain(self._occupancy, name), status)
        if with_counters:
            for listed, instance in zip(row["instances"], deployment.instances, strict=True):
                listed["counters"] = self._counters(instance)
        return row

    def rows(self) -> list[dict[str, Any]]:
        with self._lock:
            return [self.row(name) for name in self._deployments]

    def network(self) -> dict[str, Any]:
        network = self._network
        with self._lock:
            return {
                "duplex": network.duplex,
                "nodes": [self._node(node) for node in network.nodes],
                "links": [self._link(link) for link in network.links],
                "hosts": [
                    {"name": host.name, "node": host.node, "ip": str(host.ip), "mac": host.mac}
                    | {"port": self._wiring.host_port[host.name]}
                    for host in network.hosts
                ],
            }

    def _counters(self, instance: Instance) -> dict[str, int] | None:
        driver = self._reconciler.fabric.driver(instance.node)
        try:
            return driver.counters(instance.id) if driver else None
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
            "state": "up" if {link.a, link.b} <= self._reconciler.programmed else "down",
            "delay_ms": link.delay_ms,
            "bandwidth_mbps": link.bandwidth_mbps,
            "load_mbps": max(there, back),
            "a_to_b_mbps": there,
            "b_to_a_mbps": back,
        }
