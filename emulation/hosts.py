"""An emulated host's addresses, routes and neighbours. All of it stays in the host's namespace."""

from collections.abc import Iterator
from ipaddress import ip_network

from topologies.network import Host, Network

HOST_INTERFACE = "eth0"
_ON = f"dev {HOST_INTERFACE}"
# A DHCP server offers only addresses of a subnet that its interface is on.
_LEASED_PREFIX_LENGTH = 24
# Any route that the user gives a gateway goes before one of this metric.
_LAST_RESORT = 65535


def sysctls(host: Host) -> dict[str, int]:
    settings = {}
    if host.ip6:
        wanted = {"accept_dad": 0, "router_solicitations": 0, "disable_ipv6": 0}
        settings = {f"ipv6/conf/{HOST_INTERFACE}/{key}": value for key, value in wanted.items()}
    if host.routes:
        settings |= {f"ipv4/conf/{each}/send_redirects": 0 for each in ("all", HOST_INTERFACE)}
        settings |= {"ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1}
    if host.routes and host.ip6:  # for the interfaces that the user adds behind it
        settings |= {f"ipv6/conf/{each}/disable_ipv6": 0 for each in ("default", "lo")}
    return settings


def ip_script(network: Network, host: Host) -> str:
    """For `ip -batch`, once Mininet has given the host its first IPv4 address."""
    lines = (*_addresses(host), *_routes(network, host), *_neighbours(network, host))
    return "".join(f"{line}\n" for line in lines)


def first_address(host: Host) -> str | None:
    length = _LEASED_PREFIX_LENGTH if host.dhcp_server else 32
    return None if host.ip is None else f"{host.ip}/{length}"


def _versions(host: Host) -> set[int]:
    return {4, 6} if host.ip6 else {4}


def _addresses(host: Host) -> Iterator[str]:
    """Last to first, since among equals Linux sends from the IPv6 address that came last."""
    for address in reversed(host.addresses):
        if address != host.ip:
            yield f"address add {ip_network(address)} {_ON}"


def _routes(network: Network, host: Host) -> Iterator[str]:
    """All is on the link, but for a gateway's prefixes. Listed hosts and leases stay on it."""
    versions = _versions(host)
    if 6 in versions:
        yield f"route add ::/0 {_ON}"
    routed = [(p, gateway) for gateway in network.hosts for p in gateway.routes]
    routed = [(prefix, gateway) for prefix, gateway in routed if prefix.version in versions]
    for server in (each for each in network.hosts if each.dhcp_server and each != host and routed):
        yield f"route replace {ip_network(str(first_address(server)), strict=False)} {_ON}"
    for address in (a for other in network.hosts if other != host for a in other.addresses):
        if any(address in prefix for prefix, _ in routed):
            yield f"route replace {ip_network(address)} {_ON}"
    for prefix, gateway in routed:
        next_hop = gateway.ip if prefix.version == 4 else gateway.ip6
        if gateway != host and next_hop:
            yield f"route replace {prefix} via {next_hop} {_ON} onlink"
        elif gateway == host and prefix.prefixlen:
            yield f"route add unreachable {prefix} metric {_LAST_RESORT}"


def _neighbours(network: Network, host: Host) -> Iterator[str]:
    """So that no packet waits for ARP."""
    versions = _versions(host)
    for other in network.hosts:
        for address in other.addresses if other is not host else ():
            if address.version in versions:
                yield f"neighbour add {address} lladdr {other.emulated_mac} {_ON} nud permanent"
