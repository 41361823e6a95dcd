"""Table 1: the packets that are for one host, by its own addresses and by its `routes`."""

import zlib
from collections.abc import Iterator, Sequence
from ipaddress import IPv6Address, ip_network

from controller_app.openflow.headers import BROADCAST_MAC, Fields, prefix_fields, solicited_node
from controller_app.openflow.rules import (
    ADVERTISEMENT,
    ARP,
    ARP_REQUEST,
    CONTROLLER_PORT,
    IPV6,
    PLAIN_TABLE,
    SOLICITATION,
    Action,
    IPAddress,
    Rule,
    Stage,
    make_rule,
)
from placement.model.match import ICMPV6
from topologies.network import Host, Network
from topologies.routing import NEVER_ROUTED, host_for, host_prefix
from topologies.wiring import Wiring

ARP_REQUESTS: Fields = {"eth_type": ARP, "arp_op": ARP_REQUEST}
SOLICITATIONS: Fields = {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": SOLICITATION}
ADVERTISEMENTS = SOLICITATIONS | {"icmpv6_type": ADVERTISEMENT}
TO_CONTROLLER = (("output", CONTROLLER_PORT),)

# A route's priority is `_ROUTE` plus the length of its prefix.
_ROUTE, _UNROUTED, _UNKNOWN, _HOST = 100, 290, 299, 300
_LINK_LOCAL = ip_network("fe80::/10")


def unknown_trap(node: str, kind: Fields) -> Rule:
    """For ARP or neighbour discovery that names no host."""
    return _rule(node, _UNKNOWN, kind, TO_CONTROLLER)


def gateway_for(network: Network, address: IPAddress) -> Host | None:
    """The host whose `routes` lead to the address. None for a host's own address."""
    host = host_for(address, network.hosts)
    is_routed = not any(address in prefix for prefix in NEVER_ROUTED)
    return host if host and is_routed and address not in host.addresses else None


class Destinations:
    """`network` is the file's, so a host without an `ip` in it is one that takes a lease."""

    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._link_ports, self._drops = wiring.link_port, network.unchained == "drop"
        self._leasing = {host.name for host in network.hosts if host.ip is None}
        self._routed = {prefix.version for host in network.hosts for prefix in host.routes}

    def towards(self, node: str, host: Host, onward: Sequence[Action]) -> Iterator[Rule]:
        for address in host.addresses:
            if isinstance(address, IPv6Address):
                yield from self._discovering(node, host, address, onward)
            else:
                yield _rule(node, _HOST, {"eth_type": ARP, "arp_tpa": str(address)}, onward)
        if host.ip6 is not None and host.mac is not None:
            # The answer may go to a link-local address, which the file does not have.
            scope = prefix_fields("dst", _LINK_LOCAL) if self._is_strict(host) else {}
            yield _rule(node, _HOST + 1, ADVERTISEMENTS | scope | {"eth_dst": host.mac}, onward)
        if self._drops:
            return
        addressed = [*_addressing(host.mac), *onward]
        for address in host.addresses:
            match = prefix_fields("dst", host_prefix(address))
            if host.name in self._leasing and address == host.ip:
                yield from self._leased(node, host, match, onward)
            else:
                yield _rule(node, _HOST, match, onward)
        for prefix in host.routes:
            yield _rule(node, _ROUTE + prefix.prefixlen, prefix_fields("dst", prefix), addressed)

    def unrouted(self, node: str) -> Iterator[Rule]:
        """What stays on its link, though a route covers it."""
        if self._routed and not self._drops:
            yield _rule(node, _UNROUTED, {"eth_dst": BROADCAST_MAC}, [])
            for prefix in NEVER_ROUTED:
                if prefix.version in self._routed:
                    yield _rule(node, _UNROUTED, prefix_fields("dst", prefix), [])

    def _is_strict(self, host: Host) -> bool:
        """Whether neighbour discovery must be addressed to it: a gateway would send the rest on."""
        return self._drops or bool(host.routes)

    def _discovering(
        self, node: str, host: Host, address: IPv6Address, onward: Sequence[Action]
    ) -> Iterator[Rule]:
        asking = SOLICITATIONS | {"ipv6_nd_target": str(address)}
        if not self._is_strict(host):
            yield _rule(node, _HOST + 2, asking, onward)
            return
        for each in (address, solicited_node(address)):
            yield _rule(node, _HOST + 2, asking | {"ipv6_dst": str(each)}, onward)
        yield _rule(node, _HOST + 2, ADVERTISEMENTS | {"ipv6_dst": str(address)}, onward)

    def _leased(
        self, node: str, host: Host, match: Fields, onward: Sequence[Action]
    ) -> Iterator[Rule]:
        """A switch has these only while it has the classifiers for the address: hence their stage.

        The first switch labels a packet, and the others take no other from a link. So one that was
        away when the lease changed, and has the wrong classifiers, cannot reach the host.
        """
        label = "02:5f:" + (zlib.crc32(host.name.encode()) | 0xF << 28).to_bytes(4, "big").hex(":")
        is_last = node == host.node
        delivered = [*_addressing(host.mac if is_last else None), *onward]
        labelled = delivered if is_last else [*_addressing(label), *onward]
        yield _rule(node, _HOST, match, labelled, Stage.PLAIN)
        for port in self._link_ports[node].values():
            yield _rule(node, _HOST + 1, match | {"in_port": port}, [])
        yield _rule(node, _HOST + 2, match | {"eth_dst": label}, delivered, Stage.PLAIN)


def _addressing(mac: str | None) -> list[Action]:
    return [("set", "eth_dst", mac)] if mac else []


def _rule(
    node: str, priority: int, match: Fields, actions: Sequence[Action], stage: Stage = Stage.TRANSIT
) -> Rule:
    return make_rule(node, stage, priority, match, actions, PLAIN_TABLE)
