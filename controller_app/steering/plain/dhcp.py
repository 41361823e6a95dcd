"""DHCP (RFC 2131): which frames the switches hand to the controller, and what those say."""

import struct
from collections.abc import Iterator
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple

from controller_app.openflow.headers import Fields
from controller_app.openflow.rules import IPV4
from topologies.network import Host, Network

BROADCAST = IPv4Address("255.255.255.255")
_UDP, _SERVER_PORT, _CLIENT_PORT = 17, 67, 68
TO_CLIENTS: Fields = {"eth_type": IPV4, "ip_proto": _UDP, "udp_dst": _CLIENT_PORT}
ANSWERS = TO_CLIENTS | {"udp_src": _SERVER_PORT}
REQUESTS = TO_CLIENTS | {"udp_src": _CLIENT_PORT, "udp_dst": _SERVER_PORT}

_ETHERNET_AND_IP = struct.Struct("!6x6sHB5xHxB6x4s")
_UDP_AND_BOOTP = struct.Struct("!HHH2x3sxI4x4s4s8x6s10x64s128s4s")
_ETHERNET_BYTES, _FRAGMENT_BITS = 14, 0x3FFF
_MAGIC_COOKIE = bytes([99, 130, 83, 99])
_PAD, _REQUESTED_ADDRESS, _LEASE_TIME, _OVERLOAD, _MESSAGE_TYPE, _END = 0, 50, 51, 52, 53, 255
_FOR_EVER = b"\xff" * 4


class Kind(IntEnum):
    DISCOVER = 1
    OFFER = 2
    REQUEST = 3
    DECLINE = 4
    ACK = 5
    NAK = 6
    RELEASE = 7
    INFORM = 8

    @property
    def is_answer(self) -> bool:
        return self in (Kind.OFFER, Kind.ACK, Kind.NAK)


class Message(NamedTuple):
    kind: Kind
    transaction: int
    client_mac: str
    sender_mac: str  # of the frame
    destination: IPv4Address
    held: IPv4Address | None  # the address that the client has, or that it declines
    given: IPv4Address | None
    lease_s: int


def requests(network: Network) -> Iterator[Fields]:
    """Those that are broadcast, and those that renew or release a lease with its server."""
    addresses = [a for server in servers(network) for a in server.addresses if a.version == 4]
    for address in (BROADCAST, *addresses) if addresses else ():
        yield REQUESTS | {"ipv4_dst": str(address)}


def servers(network: Network) -> list[Host]:
    return [host for host in network.hosts if host.dhcp_server]


def read_message(frame: bytes) -> Message | None:
    """None for any other frame. The framework's parser would stop at a pad option."""
    try:
        return _parse(frame)
    except (struct.error, ValueError, LookupError):
        return None


def _parse(frame: bytes) -> Message | None:
    sender, eth_type, start, flags, protocol, destination = _ETHERNET_AND_IP.unpack_from(frame)
    if (eth_type, start >> 4, flags & _FRAGMENT_BITS, protocol) != (IPV4, 4, 0, _UDP):
        return None
    datagram = frame[_ETHERNET_BYTES + 4 * (start & 0xF) :]
    source_port, port, length, head, transaction, held, given, client, name, file, cookie = (
        _UDP_AND_BOOTP.unpack_from(datagram)
    )
    if cookie != _MAGIC_COOKIE or length > len(datagram) or sender[0] & 1 or not any(sender):
        return None
    options = _options(datagram[_UDP_AND_BOOTP.size : length])
    overload = options.get(_OVERLOAD, b"\0")[0]
    options = _options(name * (overload >> 1 & 1)) | _options(file * (overload & 1)) | options
    kind = Kind(options[_MESSAGE_TYPE][0])
    ports = (_SERVER_PORT, _CLIENT_PORT) if kind.is_answer else (_CLIENT_PORT, _SERVER_PORT)
    if (source_port, port) != ports or head != bytes([1 + kind.is_answer, 1, 6]):  # over Ethernet
        return None
    if kind == Kind.DECLINE:
        held = options[_REQUESTED_ADDRESS]
    (lease_s,) = struct.unpack("!I", options.get(_LEASE_TIME, _FOR_EVER))
    return Message(
        kind,
        transaction,
        client.hex(":"),
        sender.hex(":"),
        IPv4Address(destination),
        IPv4Address(held) if any(held) else None,
        IPv4Address(given) if any(given) else None,
        lease_s,
    )


def _options(data: bytes) -> dict[int, bytes]:
    options, at = {}, 0
    while at < len(data) and data[at] != _END:
        if data[at] == _PAD:
            at += 1
        else:
            end = at + 2 + data[at + 1]
            options[data[at]], at = data[at + 2 : end], end
    return options
