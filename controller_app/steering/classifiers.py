"""Which packets a chain takes, and whether two chains claim the same ones.

A chain claims packets at each of its ends, and again where they return from a shared function.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from ipaddress import IPv4Network, ip_network
from typing import NamedTuple

from controller_app.openflow.rules import IPAddress
from controller_app.steering.deployment import Deployment
from placement.model.chain import Chain
from placement.model.match import IPNetwork, Match
from topologies.network import Host, Network

# A repair asks for each chain's claims a dozen times.
_REMEMBERED = 8192


@dataclass(frozen=True)
class Claim:
    """Packets that came from the hosts at `node`. The match always has a `dst`."""

    node: str
    match: Match
    priority: int
    reply: bool
    translated: bool = False  # a function has rewritten them since

    @cached_property
    def span(self) -> tuple[int, int]:
        assert self.match.dst is not None
        return _number(self.match.dst.network_address), _number(self.match.dst.broadcast_address)

    def clashes(self, other: "Claim") -> bool:
        """Priority settles an overlap only if it also did at the switch that both came from."""
        ranked = self.node == other.node and not (self.translated or other.translated)
        return (self.priority == other.priority or not ranked) and self.match.overlaps(other.match)


def takes_opposite(high: Claim, low: Claim) -> bool:
    """Whether one claims replies and the other requests, and they overlap by more than chance.

    It is chance where the higher one names a port that the lower one leaves to a client's choice.
    """
    port = "src_port" if high.reply else "dst_port"
    by_chance = getattr(high.match, port) is not None and getattr(low.match, port) is None
    return high.reply != low.reply and not by_chance


def _number(address: IPAddress) -> int:
    """IPv6 addresses come after all the IPv4 ones."""
    return int(address) + (2**32 if address.version == 6 else 0)


@cache
def host_prefix(address: IPAddress) -> IPNetwork:
    return ip_network(address)


class _Traffic(NamedTuple):
    """All that a chain's claims follow from, but for its NATs."""

    match: Match
    priority: int
    symmetric: bool
    source: str
    destination: str
    senders: tuple[Host, ...]
    receivers: tuple[Host, ...]

    @classmethod
    def of(cls, network: Network, chain: Chain) -> "_Traffic":
        ends = chain.source, chain.destination
        senders, receivers = (tuple(network.hosts_at[node]) for node in ends)
        return cls(chain.match, chain.priority, chain.symmetric, *ends, senders, receivers)


def _prefixes(hosts: Iterable[Host], version: int | None) -> list[IPNetwork]:
    return [
        host_prefix(address)
        for host in hosts
        for address in host.addresses
        if version in (None, address.version)
    ]


def forward_claims(network: Network, chain: Chain) -> list[Claim]:
    return [claim for claim in _claims(_Traffic.of(network, chain), None) if not claim.reply]


def claims(network: Network, deployment: Deployment) -> Sequence[Claim]:
    return _claims(_Traffic.of(network, deployment.chain), deployment.source_address())


def return_claims(network: Network, deployment: Deployment, index: int) -> Sequence[Claim]:
    """The chain's packets as they leave a shared function, where only headers can identify them.

    So each has a `src` too, which by default is one of the hosts that it came from.
    """
    address, rewritten = deployment.source_address(before=index), deployment.source_address()
    return _return_claims(_Traffic.of(network, deployment.chain), address, rewritten is not None)


@lru_cache(maxsize=_REMEMBERED)
def _claims(traffic: _Traffic, address: str | None) -> Sequence[Claim]:
    """A reply need not keep the DSCP, and a translator may choose another source port."""
    match, priority = traffic.match, traffic.priority
    found = [
        Claim(traffic.source, match.model_copy(update={"dst": dst}), priority, reply=False)
        for dst in ([match.dst] if match.dst else _prefixes(traffic.receivers, match.version))
    ]
    if traffic.symmetric:
        stated = IPv4Network(address) if address else match.src
        for dst in [stated] if stated else _prefixes(traffic.senders, match.version):
            reply = Match.model_construct(
                protocol=match.protocol,
                src=match.dst,
                dst=dst,
                src_port=match.dst_port,
                dst_port=None if address else match.src_port,
            )
            found.append(Claim(traffic.destination, reply, priority, reply=True))
    return found


@lru_cache(maxsize=_REMEMBERED)
def _return_claims(traffic: _Traffic, address: str | None, rewritten: bool) -> Sequence[Claim]:
    found = []
    for claim in _claims(traffic, address):
        match = claim.match
        if address and not claim.reply:
            if match.version != 4:
                continue
            match = match.model_copy(update={"src": IPv4Network(address), "src_port": None})
        translated = rewritten if claim.reply else address is not None
        hosts = traffic.receivers if claim.reply else traffic.senders
        for src in [match.src] if match.src else _prefixes(hosts, match.version):
            narrowed = match.model_copy(update={"src": src})
            found.append(Claim(claim.node, narrowed, claim.priority, claim.reply, translated))
    return found


class ClaimIndex:
    """The claims of the deployments that are held. `leads_to` may be called from any thread."""

    def __init__(self, network: Network) -> None:
        self._network = network
        # By a node or a side of a shared instance, by the span of destinations, and by deployment.
        self._at: dict[object, dict[tuple[int, int], dict[int, list[tuple[str, Claim]]]]] = {}
        self._filed: dict[int, set[tuple[object, tuple[int, int]]]] = {}

    def add(self, deployment: Deployment) -> None:
        filed = self._filed[id(deployment)] = set()
        for place, claim in self._placed(deployment):
            filed.add((place, claim.span))
            holders = self._at.setdefault(place, {}).setdefault(claim.span, {})
            holders.setdefault(id(deployment), []).append((deployment.chain.name, claim))

    def remove(self, deployment: Deployment) -> None:
        for place, span in self._filed.pop(id(deployment)):
            del self._at[place][span][id(deployment)]
            if not self._at[place][span]:
                del self._at[place][span]
            if not self._at[place]:
                del self._at[place]

    def conflict(self, deployment: Deployment) -> str | None:
        """Why a switch could not tell this chain's packets from another's, if that is so."""
        for claim in claims(self._network, deployment):
            for name, other in self._clashing(claim.node, deployment.chain.name, claim):
                can_rank = not (takes_opposite(claim, other) or takes_opposite(other, claim))
                advice = (
                    ", or give them different priorities"
                    if can_rank
                    else ", since a priority would send requests and replies different ways"
                )
                return (
                    f"its {'replies overlap' if claim.reply else 'match overlaps'} "
                    f"{'the replies' if other.reply else 'the match'} of chain {name} at "
                    f"{claim.node}; narrow one of them{advice}"
                )
        return None

    def rival(self, deployment: Deployment, index: int, instance_id: str) -> str | None:
        """A chain whose packets would look like this one's, if they shared that instance."""
        for claim in return_claims(self._network, deployment, index):
            for name, _ in self._clashing((instance_id, claim.reply), deployment.chain.name, claim):
                return name
        return None

    def leads_to(self, node: str, address: IPAddress) -> bool:
        """Whether some chain takes packets from `node`'s hosts to `address`."""
        number = _number(address)
        return any(low <= number <= high for low, high in list(self._at.get(node, ())))

    def _clashing(self, place: object, own: str, claim: Claim) -> Iterator[tuple[str, Claim]]:
        first, last = claim.span
        for (low, high), holders in self._at.get(place, {}).items():
            for listed in holders.values() if low <= last and first <= high else ():
                yield from (each for each in listed if each[0] != own and claim.clashes(each[1]))

    def _placed(self, deployment: Deployment) -> Iterator[tuple[object, Claim]]:
        for claim in claims(self._network, deployment):
            yield claim.node, claim
        for index, instance in enumerate(deployment.instances):
            if instance.shared:
                for claim in return_claims(self._network, deployment, index):
                    yield (instance.id, claim.reply), claim
