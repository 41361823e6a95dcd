"""Learns each host's MAC address on its own port, and notices a host that has gone."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Mapping

from controller_app.openflow.switch import Switch, port_fault
from controller_app.steering.plain.neighbours import Statement, probe
from topologies.network import Host, Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED = 4
# A client may first check that its new address is free, and would take a probe for a rival's.
_CHECKING_S = 10


class HostWatch:
    """One thread asks, another hears, and any may read. `macs` is replaced, and never changed.

    `network` gives the hosts with their leases.
    """

    def __init__(
        self,
        network: Callable[[], Network],
        wiring: Wiring,
        learned: Mapping[str, str],
        clock: Callable[[], float],
    ) -> None:
        self._network, self._ports, self._clock = network, wiring.host_port, clock
        self.macs = {host.name: learned.get(host.name, host.mac) for host in network().hosts}
        self._heard: set[str] = set()
        self._unanswered = Counter[str]()
        self._checking_until: dict[str, float] = {}

    def ask(
        self, switches: Mapping[str, Switch], audible: Collection[str], *, only_new: bool = False
    ) -> None:
        """Silence counts only on the `audible` nodes."""
        for host in self._network().hosts:
            node, port = host.node, self._ports[host.name]
            if host.ip is None or self._clock() < self._checking_until.get(host.name, 0):
                continue
            is_due = not (only_new and host.name in self._heard)
            if is_due and node in switches and not port_fault(switches[node], node, port):
                self._unanswered[host.name] += node in audible
                switches[node].send(port, probe(host.ip))

    def hear(self, host: Host, said: Statement) -> bool:
        """Takes what came in on the host's port. Returns whether it has a new MAC address."""
        return said.is_answer and said.sender == host.ip and self._learn(host, said.mac)

    def welcome(self, host: Host, mac: str, *, is_new: bool) -> None:
        """It has been given a lease, or has renewed one."""
        if is_new:
            self._checking_until[host.name] = self._clock() + _CHECKING_S
        self._learn(host, mac)

    def warning(self, host: Host, switch: Switch | None) -> str | None:
        port = self._ports[host.name]
        if switch is None:
            return None
        if fault := port_fault(switch, host.node, port):
            return f"host {host.name} is cut off: {fault}"
        if host.ip is None:
            return f"host {host.name} has no lease yet, so no IPv4 reaches it"
        if self.is_silent(host):
            return (
                f"host {host.name} does not answer ARP for {host.ip} on port {port} of {host.node}"
            )
        return None

    def is_silent(self, host: Host) -> bool:
        return host.ip is not None and self._unanswered[host.name] > _MOST_UNANSWERED

    def is_missing(self, host: Host, switch: Switch) -> bool:
        """Whether its port is down, or has left a probe before the last one unanswered."""
        is_down = port_fault(switch, host.node, self._ports[host.name]) is not None
        return is_down or self._unanswered[host.name] > 1

    def _learn(self, host: Host, mac: str) -> bool:
        self._heard.add(host.name)
        self._unanswered.pop(host.name, None)
        if mac == self.macs[host.name]:
            return False
        _LOG.info("host %s has the MAC address %s", host.name, mac)
        self.macs = self.macs | {host.name: mac}
        return True
