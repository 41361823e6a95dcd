"""What hosts send the controller: it answers them, and learns their addresses and places."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from controller_app.discovery.dhcp_relay import DhcpRelay
from controller_app.discovery.hosts import HostWatch
from controller_app.discovery.leases import Leases
from controller_app.discovery.lldp import End
from controller_app.discovery.strays import Strays
from controller_app.intent.reconciler import Reconciler
from controller_app.intent.store import Store, StoreError
from controller_app.openflow.rules import IPAddress
from controller_app.steering.plain.destinations import gateway_for
from controller_app.steering.plain.dhcp import read_message
from controller_app.steering.plain.forwarding import routed_ports
from controller_app.steering.plain.neighbours import Statement, answer, read_statement
from topologies.network import Host, Network
from topologies.wiring import Wiring

_SEARCH_S = 0.2


class Hosts:
    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        store: Store,
        reconciler: Reconciler,
        chain_leads_to: Callable[[Host, IPAddress], bool],
        wake: Callable[[], None],
        clock: Callable[[], float],
    ) -> None:
        self._network, self._wiring, self._store = network, wiring, store
        self._reconciler, self._tables = reconciler, reconciler.tables
        self._chain_leads_to, self._wake = chain_leads_to, wake
        self.watch = HostWatch(lambda: reconciler.network, wiring, store.facts.host_macs, clock)
        self.leases = Leases(network, store.facts.leases, clock)
        self.strays = Strays(lambda: reconciler.network, wiring, self.watch)
        self._relay = DhcpRelay(network, self.leases, self.watch, self._send, clock)
        reconciler.readdress(self.watch.macs, {n: ip for n, (ip, _) in self.leases.held.items()})

    @contextmanager
    def following(self) -> Iterator[None]:
        """Goes round a pass of the reconciler, which then installs the hosts' new addresses."""
        acks = self._relay.take_acks()
        self.leases.expire()
        macs, leases = self.watch.macs, self.leases.held
        self._reconciler.readdress(macs, {name: ip for name, (ip, _) in leases.items()})
        yield
        with suppress(StoreError):  # the next pass tries again
            self._store.note_hosts(self._network, macs, leases)
        for host, frame in acks.items():
            self._send(host, frame)

    def packet_in(self, place: End, frame: bytes) -> bytes | None:
        """Returns a frame to send back."""
        if place.port in routed_ports(self._network, place.node):
            return answer(frame, lambda address: True)
        if name := self.strays.names.get(place):
            if said := read_statement(frame):
                return self._hear(self._reconciler.network.host_named[name], place, said, frame)
            message = read_message(frame)
            if message and self._relay.hear(self._network.host_named[name], message, frame):
                self._wake()
        elif (switch := self._tables.switch(place.node)) and self.strays.is_unlisted(place, switch):
            if said := read_statement(frame):
                self.strays.hear(place, said.sender, said.mac)
            elif (message := read_message(frame)) and not message.kind.is_answer:
                self.strays.hear(place, message.held, message.sender_mac)
        return None

    def search(self) -> None:
        """For someone who is looking for a fault: who has the addresses that hosts have sought?"""
        if self.strays.search(self._tables.connected()):
            time.sleep(_SEARCH_S)

    def _hear(self, host: Host, place: End, said: Statement, frame: bytes) -> bytes | None:
        if self.watch.hear(host, said):
            self._wake()
        if said.sender not in host.addresses:
            self.strays.hear(place, said.sender, said.mac)
        if said.target.is_unspecified:  # it answers a probe
            return None
        gateway = gateway_for(self._reconciler.network, said.target)
        is_claimed = self._chain_leads_to(host, said.target)
        # The host at a chain's end may answer for that chain's addresses without `routes`.
        if gateway or not is_claimed:
            self.strays.note_sought(said.target)
        is_routed = gateway is not None and gateway.name != host.name
        is_client = host.dhcp_server and self._relay.is_renewing(said.target)
        return answer(frame, lambda address: is_claimed or is_routed or is_client)

    def _send(self, host: Host, frame: bytes) -> None:
        if switch := self._tables.switch(host.node):
            switch.send(self._wiring.host_port[host.name], frame)
