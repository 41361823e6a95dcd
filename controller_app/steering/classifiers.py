"""Which packets a chain takes: at each end, and where they return from a shared function."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from ipaddress import ip_network
from typing import Generic, NamedTuple, TypeVar

from controller_app.functions.builtin.configs import BUILTIN_TYPES
from controller_app.openflow.headers import Fields, fragment_fields, match_fields
from controller_app.openflow.rules import IPAddress
from controller_app.steering.deployment import Deployment, Translation
from placement.model.chain import Chain
from placement.model.ends import End, Ends
from placement.model.match import IPNetwork, Match, PortRange
from topologies.network import Host, Network
from topologies.routing import behind, prefixes_of

# A repair asks for each chain's claims a dozen times.
_REMEMBERED = 8192
_ANY_IPV4 = ip_network("0.0.0.0/0")
_T = TypeVar("_T")


class _Same(Generic[_T]):
    """A key that stands for one object, which is too large to hash or compare each time."""

    def __init__(self, value: _T) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


class _Party(NamedTuple):
    """Addresses that packets come from or go to. A host without a lease may get any."""

    prefix: IPNetwork | None
    owner: str | None = None  # a host's name, or the address of a function
    is_known: bool = True

    def is_apart(self, other: "_Party") -> bool:
        """Whether they differ, though a prefix cannot say so yet."""
        is_open = not (self.is_known and other.is_known)
        return is_open and None not in (self.owner, other.owner) and self.owner != other.owner


@dataclass(frozen=True)
class Claim:
    """Packets that came from the hosts of `end`. The match always has a `dst`."""

    end: End
    match: Match
    priority: int
    reply: bool
    fragments: bool  # it takes those that its match cannot be checked on
    parties: tuple[_Party, _Party]  # of `src` and `dst`
    translated: bool = False  # a function has rewritten them since

    @property
    def node(self) -> str:
        return self.end.node

    @cached_property
    def hosts(self) -> frozenset[str]:
        return frozenset(host.name for host in self.end.hosts)

    @property
    def is_known(self) -> bool:
        """If not, it only keeps a place for a host that has yet to get its address."""
        return self.parties[0].is_known and self.parties[1].is_known

    @cached_property
    def span(self) -> tuple[int, int]:
        assert self.match.dst is not None
        return number(self.match.dst.network_address), number(self.match.dst.broadcast_address)

    @cached_property
    def fields(self) -> list[Fields]:
        """One entry for each rule that it takes."""
        if not self.is_known:
            return []
        return [*match_fields(self.match), *(fragment_fields(self.match) if self.fragments else ())]

    def overlaps(self, other: "Claim", *, without: Sequence[str] = ()) -> bool:
        """Whether some headers meet both, if the match's fields `without` are not looked at."""
        match = self.match.model_copy(update=dict.fromkeys(without)) if without else self.match
        return match.overlaps(other.match) and not any(
            map(_Party.is_apart, self.parties, other.parties)
        )

    def clashes(self, other: "Claim") -> bool:
        """Priority settles an overlap only if it also did at the ports that both came from."""
        low, high = (self, other) if self.priority < other.priority else (other, self)
        ranked = low.hosts <= high.hosts and not (self.translated or other.translated)
        return (self.priority == other.priority or not ranked) and self.overlaps(other)

    def contests_fragments(self, other: "Claim") -> bool:
        """Whether it would take fragments that may be `other`'s, or lose its own to a drop."""
        if not self.fragments:
            return False
        ours, theirs, is_below = self.match, other.match, self.priority < other.priority
        ports = ("src_port", "dst_port")
        is_blind = ours.has_ports and (theirs.has_ports or not is_below)
        if is_blind and self.overlaps(other, without=ports):
            return True
        if ours.version != 6 or not ours.protocol:
            return False
        # IPv6's later fragments show no protocol. They are of no use where the first is dropped.
        is_settled = not theirs.protocol if is_below else theirs.has_ports and not other.fragments
        return not is_settled and self.overlaps(other, without=(*ports, "protocol"))


def share_fragments(one: Claim, other: Claim) -> bool:
    return one.contests_fragments(other) or other.contests_fragments(one)


def takes_opposite(high: Claim, low: Claim) -> bool:
    """Whether one claims replies and the other requests, and they overlap by more than chance.

    It is chance where the higher one names a port that the lower one leaves to a client's choice.
    """
    port = "src_port" if high.reply else "dst_port"
    by_chance = getattr(high.match, port) is not None and getattr(low.match, port) is None
    return high.reply != low.reply and not by_chance


def number(address: IPAddress) -> int:
    """IPv6 addresses come after all the IPv4 ones."""
    return int(address) + (2**32 if address.version == 6 else 0)


@dataclass(frozen=True)
class _Traffic:
    """All that a chain's claims follow from, but for its translations."""

    match: Match
    priority: int
    symmetric: bool
    fragments: bool
    ends: Ends
    everyone: tuple[Host, ...]  # only where an end has a gateway
    virtual_address: str | None

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.match, self.priority, self.ends, self.virtual_address))

    @classmethod
    def of(cls, network: Network, chain: Chain, virtual_address: str | None) -> "_Traffic":
        ends, match = chain.ends(network), chain.match
        if virtual_address and match.dst is None:
            match = match.model_copy(update={"dst": ip_network(virtual_address)})
        has_gateway = any(host.routes for host in (*ends.senders, *ends.destination.hosts))
        everyone, fragments = network.hosts if has_gateway else (), bool(chain.fragments)
        return cls(
            match, chain.priority, chain.symmetric, fragments, ends, everyone, virtual_address
        )

    def parties(self, stated: IPNetwork | None, hosts: Sequence[Host]) -> list[_Party]:
        """What the match states, or else all that leads to these hosts."""
        if self.virtual_address and stated == ip_network(self.virtual_address):
            return [_of_address(self.virtual_address)]
        if stated is not None:
            return [_Party(each) for each in behind(stated, hosts, self.everyone)]
        found = [_Party(each, h.name) for h in hosts for each in prefixes_of(h, self.everyone)]
        found += [_Party(_ANY_IPV4, h.name, is_known=False) for h in hosts if h.ip is None]
        return [each for each in found if each.prefix and self.has_version(each.prefix)]

    def has_version(self, prefix: IPNetwork) -> bool:
        return self.match.version in (None, prefix.version)

    def servers(self, done: Translation) -> Iterator[tuple[IPNetwork | None, PortRange | None]]:
        """The addresses and ports that its packets are for, once `done` is."""
        match, backends = self.match, done.backends
        if backends is None or match.dst != ip_network(self.virtual_address or _ANY_IPV4):
            yield match.dst, match.dst_port
        if backends is not None:
            port = match.dst_port if backends.keeps_port else None
            if backends.port and match.protocol in ("tcp", "udp"):
                port = PortRange(backends.port, backends.port)
            for address in backends.addresses or (None,):
                yield ip_network(address) if address else None, port

    def claim(self, end: End, match: Match, src: _Party, dst: _Party, *, reply: bool) -> Claim:
        match = match.model_copy(update={"src": src.prefix, "dst": dst.prefix})
        return Claim(end, match, self.priority, reply, self.fragments, (src, dst))


def _of_address(address: str) -> _Party:
    return _Party(ip_network(address), address)


def forward_claims(network: Network, chain: Chain, virtual_address: str | None) -> Sequence[Claim]:
    return _requests(_Traffic.of(network, chain, virtual_address), Translation())


def foreseen_claims(network: Network, chain: Chain) -> Sequence[Claim]:
    """Those that a chain is sure to have once deployed, going by the built-in types.

    A type that is not built in may translate, so such a chain's replies are not known.
    """
    types = {function.type for function in chain.functions}
    if any("virtual_address" in function.config for function in chain.functions):
        return []
    traffic = _Traffic.of(network, chain, None)
    keeps_addresses = types <= BUILTIN_TYPES.keys() - {"nat"} - network.appliance_types
    return (_claims if keeps_addresses else _requests)(traffic, Translation())


def reply_claims(network: Network, deployment: Deployment) -> Sequence[Claim]:
    """Those that the chain has, or would have if it were symmetric."""
    return _replies(_traffic(network, deployment), deployment.translation())


def claims(network: Network, deployment: Deployment) -> Sequence[Claim]:
    return _claims(_traffic(network, deployment), deployment.translation())


def return_claims(network: Network, deployment: Deployment, index: int) -> Sequence[Claim]:
    """The chain's packets as they leave a shared function, where only headers can identify them.

    So each has a `src` too, which by default is one of the hosts that it came from.
    """
    done, whole = deployment.translation(before=index), deployment.translation()
    return _return_claims(_traffic(network, deployment), done, any(whole))


def _traffic(network: Network, deployment: Deployment) -> _Traffic:
    return _traffic_of(_Same(network), _Same(deployment.chain), deployment.virtual_address)


@lru_cache(maxsize=_REMEMBERED)
def _traffic_of(network: _Same[Network], chain: _Same[Chain], address: str | None) -> _Traffic:
    return _Traffic.of(network.value, chain.value, address)


@lru_cache(maxsize=_REMEMBERED)
def _claims(traffic: _Traffic, whole: Translation) -> Sequence[Claim]:
    return _requests(traffic, Translation()) + (
        _replies(traffic, whole) if traffic.symmetric else []
    )


def _requests(traffic: _Traffic, done: Translation) -> list[Claim]:
    match, src = traffic.match, _Party(traffic.match.src)
    if done.source:
        match, src = match.model_copy(update={"src_port": None}), _of_address(done.source)
    return [
        traffic.claim(end, match.model_copy(update={"dst_port": port}), src, dst, reply=False)
        for stated, port in traffic.servers(done)
        for dst in traffic.parties(stated, traffic.ends.destination.hosts)
        if dst.prefix and (dst.prefix.version == 4 or not done.source)
        for end in traffic.ends.sources
    ]


def _replies(traffic: _Traffic, done: Translation) -> list[Claim]:
    """A reply need not keep the DSCP, and a translator may choose another source port."""
    match, ends = traffic.match, traffic.ends
    clients = (
        [_of_address(done.source)] if done.source else traffic.parties(match.src, ends.senders)
    )
    found = []
    for stated, port in traffic.servers(done):
        reply = Match.model_construct(
            protocol=match.protocol, src_port=port, dst_port=None if done.source else match.src_port
        )
        found += [
            traffic.claim(ends.destination, reply, _Party(stated), dst, reply=True)
            for dst in clients
        ]
    return found


@lru_cache(maxsize=_REMEMBERED)
def _return_claims(traffic: _Traffic, done: Translation, rewritten: bool) -> Sequence[Claim]:
    found = []
    for claim in _requests(traffic, done) + (_replies(traffic, done) if traffic.symmetric else []):
        stated, dst = claim.parties
        for src in [stated] if stated.prefix else traffic.parties(None, claim.end.hosts):
            if src.prefix and src.prefix.version == claim.match.version:
                narrowed = traffic.claim(claim.end, claim.match, src, dst, reply=claim.reply)
                found.append(replace(narrowed, translated=rewritten if claim.reply else any(done)))
    return found
