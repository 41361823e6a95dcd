"""Finds hosts that are not where the lab file has them: unlisted ones, and those that have moved.

One shows itself by its ARP, neighbour discovery or DHCP, or by its answer to a probe. It is then
probed in each round, and forgotten once it no longer answers.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

from controller_app.discovery.hosts import HostWatch
from controller_app.discovery.lldp import End
from controller_app.openflow.rules import IPAddress
from controller_app.openflow.switch import Switch, port_fault
from controller_app.steering.allocation import FUNCTION_PORTS
from controller_app.steering.plain.neighbours import probe
from topologies.network import Host, Network
from topologies.wiring import Wiring

_MOST_A_PORT, _MOST_KEPT, _MOST_SOUGHT = 8, 256, 32
_MOST_A_ROUND, _MOST_A_SEARCH = 200, 2000  # probes
_ROUNDS_KEPT = 3
# One with no address cannot be probed, and a DHCP client asks again within 64 s.
_ROUNDS_KEPT_WITHOUT_ADDRESS = 70


@dataclass(frozen=True)
class Stray:
    place: End
    address: IPAddress | None
    mac: str
    listed: str | None  # the host that the file has on that port
    moved: str | None  # the host whose address or MAC address it has

    def __str__(self) -> str:
        there = f"host {self.listed}" if self.listed else "nothing"
        who = f"{self.address or 'a DHCP client'} ({self.mac})"
        found = f"{who} is on {self.place}, where the file has {there}"
        if self.moved:
            return f"host {self.moved} has moved, or another has its address: {found}"
        return f"unlisted {'address' if self.listed else 'host'}: {found}"

    def document(self) -> dict[str, Any]:
        found = {"address": self.address and str(self.address), "mac": self.mac}
        return self.place._asdict() | found | {"listed": self.listed, "moved": self.moved}


class Strays:
    """For any thread. `network` gives the hosts with their leases."""

    def __init__(self, network: Callable[[], Network], wiring: Wiring, hosts: HostWatch) -> None:
        self._network, self._wiring, self._hosts = network, wiring, hosts
        listed = network().hosts
        self.names = {End(host.node, wiring.host_port[host.name]): host.name for host in listed}
        self._by_stated_mac = {host.mac: host.name for host in listed if host.mac}
        self._seen: dict[End, dict[IPAddress | None, str]] = {}  # MAC addresses
        self._quiet_rounds = Counter[tuple[End, IPAddress | None]]()
        self._sought: dict[IPAddress, None] = {}
        self._resume_at = 0
        self._lock = threading.Lock()

    def is_unlisted(self, place: End, switch: Switch) -> bool:
        is_known = place.port in self._wiring.cabled[place.node] or place.port in FUNCTION_PORTS
        return not is_known and place.port in switch.ports

    def hear(self, place: End, address: IPAddress | None, mac: str) -> None:
        """`place` is a host's port, or one that is unlisted."""
        if address and address.version == 6 and address.is_link_local:
            return
        with self._lock:
            seen = self._seen.get(place, {})
            has_room = len(seen) < _MOST_A_PORT and len(self._quiet_rounds) < _MOST_KEPT
            if address in seen or (has_room and self._stray(place, address, mac)):
                self._seen[place] = seen | {address: mac}
                self._quiet_rounds[place, address] = 0

    def note_sought(self, address: IPAddress) -> None:
        """A host has tried to reach this address, and nothing leads there."""
        if not (address.is_unspecified or address.is_multicast or address.is_link_local):
            with self._lock:
                self._sought.pop(address, None)
                self._sought[address] = None
                if len(self._sought) > _MOST_SOUGHT:
                    del self._sought[next(iter(self._sought))]

    def ask(self, switches: Mapping[str, Switch]) -> None:
        """One round. A missing host is looked for on the ports where no host answers."""
        hosts = [host for host in self._network().hosts if host.node in switches]
        missing = [host for host in hosts if self._hosts.is_missing(host, switches[host.node])]
        addresses = [host.ip for host in missing if host.ip]
        vacant = {host.name for host in (*missing, *(each for each in hosts if each.ip is None))}
        places = list(self._places(switches, vacant)) if addresses else []
        start = self._resume_at if self._resume_at < len(places) * len(addresses) else 0
        self._resume_at = start + _MOST_A_ROUND
        _send(switches, self._age(switches))
        _send(switches, islice(product(places, addresses), start, self._resume_at))

    def search(self, switches: Mapping[str, Switch]) -> bool:
        """Probe every host's port for the addresses last sought. Returns if there were any."""
        with self._lock:
            sought, self._sought = self._sought, {}
        known = {address for host in self._network().hosts for address in host.addresses}
        places = list(self._places(switches, set(self.names.values())))
        probes = ((p, each) for each in reversed(sought) if each not in known for p in places)
        return _send(switches, islice(probes, _MOST_A_SEARCH))

    def found(self) -> list[Stray]:
        with self._lock:
            seen = [(p, *each) for p, by in sorted(self._seen.items()) for each in by.items()]
        found = [stray for each in seen if (stray := self._stray(*each))]
        for place, name in self.names.items():  # it may have the right address, as by DHCP
            mac = self._hosts.macs[name]
            if mac and (moved := self._by_stated_mac.get(mac, name)) != name:
                host = self._network().host_named[name]
                if host.ip and not self._hosts.is_silent(host):
                    found.append(Stray(place, host.ip, mac, name, moved))
        return found

    def _stray(self, place: End, address: IPAddress | None, mac: str) -> Stray | None:
        network, listed = self._network(), self.names.get(place)
        moved = next((host.name for host in network.hosts if address in host.addresses), None)
        if listed and (
            moved == listed or (not moved and _routes(network.host_named[listed], address))
        ):
            return None
        if moved is None and self._hosts.macs.get(listed or "") != mac:
            moved = next((name for name, each in self._hosts.macs.items() if each == mac), None)
        return Stray(place, address, mac, listed, moved)

    def _age(self, switches: Mapping[str, Switch]) -> list[tuple[End, IPAddress]]:
        """Forgets those that have gone, and returns the rest."""
        with self._lock:
            for (place, address), rounds in list(self._quiet_rounds.items()):
                most = _ROUNDS_KEPT if address else _ROUNDS_KEPT_WITHOUT_ADDRESS
                switch = switches.get(place.node)
                self._quiet_rounds[place, address] += 1
                if (
                    rounds >= most
                    or (switch and port_fault(switch, *place))
                    or not self._stray(place, address, self._seen[place][address])
                ):
                    del self._quiet_rounds[place, address], self._seen[place][address]
            self._seen = {place: seen for place, seen in self._seen.items() if seen}
            return [(place, address) for place, address in self._quiet_rounds if address]

    def _places(self, switches: Mapping[str, Switch], hosts: set[str]) -> Iterator[End]:
        """The ports that are up, of these hosts and of none."""
        for node, switch in switches.items():
            for place in (End(node, number) for number, port in switch.ports.items() if port.up):
                if self.names.get(place) in hosts or self.is_unlisted(place, switch):
                    yield place


def _routes(host: Host, address: IPAddress | None) -> bool:
    return address is not None and any(address in prefix for prefix in host.routes)


def _send(switches: Mapping[str, Switch], probes: Iterable[tuple[End, IPAddress]]) -> bool:
    sent = False
    for place, address in probes:
        if place.node in switches:
            switches[place.node].send(place.port, probe(address))
            sent = True
    return sent
