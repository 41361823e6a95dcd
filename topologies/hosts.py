"""Builds a network's hosts from the `hosts` of a scenario, or of its topology."""

from collections.abc import Collection, Iterator, Sequence
from ipaddress import IPv4Address
from itertools import count

from topologies.network import Host, made_up_mac
from topologies.reading.errors import InputError, quoted, require_known
from topologies.routing import NEVER_ROUTED, contains
from topologies.spec import HostSpec

_FIRST_ADDRESS = IPv4Address("10.0.0.1")


def build_hosts(listed: Sequence[HostSpec], nodes: Collection[str]) -> tuple[Host, ...]:
    taken = {ip for spec in listed for ip in spec.ip or ()}
    free = (ip for offset in count() if (ip := _FIRST_ADDRESS + offset) not in taken)
    has_dhcp = any(spec.dhcp_server for spec in listed)
    hosts = []
    for index, spec in enumerate(listed):
        place = f"network.hosts[{index}]"
        require_known("node", spec.node, nodes, f"{place}.node")
        if not spec.ip and spec.dhcp_server:
            raise InputError(f"{place}.ip", "is required of a DHCP server")
        if not spec.ip and not has_dhcp and spec.port is not None:
            cause = "is required of a host with a port, unless another host is a dhcp_server"
            raise InputError(f"{place}.ip", cause)
        for position, prefix in enumerate(spec.routes):
            if any(contains(never, prefix) for never in NEVER_ROUTED):
                cause = f"{prefix} cannot lie behind a gateway"
                raise InputError(f"{place}.routes[{position}]", cause)
        # The MAC address of a host that takes a lease is made from an address that it never has.
        own = spec.ip or (next(free),)
        ipv4, ipv6 = spec.ip or (() if has_dhcp else own), spec.ip6 or ()
        hosts.append(
            Host(
                spec.name,
                spec.node,
                ip=next(iter(ipv4), None),
                mac=spec.mac or (made_up_mac(own[0]) if spec.port is None else None),
                ip6=next(iter(ipv6), None),
                port=spec.port,
                more_addresses=(*ipv4[1:], *ipv6[1:]),
                routes=spec.routes,
                dhcp_server=spec.dhcp_server,
                delay_ms=spec.delay_ms,
                bandwidth_mbps=spec.bandwidth_mbps,
            )
        )
    _require_unique(hosts)
    return tuple(hosts)


def _require_unique(hosts: Sequence[Host]) -> None:
    owners: dict[tuple[str, object], int] = {}
    for index, host in enumerate(hosts):
        for key, value in _identities(host):
            if (key, value) in owners:
                first = owners[key, value]
                cause = f"is already the {key} of network.hosts[{first}]"
                cause = "is given twice" if first == index else cause
                raise InputError(f"network.hosts[{index}].{key}", f"{quoted(str(value))} {cause}")
            owners[key, value] = index


def _identities(host: Host) -> Iterator[tuple[str, object]]:
    yield "name", host.name
    yield from (("ip" if each.version == 4 else "ip6", each) for each in host.addresses)
    yield from (("routes", prefix) for prefix in host.routes)
    if host.mac:
        yield "mac", host.mac
