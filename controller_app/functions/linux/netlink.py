"""Reads the nftables rules and the routes of the thread's network namespace.

Starting `nft` or `ip` takes a hundred times as long, which is too slow for every instance in every
round.
"""

import os
import socket
import struct
from collections.abc import Iterator

_HEADER = struct.Struct("IHHII")
_REQUEST, _DUMP, _ERROR, _DONE = 0x1, 0x300, 2, 3
_NETLINK_NETFILTER, _NFTABLES = 12, 10 << 8
_GET_TABLE, _GET_CHAIN, _GET_RULE, _GET_GENERATION, _GET_OBJECT = 1, 4, 7, 16, 19
_GET_ROUTE, _GET_ROUTING_RULE = 26, 34
# Attributes. A table, a chain and a rule all have the table's name as their first.
_TABLE, _GENERATION, _OBJECT_NAME, _OBJECT_DATA, _COUNTER_PACKETS = 1, 1, 2, 4, 2
_NFTABLES_HEADER_BYTES, _ROUTE_HEADER_BYTES = 4, 12


def ruleset_generation() -> bytes:
    """It changes with every change of the ruleset."""
    (answer,) = _ask_nftables(_GET_GENERATION, 0)
    return _attributes(answer)[_GENERATION]


def ruleset(table: str) -> list[bytes]:
    """The tables of that name with their chains and rules, to be compared and not read."""
    return [
        entry
        for kind in (_GET_TABLE, _GET_CHAIN, _GET_RULE)
        for entry in _ask_nftables(kind, _DUMP)
        if _attributes(entry)[_TABLE] == f"{table}\0".encode()
    ]


def table_names() -> set[str]:
    names = (_attributes(entry)[_TABLE] for entry in _ask_nftables(_GET_TABLE, _DUMP))
    return {name.rstrip(b"\0").decode(errors="replace") for name in names}


def named_counters() -> dict[str, int]:
    """In packets."""
    counters = {}
    for found in map(_attributes, _ask_nftables(_GET_OBJECT, _DUMP)):
        packets = _attributes(found[_OBJECT_DATA]).get(_COUNTER_PACKETS, b"")
        counters[found[_OBJECT_NAME].rstrip(b"\0").decode()] = int.from_bytes(packets, "big")
    return counters


def routing_tables() -> set[tuple[int, int, int]]:
    """The kind, address family and table of each route and each routing rule."""
    return {
        (kind, entry[0], entry[4])
        for kind in (_GET_ROUTE, _GET_ROUTING_RULE)
        for entry in _ask(socket.NETLINK_ROUTE, kind, _DUMP, _ROUTE_HEADER_BYTES)
    }


def _ask_nftables(kind: int, flags: int) -> list[bytes]:
    answers = _ask(_NETLINK_NETFILTER, _NFTABLES | kind, flags, _NFTABLES_HEADER_BYTES)
    return [answer[_NFTABLES_HEADER_BYTES:] for answer in answers]


def _ask(protocol: int, kind: int, flags: int, header_bytes: int) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        header = _HEADER.pack(_HEADER.size + header_bytes, kind, _REQUEST | flags, 0, 0)
        kernel.send(header + bytes(header_bytes))
        while True:
            received, at = kernel.recv(2**15, socket.MSG_DONTWAIT), 0
            while at < len(received):
                length, answer, *_ = _HEADER.unpack_from(received, at)
                body = received[at + _HEADER.size : at + length]
                if answer == _ERROR:
                    number = -struct.unpack_from("i", body)[0]
                    raise OSError(number, os.strerror(number))
                if answer == _DONE:
                    return
                yield body
                at += _aligned(length)
            if not flags & _DUMP:
                return


def _attributes(packed: bytes) -> dict[int, bytes]:
    found, at = {}, 0
    while at < len(packed):
        length, kind = struct.unpack_from("HH", packed, at)
        found[kind & 0x3FFF] = packed[at + 4 : at + length]
        at += _aligned(length)
    return found


def _aligned(length: int) -> int:
    return (length + 3) & ~3
