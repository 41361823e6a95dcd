"""Which addresses lead to which host: its own, and by longest prefix those of its `routes`."""

from collections.abc import Collection, Iterable, Iterator
from functools import cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

from topologies.network import Host

IPNetwork = IPv4Network | IPv6Network

# Multicast, broadcast and link-local addresses.
NEVER_ROUTED = tuple(map(ip_network, ("224.0.0.0/3", "ff00::/8", "fe80::/10")))


@cache
def host_prefix(address: IPv4Address | IPv6Address) -> IPNetwork:
    return ip_network(address)


def contains(outer: IPNetwork, inner: IPNetwork) -> bool:
    return outer.prefixlen <= inner.prefixlen and inner.network_address in outer


def prefixes_of(host: Host, everyone: Collection[Host]) -> list[IPNetwork]:
    """No two overlap, and none overlaps another host's. Only a gateway's depend on `everyone`."""
    others = _stated(each for each in everyone if host.routes and each.name != host.name)
    routed = [part for route in host.routes for part in _without(route, [*others, *host.routes])]
    own = map(host_prefix, host.addresses)
    return [each for each in own if not any(contains(part, each) for part in routed)] + routed


def behind(
    prefix: IPNetwork, hosts: Collection[Host], everyone: Collection[Host]
) -> list[IPNetwork]:
    """If it lies within the routes of `hosts`, less the parts that lead to other hosts."""
    if not any(contains(route, prefix) for host in hosts for route in host.routes):
        return [prefix]
    return list(_without(prefix, _stated(each for each in everyone if each not in hosts)))


def host_for(address: IPv4Address | IPv6Address, hosts: Iterable[Host]) -> Host | None:
    found = [
        (prefix.prefixlen, host)
        for host in hosts
        for prefix in _stated([host])
        if address in prefix
    ]
    return max(found, key=lambda each: each[0])[1] if found else None


def _stated(hosts: Iterable[Host]) -> list[IPNetwork]:
    return [each for host in hosts for each in (*map(host_prefix, host.addresses), *host.routes)]


def _without(prefix: IPNetwork, others: Iterable[IPNetwork]) -> Iterator[IPNetwork]:
    """Less the longer prefixes among `others`, and what is never routed."""

    def parts(whole: IPNetwork, holes: list[IPNetwork]) -> Iterator[IPNetwork]:
        holes = [hole for hole in holes if contains(whole, hole)]
        if not holes:
            yield whole
        elif whole not in holes:
            for half in whole.subnets():
                yield from parts(half, holes)

    return parts(prefix, [each for each in (*others, *NEVER_ROUTED) if each != prefix])
