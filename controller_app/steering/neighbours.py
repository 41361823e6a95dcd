"""ARP and IPv6 neighbour discovery, for addresses that only a chain or a gateway leads to.

Also the ARP probes by which hosts are asked for their own MAC addresses.
"""

from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from controller_app.openflow.framework import arp, build_frame, ethernet, icmpv6, ipv6
from controller_app.openflow.rules import ARP, IPV4, IPV6, IPAddress
from placement.model.match import ICMPV6

# Classifiers ignore the Ethernet destination, so any unicast address will do.
_GATEWAY_MAC = "02:5f:c0:00:00:01"
_IPV4_REQUEST = (arp.ARP_HW_TYPE_ETHERNET, IPV4, 6, 4, arp.ARP_REQUEST)
_NOBODY, EVERYBODY = "00:00:00:00:00:00", "ff:ff:ff:ff:ff:ff"
_ROUTER_SOLICITED_OVERRIDE = 0b111


class Question(NamedTuple):
    mac: str
    sender: IPAddress
    target: IPAddress


def read_question(frame: bytes) -> Question | None:
    """None for any other frame, and for a host that only checks that an address is free."""
    try:
        question = _parse(frame)
    except Exception:  # a malformed frame gives struct.error, AssertionError, TypeError and more
        return None
    return question if question and not question.sender.is_unspecified else None


def _parse(frame: bytes) -> Question | None:
    """Header by header: `Packet(frame)` would run any parser that a host's frame names."""
    link, _, payload = ethernet.ethernet.parser(frame)
    if link.ethertype == ARP:
        asked, _, _ = arp.arp.parser(payload)
        if (asked.hwtype, asked.proto, asked.hlen, asked.plen, asked.opcode) == _IPV4_REQUEST:
            return Question(asked.src_mac, ip_address(asked.src_ip), ip_address(asked.dst_ip))
    elif link.ethertype == IPV6:
        ip, _, payload = ipv6.ipv6.parser(payload)
        asked, _, _ = icmpv6.icmpv6.parser(payload)
        if (ip.nxt, asked.type_) == (ICMPV6, icmpv6.ND_NEIGHBOR_SOLICIT):
            return Question(link.src, ip_address(ip.src), ip_address(asked.data.dst))
    return None


def solicited_node(address: IPv6Address) -> IPv6Address:
    """The multicast address at which a host is asked for `address`."""
    return IPv6Address("ff02::1:ff00:0") + int(address) % 2**24


def probe(address: IPv4Address) -> bytes:
    """An ARP probe (RFC 5227). It has no sender's address, so it changes no host's cache."""
    request = arp.arp_ip(arp.ARP_REQUEST, _GATEWAY_MAC, "0.0.0.0", _NOBODY, str(address))
    return build_frame(EVERYBODY, _GATEWAY_MAC, ARP, request)


def read_probe_answer(frame: bytes, address: IPv4Address) -> str | None:
    """The unicast MAC address that the frame gives for `address`, if it is an ARP reply."""
    try:
        link, _, payload = ethernet.ethernet.parser(frame)
        said, _, _ = arp.arp.parser(payload)
    except Exception:  # as for a question
        return None
    if (link.ethertype, said.opcode, said.src_ip) != (ARP, arp.ARP_REPLY, str(address)):
        return None
    return None if said.src_mac == _NOBODY or int(said.src_mac[:2], 16) & 1 else str(said.src_mac)


def answer(frame: bytes, is_reachable: Callable[[IPAddress], bool]) -> bytes | None:
    question = read_question(frame)
    # A host that announces its own address must hear nothing.
    if question is None or question.sender == question.target or not is_reachable(question.target):
        return None
    mac, sender, target = map(str, question)
    if question.target.version == 4:
        reply = arp.arp_ip(arp.ARP_REPLY, _GATEWAY_MAC, target, mac, sender)
        return build_frame(mac, _GATEWAY_MAC, ARP, reply)
    ip = ipv6.ipv6(nxt=ICMPV6, hop_limit=255, src=target, dst=sender)
    option = icmpv6.nd_option_tla(hw_src=_GATEWAY_MAC)
    neighbour = icmpv6.nd_neighbor(_ROUTER_SOLICITED_OVERRIDE, target, option)
    reply = icmpv6.icmpv6(icmpv6.ND_NEIGHBOR_ADVERT, data=neighbour)
    return build_frame(mac, _GATEWAY_MAC, IPV6, ip, reply)
