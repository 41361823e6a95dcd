"""What readers see of the network: its state, its load, and where to draw it."""

import threading
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from controller_app.functions.link_control import LinkControl
from controller_app.intent.reconciler import Reconciler
from controller_app.steering.detours import Path, shortfall
from placement.model.footprint import link_queue
from placement.model.occupancy import Occupancy
from topologies.network import Appliance, Host, Link, Network, Node
from topologies.wiring import Wiring


class NetworkView:
    """`occupancy` changes only while `lock` is held."""

    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        reconciler: Reconciler,
        occupancy: Occupancy,
        lock: "threading.RLock",
    ) -> None:
        self._network, self._wiring, self._reconciler = network, wiring, reconciler
        self._occupancy, self._lock = occupancy, lock

    def document(self) -> dict[str, Any]:
        network = self._network
        detours = self._reconciler.protection.detours.under(self._reconciler.faults)
        with self._lock:
            return {
                "duplex": network.duplex,
                "nodes": [self._node(node) for node in network.switches],
                "links": [self._link(link, detours) for link in network.trunks],
                "appliances": [self._appliance(each) for each in network.appliances],
                "hosts": [self._host(host) for host in self._reconciler.network.hosts],
                "testbed": self.link_control() is not None,
                "protection": network.protection,
                "unchained": network.unchained,
                "unprotected": self.unprotected(),
            }

    def unprotected(self) -> list[dict[str, str]]:
        """Empty without protection. A link that is down has nothing left to protect."""
        faults, found = self._reconciler.faults, []
        with self._lock:
            for index, path in self._reconciler.protection.detours.under(faults).items():
                link = self._network.links[index]
                reason = shortfall(self._network, path, self._load_mbps)
                if error := self._reconciler.detour_refusal(index):
                    reason = f"its detour is not installed: {error}"
                if reason and index not in faults.links:
                    found.append({"a": link.a, "b": link.b, "reason": reason})
        return found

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
        tables = self._reconciler.tables
        agent = next(map(tables.driver, tables.connected()), None)
        return agent if isinstance(agent, LinkControl) else None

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

    def _host(self, host: Host) -> dict[str, Any]:
        return {
            "name": host.name,
            "node": host.node,
            "ip": host.ip and str(host.ip),
            "mac": host.mac,
            "ip6": host.ip6 and str(host.ip6),
            "port": self._wiring.host_port[host.name],
            "addresses": list(map(str, host.addresses)),
            "routes": list(map(str, host.routes)),
            "dhcp_server": host.dhcp_server,
        }

    def _link(self, link: Link, detours: Mapping[int, Path | None]) -> dict[str, Any]:
        detour = detours.get(self._network.link_index[link.a, link.b])
        there, back = self._load_mbps(link.a, link.b), self._load_mbps(link.b, link.a)
        return {
            "a": link.a,
            "b": link.b,
            **self._link_state(link),
            "delay_ms": link.delay_ms,
            "bandwidth_mbps": link.bandwidth_mbps,
            "load_mbps": max(there, back),
            "a_to_b_mbps": there,
            "b_to_a_mbps": back,
            **({"detour": detour and list(detour)} if detours else {}),
        }

    def _load_mbps(self, a: str, b: str) -> float:
        return float(self._occupancy.load[link_queue(self._network, a, b)])

    def _appliance(self, appliance: Appliance) -> dict[str, Any]:
        link = self._network.link(appliance.node, appliance.name)
        load = self._load_mbps(link.a, link.b)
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
        return self._state(fault.reason if fault else None, link.a, link.b)

    def _service(self, name: str, fault: str | None) -> dict[str, Any]:
        return self._state(fault, name) | {"drained": name in self._reconciler.faults.drained}

    def _state(self, fault: str | None, *nodes: str) -> dict[str, str]:
        """Down for `fault`, or else for a switch among `nodes` that is away."""
        for node in nodes:
            if node in self._wiring.datapath_id and node not in self._reconciler.programmed:
                fault = fault or f"switch {node} is not connected"
        return {"state": "down", "reason": fault} if fault else {"state": "up"}
