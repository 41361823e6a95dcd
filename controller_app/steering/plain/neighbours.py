"""ARP and IPv6 neighbour discovery, for addresses that only a chain or a gateway leads to.

Also the probes by which a port is asked whether it has an address.
"""

from collections.abc import Callable
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple

from controller_app.openflow.framework import arp, build_frame, ethernet, icmpv6, ipv6
from controller_app.openflow.headers import BROADCAST_MAC, solicited_node
from controller_app.openflow.rules import ARP, IPV4, IPV6, IPAddress
from placement.model.match import ICMPV6

# Classifiers and routes ignore the Ethernet destination, so any unicast address will do.
_GATEWAY_MAC, _GATEWAY_LINK_LOCAL = "02:5f:c0:00:00:01", "fe80::5f:c0ff:fe00:1"
_IPV4_OVER_ETHERNET = (arp.ARP_HW_TYPE_ETHERNET, IPV4, 6, 4)
_NOBODY = "00:00:00:00:00:00"
_ROUTER_SOLICITED_OVERRIDE = 0b111


class Statement(NamedTuple):
    """`mac` has the address `sender`, and asks for `target` or answers it."""

    mac: str
    sender: IPAddress
    target: IPAddress
    is_answer: bool


def read_statement(frame: bytes) -> Statement | None:
    """None for any other frame, for a check that an address is free, and for our own probes."""
    try:
        said = _parse(frame)
    except Exception:  # a malformed frame gives struct.error, AssertionError, TypeError and more
        return None
    if said is None or said.sender.is_unspecified or said.sender.is_multicast:
        return None
    return None if said.mac in (_NOBODY, _GATEWAY_MAC) or int(said.mac[:2], 16) & 1 else said


def read_question(frame: bytes) -> Statement | None:
    said = read_statement(frame)
    return None if said is None or said.is_answer else said


def _parse(frame: bytes) -> Statement | None:
    """Header by header: `Packet(frame)` would run any parser that a host's frame names."""
    link, _, payload = ethernet.ethernet.parser(frame)
    if link.ethertype == ARP:
        said, _, _ = arp.arp.parser(payload)
        is_usual = (said.hwtype, said.proto, said.hlen, said.plen) == _IPV4_OVER_ETHERNET
        if is_usual and said.opcode in (arp.ARP_REQUEST, arp.ARP_REPLY):
            sender, target = ip_address(said.src_ip), ip_address(said.dst_ip)
            return Statement(said.src_mac, sender, target, said.opcode == arp.ARP_REPLY)
    elif link.ethertype == IPV6:
        ip, _, payload = ipv6.ipv6.parser(payload)
        said, _, _ = icmpv6.icmpv6.parser(payload)
        if (ip.nxt, said.type_) == (ICMPV6, icmpv6.ND_NEIGHBOR_SOLICIT):
            return Statement(link.src, ip_address(ip.src), ip_address(said.data.dst), False)
        if (ip.nxt, said.type_) == (ICMPV6, icmpv6.ND_NEIGHBOR_ADVERT):
            return Statement(link.src, ip_address(said.data.dst), ip_address(ip.dst), True)
    return None


@lru_cache(maxsize=4096)
def probe(address: IPAddress) -> bytes:
    """An ARP probe (RFC 5227) has no sender's address, so it changes no host's cache."""
    if not isinstance(address, IPv6Address):
        request = arp.arp_ip(arp.ARP_REQUEST, _GATEWAY_MAC, "0.0.0.0", _NOBODY, str(address))
        return build_frame(BROADCAST_MAC, _GATEWAY_MAC, ARP, request)
    group = solicited_node(address)
    ip = ipv6.ipv6(nxt=ICMPV6, hop_limit=255, src=_GATEWAY_LINK_LOCAL, dst=str(group))
    neighbour = icmpv6.nd_neighbor(0, str(address), icmpv6.nd_option_sla(hw_src=_GATEWAY_MAC))
    request = icmpv6.icmpv6(icmpv6.ND_NEIGHBOR_SOLICIT, data=neighbour)
    return build_frame(f"33:33:{group.packed[-4:].hex(':')}", _GATEWAY_MAC, IPV6, ip, request)


def answer(frame: bytes, is_reachable: Callable[[IPAddress], bool]) -> bytes | None:
    question = read_question(frame)
    # A host that announces its own address must hear nothing.
    if question is None or question.sender == question.target or not is_reachable(question.target):
        return None
    mac, sender, target = question.mac, str(question.sender), str(question.target)
    if question.target.version == 4:
        reply = arp.arp_ip(arp.ARP_REPLY, _GATEWAY_MAC, target, mac, sender)
        return build_frame(mac, _GATEWAY_MAC, ARP, reply)
    ip = ipv6.ipv6(nxt=ICMPV6, hop_limit=255, src=target, dst=sender)
    option = icmpv6.nd_option_tla(hw_src=_GATEWAY_MAC)
    neighbour = icmpv6.nd_neighbor(_ROUTER_SOLICITED_OVERRIDE, target, option)
    reply = icmpv6.icmpv6(icmpv6.ND_NEIGHBOR_ADVERT, data=neighbour)
    return build_frame(mac, _GATEWAY_MAC, IPV6, ip, reply)
