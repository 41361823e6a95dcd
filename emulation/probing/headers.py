"""Chooses the hosts and headers with which to probe a chain from one of its sources."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from itertools import product

from controller_app.functions.builtin.configs import FirewallConfig
from emulation.frames import Header
from placement.model.chain import Chain
from placement.model.ends import End
from placement.model.match import IPNetwork, Match, PortRange
from topologies.network import Host, Network
from topologies.routing import host_for

_Address = IPv4Address | IPv6Address

_MOST_HEADERS = 12
# For documentation (RFC 5737 and RFC 3849), and so for a host that has none, or a wide prefix.
_ANYWHERE: dict[int, _Address] = {4: IPv4Address("198.51.100.1"), 6: IPv6Address("2001:db8::5fc")}


class NoLeaseError(RuntimeError):
    """A probe needs the address of a host that has none yet."""


@dataclass(frozen=True)
class Flow:
    """Probes with one header. They arrive at any one of `receivers`.

    They cross a host's own link only where the chain names that host, as in the model.
    """

    sender: Host
    receivers: tuple[Host, ...]
    header: Header
    over_sender_link: bool = False
    over_receiver_link: bool = False

    def answered(self, header: Header) -> "Flow":
        """The flow of the replies that have this header."""
        sender = host_for(header.src, self.receivers) or self.receivers[0]
        return Flow(sender, (self.sender,), header, self.over_receiver_link, self.over_sender_link)


def candidate_flows(
    network: Network, chain: Chain, source: End, virtual_address: IPv4Address | None = None
) -> list[Flow]:
    """Flows that the chain matches. A firewall, or a chain of higher priority, may take some."""
    match, destination = chain.match, chain.ends(network).destination
    version, taken = match.version or 4, {a for host in network.hosts for a in host.addresses}
    sender = _pick(source.hosts, version, match.src)
    others = [
        host for host in destination.hosts if match.dst or (host != sender and host.addresses)
    ]
    receiver = _pick(others or destination.hosts, version, match.dst)
    for host, stated in ((sender, match.src), (receiver, match.dst or virtual_address)):
        if version == 4 and host.ip is None and stated is None:
            raise NoLeaseError(f"host {host.name} has no lease yet, so a probe has no address")

    def flow(header: Header) -> Flow:
        found = None if virtual_address else host_for(header.dst, destination.hosts)
        receivers = (found,) if found else destination.hosts
        return Flow(sender, receivers, header, source.is_host, destination.is_host)

    headers = []
    for hint in (*_allowed(chain, version), Match()):
        protocol = match.protocol or hint.protocol
        src = _addresses(sender, version, [match.src, hint.src], taken)[0]
        targets = _addresses(receiver, version, [match.dst, match.dst and hint.dst], taken)
        dscp = match.dscp if match.dscp is not None else hint.dscp or 0
        src_port = _ports(match.src_port, hint.src_port, 49152)[0]
        for dst, port, name in product(
            [virtual_address] if virtual_address else targets,
            _ports(match.dst_port, hint.dst_port, 40000),
            [protocol] if protocol else ["udp", "tcp", "icmp"],
        ):
            headers.append(Header(name, src, dst, src_port, port, dscp))
    return list(map(flow, list(dict.fromkeys(headers))[:_MOST_HEADERS]))


def _allowed(chain: Chain, version: int) -> list[Match]:
    firewalls = [function for function in chain.functions if function.type == "firewall"]
    rules = (r for each in firewalls for r in FirewallConfig.model_validate(each.config).allow)
    return [r for r in rules if r.overlaps(chain.match) and r.version in (None, version)]


def _pick(hosts: Sequence[Host], version: int, prefix: IPNetwork | None) -> Host:
    """One with an address that the match covers, or else a gateway for it, or else the first."""

    def misfit(host: Host) -> tuple[bool, bool]:
        own = (a for a in host.addresses if a.version == version)
        routes = (r for r in host.routes if r.version == version)
        if prefix is None:
            return not any(own), False
        return not any(a in prefix for a in own), not any(r.overlaps(prefix) for r in routes)

    return min(hosts, key=misfit)


def _addresses(
    host: Host, version: int, prefixes: Sequence[IPNetwork | None], taken: Collection[_Address]
) -> list[_Address]:
    """Its own and one behind it, as far as they lie within `prefixes`; or else any that does."""
    own: list[_Address] = [each for each in host.addresses if each.version == version]
    if (wanted := _narrowest(prefixes)) is None:
        return own[:1] or [_ANYWHERE[version]]
    routes = [r for r in host.routes if r.version == version and r.overlaps(wanted)]
    behind = [_within(_narrowest([route, wanted]) or wanted, taken) for route in routes[:1]]
    inside = [address for address in own if address in wanted]
    return inside[:1] + behind or [_within(wanted, taken)]


def _narrowest(prefixes: Sequence[IPNetwork | None]) -> IPNetwork | None:
    """They overlap, so the longest lies within the others."""
    return max(filter(None, prefixes), key=lambda prefix: prefix.prefixlen, default=None)


def _within(prefix: IPNetwork, taken: Collection[_Address]) -> _Address:
    """No host's, if possible. The first of a wide prefix may be one that no router forwards."""
    first = (prefix[n] for n in range(1, min(len(taken) + 2, prefix.num_addresses)))
    listed = [_ANYWHERE[prefix.version], *first, prefix[0]]
    return min((each for each in listed if each in prefix), key=taken.__contains__)


def _ports(stated: PortRange | None, hint: PortRange | None, usual: int) -> list[int]:
    ranges = [ports for ports in (stated, hint) if ports is not None]
    if not ranges:
        return [usual]
    return [max(1, *(ports.first for ports in ranges)), min(ports.last for ports in ranges)]
