"""Learns each host's MAC address on its own port, and notices a host that has gone."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping

from controller_app.openflow.switch import Switch, port_fault
from controller_app.steering.neighbours import probe, read_probe_answer
from topologies.network import Host, Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED = 4


class HostWatch:
    """One thread asks, another hears, and any may read. `macs` is replaced, and never changed."""

    def __init__(self, network: Network, wiring: Wiring, learned: Mapping[str, str]) -> None:
        self._at = {(host.node, wiring.host_port[host.name]): host for host in network.hosts}
        self._probes = {host.name: probe(host.ip) for host in network.hosts if host.ip}
        self._ports = wiring.host_port
        self.macs = {host.name: learned.get(host.name, host.mac) for host in network.hosts}
        self._heard: set[str] = set()
        self._unanswered = Counter[str]()

    def ask(
        self, switches: Mapping[str, Switch], audible: Collection[str], *, only_new: bool = False
    ) -> None:
        """Silence counts only on the `audible` nodes."""
        for (node, port), host in self._at.items():
            is_due = host.ip is not None and not (only_new and host.name in self._heard)
            if is_due and node in switches and not port_fault(switches[node], node, port):
                self._unanswered[host.name] += node in audible
                switches[node].send(port, self._probes[host.name])

    def hear(self, node: str, port: int, frame: bytes) -> bool:
        """Returns whether a host has a new address."""
        host = self._at.get((node, port))
        mac = read_probe_answer(frame, host.ip) if host and host.ip else None
        if host is None or mac is None:
            return False
        self._heard.add(host.name)
        self._unanswered.pop(host.name, None)
        if mac == self.macs[host.name]:
            return False
        _LOG.info("host %s has the MAC address %s", host.name, mac)
        self.macs = self.macs | {host.name: mac}
        return True

    def warning(self, host: Host, switch: Switch | None) -> str | None:
        port = self._ports[host.name]
        if switch is None:
            return None
        if fault := port_fault(switch, host.node, port):
            return f"host {host.name} is cut off: {fault}"
        if self.is_silent(host):
            return (
                f"host {host.name} does not answer ARP for {host.ip} on port {port} of {host.node}"
            )
        return None

    def is_silent(self, host: Host) -> bool:
        return self._unanswered[host.name] > _MOST_UNANSWERED
