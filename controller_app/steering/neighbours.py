"""ARP and IPv6 neighbour discovery, for addresses that only a chain leads to, such as a NAT's."""

import struct
from collections.abc import Callable
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from controller_app.openflow.rules import ADVERTISEMENT, ARP, ARP_REQUEST, IPV4, IPV6, SOLICITATION
from placement.model.match import ICMPV6

IPAddress = IPv4Address | IPv6Address

# Classifiers ignore the Ethernet destination, so any unicast address will do.
_GATEWAY_MAC = bytes.fromhex("025fc0000001")
_ARP = struct.Struct("!6s6sH HHBBH 6s4s6s4s")
_ND = struct.Struct("!6s6sH IHBB16s16s BBHI16s")
_ETHERNET, _ARP_REPLY = 1, 2
_HOP_LIMIT, _ROUTER_SOLICITED_OVERRIDE, _TARGET_MAC_OPTION = 255, 0xE0000000, b"\x02\x01"


class Question(NamedTuple):
    mac: bytes
    sender: IPAddress
    target: IPAddress


def read_question(frame: bytes) -> Question | None:
    """None for any other frame, and for a host that only checks that an address is free."""
    if len(frame) >= _ND.size and frame[12:14] == IPV6.to_bytes(2, "big"):
        _, mac, _, _, _, protocol, _, sender, _, kind, *_, target = _ND.unpack_from(frame)
        asks = (protocol, kind) == (ICMPV6, SOLICITATION)
    elif len(frame) >= _ARP.size:
        _, _, *kinds, mac, sender, _, target = _ARP.unpack_from(frame)
        asks = kinds == [ARP, _ETHERNET, IPV4, 6, 4, ARP_REQUEST]
    else:
        return None
    return Question(mac, ip_address(sender), ip_address(target)) if asks and any(sender) else None


def answer(frame: bytes, is_reachable: Callable[[IPAddress], bool]) -> bytes | None:
    question = read_question(frame)
    # A host that announces its own address must hear nothing.
    if question is None or question.sender == question.target or not is_reachable(question.target):
        return None
    mac, sender, target = question.mac, question.sender.packed, question.target.packed
    if question.target.version == 4:
        addresses = (_GATEWAY_MAC, target, mac, sender)
        return _ARP.pack(mac, _GATEWAY_MAC, ARP, _ETHERNET, IPV4, 6, 4, _ARP_REPLY, *addresses)

    def advertisement(checksum: int) -> bytes:
        ip = (6 << 28, 32, ICMPV6, _HOP_LIMIT, target, sender)
        icmp = (ADVERTISEMENT, 0, checksum, _ROUTER_SOLICITED_OVERRIDE, target)
        return _ND.pack(mac, _GATEWAY_MAC, IPV6, *ip, *icmp) + _TARGET_MAC_OPTION + _GATEWAY_MAC

    # The sum covers both addresses, the message, its length and its protocol.
    total = int.from_bytes(advertisement(0)[22:], "big") + 32 + ICMPV6
    return advertisement(-total % 0xFFFF)
