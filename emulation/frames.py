"""Probe frames: how to build one, and where its mark and its number lie."""

import struct
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address, ip_address

MARK = bytes.fromhex("5fc1ab70726f6265")
# The mark lies this far into the transport header, whatever the protocol: just past TCP's.
MARK_OFFSET = 20
ETHERNET_BYTES = 14
_IP_BYTES = {4: 20, 6: 40}
# In a frame with no tag, by IP version. The probe's number follows, in 8 bytes.
MARK_AT = {version: ETHERNET_BYTES + size + MARK_OFFSET for version, size in _IP_BYTES.items()}

_PROTOCOLS = {"icmp": 1, "tcp": 6, "udp": 17}
_SYN, _ACK, _ICMPV6 = 0x02, 0x10, 58
_ECHO_REQUESTS, _ECHO_REPLIES = {4: 8, 6: 128}, {4: 0, 6: 129}


@dataclass(frozen=True)
class Header:
    protocol: str
    src: IPv4Address | IPv6Address
    dst: IPv4Address | IPv6Address
    src_port: int
    dst_port: int
    dscp: int = 0


@dataclass(frozen=True)
class Template:
    """A probe whose number is 0. The generator fills that in, and mends the checksum."""

    frame: bytes
    number_at: int
    checksum_at: int


def least_frame_bytes(version: int) -> int:
    return MARK_AT[version] + len(MARK) + 8


def build_probe(
    header: Header,
    src_mac: str,
    dst_mac: str,
    frame_bytes: int,
    *,
    reply: bool = False,
    established: bool = False,
) -> Template:
    """A TCP probe is a SYN and an ICMP probe an echo request, which stateful functions accept.

    A `reply` is the SYN-ACK or the echo reply. Once those two have `established` a TCP connection,
    a probe is its first data in either direction.
    """
    version = header.dst.version
    length = max(frame_bytes, least_frame_bytes(version)) - ETHERNET_BYTES - _IP_BYTES[version]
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
    segment = bytearray(transport.ljust(MARK_OFFSET, b"\0") + MARK)
    segment += bytes(length - len(segment))
    segment[checksum_at : checksum_at + 2] = _checksum(pseudo_header + segment)

    if version == 6:
        fields = (0x86DD, 6 << 28 | header.dscp << 22, length, protocol, 255)
        network = struct.pack("!HIHBB", *fields) + addresses
    else:
        lengths = (0x45, header.dscp << 2, _IP_BYTES[4] + length)
        ip = bytearray(struct.pack("!BBH4xBB2x", *lengths, 255, protocol) + addresses)
        ip[10:12] = _checksum(bytes(ip))
        network = b"\x08\x00" + ip
    before = bytes.fromhex(f"{dst_mac}{src_mac}".replace(":", "")) + network
    return Template(before + segment, MARK_AT[version] + len(MARK), len(before) + checksum_at)


def reply_header(header: Header, arrived: bytes) -> Header:
    """For the answer to a probe, as it `arrived`: functions may have changed either address."""
    version = header.dst.version
    transport, size = ETHERNET_BYTES + _IP_BYTES[version], len(header.dst.packed)
    source = ip_address(arrived[transport - 2 * size : transport - size])
    destination = ip_address(arrived[transport - size : transport])
    src_port, dst_port = struct.unpack_from("!HH", arrived, transport)
    if header.protocol == "icmp":
        src_port = dst_port = int.from_bytes(arrived[transport + 4 : transport + 6], "big")
    return replace(header, src=destination, dst=source, src_port=dst_port, dst_port=src_port)


def _checksum(data: bytes) -> bytes:
    """The Internet checksum. It is never 0 here, which in UDP would mean that there is none."""
    total = int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF
    return (0xFFFF - total).to_bytes(2, "big")
