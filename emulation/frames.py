"""Probe frames: how to build one, and how to know one anywhere along its path."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

MARK = bytes.fromhex("5fc1ab70726f6265")
# The mark lies this far into the transport header, whatever the protocol: just past TCP's.
MARK_OFFSET = 20
ETHERNET_BYTES, _IP_BYTES, _IPV6_BYTES, _TAG_BYTES = 14, 20, 40, 4
_MARK_AT = ETHERNET_BYTES + _IP_BYTES + MARK_OFFSET
_MARK_ENDS_BY = ETHERNET_BYTES + _TAG_BYTES + _IPV6_BYTES + MARK_OFFSET + len(MARK)

_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
_SYN, _ICMPV6 = 0x02, 58
_ECHO_REQUESTS = {4: 8, 6: 128}


@dataclass(frozen=True)
class Header:
    protocol: str
    src: IPv4Address | IPv6Address
    dst: IPv4Address | IPv6Address
    src_port: int
    dst_port: int
    dscp: int = 0


def build_probe(header: Header, src_mac: str, dst_mac: str, number: int, frame_bytes: int) -> bytes:
    """A TCP probe is a SYN and an ICMP probe an echo request, which stateful functions accept."""
    version = header.dst.version
    ip_bytes = _IP_BYTES if version == 4 else _IPV6_BYTES
    length = max(frame_bytes - ETHERNET_BYTES - ip_bytes, MARK_OFFSET + len(MARK) + 8)
    protocol = _ICMPV6 if (header.protocol, version) == ("icmp", 6) else _PROTOCOLS[header.protocol]
    addresses = header.src.packed + header.dst.packed
    ports = struct.pack("!HH", header.src_port, header.dst_port)
    pseudo_header = addresses + struct.pack("!HH", protocol, length)
    if header.protocol == "tcp":
        transport, checksum_at = ports + struct.pack("!IIBBH", 1, 0, 5 << 4, _SYN, 65535), 16
    elif header.protocol == "udp":
        transport, checksum_at = ports + struct.pack("!H", length), 6
    else:
        transport, checksum_at = (
            struct.pack("!BBHHH", _ECHO_REQUESTS[version], 0, 0, header.src_port, 0),
            2,
        )
        pseudo_header = pseudo_header if version == 6 else b""
    segment = bytearray(transport.ljust(MARK_OFFSET, b"\0") + MARK + number.to_bytes(8, "big"))
    segment += bytes(length - len(segment))
    segment[checksum_at : checksum_at + 2] = _checksum(pseudo_header + segment)

    ethernet = bytes.fromhex(f"{dst_mac}{src_mac}".replace(":", ""))
    if version == 6:
        ipv6 = struct.pack("!HIHBB", 0x86DD, 6 << 28 | header.dscp << 22, length, protocol, 255)
        return ethernet + ipv6 + addresses + segment
    fields = (0x45, header.dscp << 2, _IP_BYTES + length, number & 0xFFFF, 0, 255, protocol, 0)
    ip = bytearray(struct.pack("!BBHHHBBH", *fields) + addresses)
    ip[10:12] = _checksum(bytes(ip))
    return ethernet + b"\x08\x00" + ip + segment


def probe_number(frame: bytes) -> int | None:
    """The number of a probe, with or without a VLAN tag. None for any other frame."""
    at = frame.find(MARK, _MARK_AT, _MARK_ENDS_BY)
    return None if at < 0 else int.from_bytes(frame[at + len(MARK) : at + len(MARK) + 8], "big")


def _checksum(data: bytes) -> bytes:
    """The Internet checksum. It is never 0 here, which in UDP would mean that there is none."""
    total = int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF
    return (0xFFFF - total).to_bytes(2, "big")
