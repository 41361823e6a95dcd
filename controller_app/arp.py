"""Answers ARP for addresses that only a chain leads to: a NAT's address, or a matched prefix."""

import struct
from collections.abc import Callable
from ipaddress import IPv4Address

from controller_app.rules import ARP, ARP_REQUEST, IPV4

# Classifiers ignore the Ethernet destination, so any unicast address will do.
_GATEWAY_MAC = bytes.fromhex("025fc0000001")
_FRAME = struct.Struct("!6s6sH HHBBH 6s4s6s4s")
_ETHERNET, _REPLY = 1, 2


def arp_reply(frame: bytes, is_reachable: Callable[[IPv4Address], bool]) -> bytes | None:
    if len(frame) < _FRAME.size:
        return None
    _, _, *kind, sender_mac, sender_ip, _, target_ip = _FRAME.unpack_from(frame)
    if kind != [ARP, _ETHERNET, IPV4, 6, 4, ARP_REQUEST]:
        return None
    # A host that announces an address, or checks that it is free, must hear nothing.
    if sender_ip in (target_ip, bytes(4)) or not is_reachable(IPv4Address(target_ip)):
        return None
    addresses = (_GATEWAY_MAC, target_ip, sender_mac, sender_ip)
    return _FRAME.pack(sender_mac, _GATEWAY_MAC, ARP, _ETHERNET, IPV4, 6, 4, _REPLY, *addresses)
