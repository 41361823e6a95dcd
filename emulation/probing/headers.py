"""Chooses the hosts and headers with which to probe a chain."""

from ipaddress import IPv4Address, IPv6Address
from itertools import product

from controller_app.functions.builtin.configs import FirewallConfig
from emulation.frames import Header
from placement.model.chain import Chain
from placement.model.match import IPNetwork, Match, PortRange
from topologies.network import Host, Network

_MOST_HEADERS = 12
_ANY_IPV6 = IPv6Address("2001:db8::5fc")  # for a host that has none

_Address = IPv4Address | IPv6Address


def endpoints(network: Network, chain: Chain) -> tuple[Host, Host]:
    """A host at each end that the chain's match covers, or else the first one there."""

    def pick(hosts: list[Host], prefix: IPNetwork | None) -> Host:
        def suits(host: Host) -> bool:
            own = _own(host, chain.match.version or 4)
            return own in host.addresses and (prefix is None or own in prefix)

        return next(filter(suits, hosts), hosts[0])

    source = pick(network.hosts_at[chain.source], chain.match.src)
    candidates = network.hosts_at[chain.destination]
    if chain.match.dst is None:
        candidates = [host for host in candidates if host != source] or candidates
    return source, pick(candidates, chain.match.dst)


def candidate_headers(chain: Chain, source: Host, destination: Host) -> list[Header]:
    """Headers that the chain matches. A firewall, or a chain of higher priority, may take some."""
    firewalls = [function for function in chain.functions if function.type == "firewall"]
    allowed = [
        rule for each in firewalls for rule in FirewallConfig.model_validate(each.config).allow
    ]
    match = chain.match
    version, headers = match.version or 4, []
    hints = [r for r in allowed if r.overlaps(match) and r.version in (None, version)]
    for hint in (*hints, Match()):
        protocol = match.protocol or hint.protocol
        src = _address(_own(source, version), match.src, hint.src)
        dst = _address(_own(destination, version), match.dst, hint.dst if match.dst else None)
        dscp = match.dscp if match.dscp is not None else hint.dscp or 0
        src_port = _ports(match.src_port, hint.src_port, 49152)[0]
        dst_ports = _ports(match.dst_port, hint.dst_port, 40000)
        for port, name in product(dst_ports, [protocol] if protocol else ["udp", "tcp", "icmp"]):
            headers.append(Header(name, src, dst, src_port, port, dscp))
    return list(dict.fromkeys(headers))[:_MOST_HEADERS]


def _own(host: Host, version: int) -> _Address:
    return host.ip if version == 4 else host.ip6 or _ANY_IPV6


def _address(own: _Address, *prefixes: IPNetwork | None) -> _Address:
    """The prefixes overlap, so the longest lies within the others."""
    narrowest = max((p for p in prefixes if p), key=lambda prefix: prefix.prefixlen, default=None)
    if narrowest is None or own in narrowest:
        return own
    return narrowest[min(1, narrowest.num_addresses - 1)]


def _ports(stated: PortRange | None, hint: PortRange | None, usual: int) -> list[int]:
    ranges = [ports for ports in (stated, hint) if ports is not None]
    if not ranges:
        return [usual]
    return [max(1, *(ports.first for ports in ranges)), min(ports.last for ports in ranges)]
