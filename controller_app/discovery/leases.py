"""The addresses that DHCP servers have given to the hosts that have no `ip` in the file."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from ipaddress import IPv4Address

from controller_app.openflow.rules import IPAddress
from topologies.network import Host, Network

_LOG = logging.getLogger(__name__)
# A client that is refused asks again well within this time.
_REFUSAL_S = 120

Lease = tuple[IPv4Address, float]  # and when it ends, in seconds since 1970


class Leases:
    """For any thread. `held` is replaced, and never changed."""

    def __init__(
        self, network: Network, stored: Mapping[str, Lease], clock: Callable[[], float]
    ) -> None:
        self._network, self._clock, self._epoch = network, clock, time.time() - clock()
        self._listed: dict[IPAddress, str] = {
            address: f"host {host.name}" for host in network.hosts for address in host.addresses
        }
        for each in network.appliances:
            if each.source_address:
                self._listed[each.source_address] = f"appliance {each.name}"
        leasing = {host.name for host in network.hosts if host.ip is None}
        self.held = {
            name: lease
            for name, lease in stored.items()
            if name in leasing and lease[0] not in self._listed
        }
        self._refusals: dict[str, tuple[str, float]] = {}  # by host: why, and when
        self._lock = threading.RLock()
        self.expire()

    def grant(self, name: str, address: IPv4Address, lease_s: float) -> bool:
        """Returns whether the host may have the address. One with an `ip` keeps that."""
        host = self._network.host_named[name]
        if objection := self._objection(host, address):
            text = f"host {name} is refused the lease of {address}, which {objection}"
            self._refusals[name] = text, self._clock()
            return False
        self._refusals.pop(name, None)
        with self._lock:
            for other, (held, _) in self.held.items():
                if held == address and other != name:
                    self.end(other, f"it has gone to host {name}")
            if host.ip is None:
                if self.address(name) != address:
                    _LOG.info("host %s has the lease of %s", name, address)
                self.held = self.held | {name: (address, self._epoch + self._clock() + lease_s)}
        return True

    def address(self, name: str) -> IPv4Address | None:
        lease = self.held.get(name)
        return lease[0] if lease else None

    def end(self, name: str, reason: str) -> None:
        with self._lock:
            if address := self.address(name):
                _LOG.info("host %s no longer has the lease of %s: %s", name, address, reason)
                self.held = {other: lease for other, lease in self.held.items() if other != name}

    def expire(self) -> None:
        with self._lock:
            for name, (_, ends) in self.held.items():
                if ends <= self._epoch + self._clock():
                    self.end(name, "it has expired")

    def refusal(self, name: str) -> str | None:
        text, at = self._refusals.get(name, (None, 0.0))
        return text if self._clock() < at + _REFUSAL_S else None

    def _objection(self, host: Host, address: IPv4Address) -> str | None:
        if address.is_multicast or address.is_loopback or address.packed == b"\xff" * 4:
            return "no host can have"
        if address in self._listed and address not in host.addresses:
            return f"the file gives to {self._listed[address]}; take it out of the server's range"
        return None
