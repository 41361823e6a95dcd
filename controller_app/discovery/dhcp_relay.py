"""Carries each DHCP message from its host's port to the one that it is for, and notes the leases.

Only a whole DHCP message is carried, so nothing else can pass round a chain this way.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from controller_app.discovery.hosts import HostWatch
from controller_app.discovery.leases import Leases
from controller_app.openflow.rules import IPAddress
from controller_app.steering.plain.dhcp import BROADCAST, Kind, Message, servers
from topologies.network import Host, Network

_MOST_PER_S, _MOST_AWAITED = 20, 16  # requests of one host
_ANSWER_S = 30


class _Request(NamedTuple):
    host: Host
    message: Message
    at: float


class DhcpRelay:
    """One thread hears, and another takes the ACKs that wait."""

    def __init__(
        self,
        network: Network,
        leases: Leases,
        hosts: HostWatch,
        send: Callable[[Host, bytes], None],
        clock: Callable[[], float],
    ) -> None:
        self._servers, self._leases, self._hosts = servers(network), leases, hosts
        self._send, self._clock = send, clock
        self._awaited: dict[str, deque[_Request]] = defaultdict(lambda: deque(maxlen=_MOST_AWAITED))
        self._second, self._sent = 0, Counter[str]()
        self._acks: dict[Host, bytes] = {}

    def hear(self, host: Host, message: Message, frame: bytes) -> bool:
        """Returns whether a lease has changed, or an ACK waits."""
        before = self._leases.held
        if not message.kind.is_answer:
            self._request(host, message, frame)
        elif host.dhcp_server:
            self._answer(message, frame)
        return self._leases.held is not before

    def take_acks(self) -> dict[Host, bytes]:
        """To be sent once their leases' rules are in, so that no client loses its first packets."""
        return {host: self._acks.pop(host) for host in list(self._acks)}

    def is_renewing(self, address: IPAddress) -> bool:
        """The server must resolve the address to answer, even if its lease is not known here."""
        return any(request.message.held == address for request in self._recent())

    def _request(self, host: Host, message: Message, frame: bytes) -> None:
        now = self._clock()
        if int(now) != self._second:
            self._second, self._sent = int(now), Counter()
        self._sent[host.name] += 1
        if self._sent[host.name] > _MOST_PER_S:
            return
        if message.kind not in (Kind.RELEASE, Kind.DECLINE):
            self._awaited[host.name].append(_Request(host, message, now))
        elif message.held == self._leases.address(host.name):
            self._leases.end(host.name, "it has given it back")
        for server in self._servers:
            if server.name != host.name and message.destination in (BROADCAST, *server.addresses):
                self._send(server, _addressed(frame, self._hosts.macs[server.name]))

    def _answer(self, message: Message, frame: bytes) -> None:
        asked = [request for request in self._recent() if _is_answered(request, message)]
        if not asked:
            return
        host, request, _ = max(asked, key=lambda request: request.at)
        frame = _addressed(frame, request.sender_mac)
        if message.kind == Kind.ACK:  # another server's NAK then comes too late
            for each in asked:
                self._awaited[each.host.name].remove(each)
        # Otherwise the host is a gateway, and the client is behind it.
        is_own = request.sender_mac == request.client_mac
        if is_own and message.kind == Kind.NAK:
            self._leases.end(host.name, "the server has refused it")
        if is_own and message.kind == Kind.ACK and message.given:
            if not self._leases.grant(host.name, message.given, message.lease_s):
                return
            if host.ip is None:
                self._hosts.welcome(host, request.sender_mac, is_new=request.held is None)
                self._acks[host] = frame
                return
        self._send(host, frame)

    def _recent(self) -> list[_Request]:
        since = self._clock() - _ANSWER_S
        return [each for listed in self._awaited.values() for each in listed if each.at > since]


def _is_answered(request: _Request, answer: Message) -> bool:
    asked = request.message
    return (asked.transaction, asked.client_mac) == (answer.transaction, answer.client_mac)


def _addressed(frame: bytes, mac: str | None) -> bytes:
    """A frame that is not broadcast may bear an address that the controller gave out by ARP."""
    return frame if frame[0] & 1 or mac is None else bytes.fromhex(mac.replace(":", "")) + frame[6:]
