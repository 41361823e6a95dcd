"""Probe frames: how to build one, and how to know one anywhere along its path."""

import struct
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

MARK = bytes.fromhex("5fc1ab70726f6265")
# The mark lies this far into the transport header, whatever the protocol: just past TCP's.
MARK_OFFSET = 20
ETHERNET_BYTES, _IP_BYTES, _IPV6_BYTES, _TAG_BYTES = 14, 20, 40, 4
_MARK_AT = ETHERNET_BYTES + _IP_BYTES + MARK_OFFSET
_MARK_ENDS_BY = ETHERNET_BYTES + _TAG_BYTES + _IPV6_BYTES + MARK_OFFSET + len(MARK)

_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
_SYN, _ACK, _ICMPV6 = 0x02, 0x10, 58
_ECHO_REQUESTS, _ECHO_REPLIES = {4: 8, 6: 128}, {4: 0, 6: 129}
# A probe's number starts with two bytes that limit it to some of its chain's segments.
_SERIAL_BITS = 48


@dataclass(frozen=True)
class Header:
    protocol: str
    src: IPv4Address | IPv6Address
    dst: IPv4Address | IPv6Address
    src_port: int
    dst_port: int
    dscp: int = 0


def least_frame_bytes(version: int) -> int:
    return ETHERNET_BYTES + _ip_bytes(version) + MARK_OFFSET + len(MARK) + 8


def build_probe(
    header: Header,
    src_mac: str,
    dst_mac: str,
    number: int,
    frame_bytes: int,
    *,
    reply: bool = False,
    established: bool = False,
) -> bytes:
    """A TCP probe is a SYN and an ICMP probe an echo request, which stateful functions accept.

    A `reply` is the SYN-ACK or the echo reply. Once those two have `established` a TCP connection,
    a probe is its first data in either direction.
    """
    version = header.dst.version
    length = max(frame_bytes, least_frame_bytes(version)) - ETHERNET_BYTES - _ip_bytes(version)
    protocol = _ICMPV6 if (header.protocol, version) == ("icmp", 6) else _PROTOCOLS[header.protocol]
    addresses = header.src.packed + header.dst.packed
    ports = struct.pack("!HH", header.src_port, header.dst_port)
    pseudo_header = addresses + struct.pack("!HH", protocol, length)
    if header.protocol == "tcp":
        sent, acknowledged, flags = (
            (2, 2, _ACK) if established else (1, 2 * reply, _SYN | _ACK * reply)
        )
        control = struct.pack("!IIBBH", sent, acknowledged, 5 << 4, flags, 65535)
        transport, checksum_at = ports + control, 16
    elif header.protocol == "udp":
        transport, checksum_at = ports + struct.pack("!H", length), 6
    else:
        kind = (_ECHO_REPLIES if reply else _ECHO_REQUESTS)[version]
        transport, checksum_at = struct.pack("!BBHHH", kind, 0, 0, header.src_port, 0), 2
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


def reply_header(header: Header, arrived: bytes) -> Header:
    """For the answer to a probe, as it `arrived`: a NAT may have changed its source."""
    version = header.dst.version
    transport, size = ETHERNET_BYTES + _ip_bytes(version), len(header.dst.packed)
    source = ip_address(arrived[transport - 2 * size : transport - size])
    (port,) = struct.unpack_from("!H", arrived, transport + 4 * (header.protocol == "icmp"))
    own_port = port if header.protocol == "icmp" else header.dst_port
    return replace(header, src=header.dst, dst=source, src_port=own_port, dst_port=port)


def limited_number(serial: int, first: int, end: int) -> int:
    """For a probe that loads the segments from `first` to before `end`, or to the last if 0."""
    return (first << 8 | end) << _SERIAL_BITS | serial


def segments_of(number: int) -> tuple[int, int]:
    return divmod(number >> _SERIAL_BITS, 256)


def _ip_bytes(version: int) -> int:
    return _IP_BYTES if version == 4 else _IPV6_BYTES


def _checksum(data: bytes) -> bytes:
    """The Internet checksum. It is never 0 here, which in UDP would mean that there is none."""
    total = int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF
    return (0xFFFF - total).to_bytes(2, "big")
