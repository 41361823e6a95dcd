"""A chain's match, in OpenFlow 1.3's fields."""

from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv6Address, ip_address, ip_network
from itertools import product
from math import prod
from typing import Any

from controller_app.openflow.rules import ETH_TYPES
from placement.model.match import IPNetwork, Match, PortRange, protocol_number
from topologies.routing import contains

# OpenFlow 1.3 has no mask for a port, so a range takes a rule for each. Open vSwitch has masks.
MOST_LISTED_PORTS = 1024
IPV6_FRAGMENT = 44
BROADCAST_MAC = "ff:ff:ff:ff:ff:ff"

Fields = dict[str, Any]


def solicited_node(address: IPv6Address) -> IPv6Address:
    """The multicast address at which a host is asked for `address`."""
    return IPv6Address("ff02::1:ff00:0") + int(address) % 2**24


@lru_cache(maxsize=4096)
def prefix_fields(end: str, prefix: IPNetwork) -> Fields:
    """`end` is `src` or `dst`. Callers share the answer, and do not change it."""
    fields: Fields = {"eth_type": ETH_TYPES[prefix.version]}
    if prefix.prefixlen > 0:
        address = str(prefix.network_address)
        exact = prefix.prefixlen == prefix.max_prefixlen
        fields[f"ipv{prefix.version}_{end}"] = address if exact else (address, str(prefix.netmask))
    return fields


def narrowed_fields(fields: Fields, end: str, prefix: IPNetwork) -> Fields | None:
    """For those of the packets whose `src` or `dst` is in the prefix, if there can be any."""
    wanted = prefix_fields(end, prefix)
    if fields.get("eth_type") not in (None, wanted["eth_type"]):
        return None
    if (given := fields.get(f"ipv{prefix.version}_{end}")) is None:
        return fields | wanted
    address, mask = (given, None) if isinstance(given, str) else given
    length = prefix.max_prefixlen if mask is None else int(ip_address(mask)).bit_count()
    had = ip_network((address, length))
    return fields | wanted if contains(had, prefix) else fields if contains(prefix, had) else None


def match_fields(match: Match) -> list[Fields]:
    """One entry for each rule that the match takes."""
    fields, ranges = _portless_fields(match), _port_ranges(match)
    listed = port_combinations(match) <= MOST_LISTED_PORTS
    choices = [
        list(range(ports.first, ports.last + 1) if listed else _masked(ports))
        for ports in ranges.values()
    ]
    return [fields | dict(zip(ranges, values, strict=True)) for values in product(*choices)]


def fragment_fields(match: Match) -> Iterator[Fields]:
    """Fragments that may be part of a matched packet, though a switch cannot see that they are."""
    fields = _portless_fields(match)
    if match.has_ports:  # it sees their ports as 0
        yield fields | {f"{match.protocol}_src": 0, f"{match.protocol}_dst": 0}
    if match.protocol and match.version == 6:  # and no protocol in any but the first
        yield fields | {"ip_proto": IPV6_FRAGMENT}


def is_later_fragment(fields: Fields) -> bool:
    return fields.get("ip_proto") == IPV6_FRAGMENT


def port_combinations(match: Match) -> int:
    return prod(ports.last - ports.first + 1 for ports in _port_ranges(match).values())


def _portless_fields(match: Match) -> Fields:
    fields: Fields = {}
    for end, prefix in (("src", match.src), ("dst", match.dst)):
        if prefix is not None:
            fields |= prefix_fields(end, prefix)
    if match.protocol is not None:
        fields["ip_proto"] = protocol_number(match.protocol, match.version)
    if match.dscp is not None:
        fields["ip_dscp"] = match.dscp
    return fields


def _port_ranges(match: Match) -> dict[str, PortRange]:
    return {
        f"{match.protocol}_{end}": ports
        for end, ports in (("src", match.src_port), ("dst", match.dst_port))
        if ports is not None
    }


def _masked(ports: PortRange) -> Iterator[int | tuple[int, int]]:
    """Cover a range with aligned blocks."""
    first = ports.first
    while first <= ports.last:
        size = first & -first or 0x8000
        while first + size - 1 > ports.last:
            size //= 2
        yield first if size == 1 else (first, 0x10000 - size)
        first += size
