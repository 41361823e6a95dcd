"""Discards a flood of packet-ins before the framework decodes them.

Decoding is so slow that one host could otherwise delay a switch's echoes until it is given up.
"""

import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

MOST_PER_S = 200  # for each port and Ethernet type, so that a flood starves only its own kind
_READ_BYTES = 65536
_HEADER = struct.Struct("!xBH4x")
_PACKET_IN, _MATCH_AT, _PADDING_BYTES, _ETH_TYPE_AT = 10, 24, 2, 12
_IN_PORT_FIELD = bytes.fromhex("80000004")


class ThrottledSocket:
    """A switch's socket, from which packet-ins beyond the limit are missing."""

    def __init__(self, plain: socket.socket, clock: Callable[[], float] = time.monotonic) -> None:
        self._socket, self._clock = plain, clock
        self._partial, self._passed = bytearray(), bytearray()
        self._second, self._counts = 0, Counter[tuple[bytes, bytes]]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)

    def recv(self, size: int) -> bytes:
        while not self._passed:
            if not (received := self._socket.recv(_READ_BYTES)):
                return b""
            self._partial += received
            self._sift()
        given = bytes(self._passed[:size])
        del self._passed[:size]
        return given

    def _sift(self) -> None:
        if (second := int(self._clock())) != self._second:
            self._second, self._counts = second, Counter()
        while len(self._partial) >= _HEADER.size:
            kind, length = _HEADER.unpack_from(self._partial)
            length = max(length, _HEADER.size)  # as the framework takes it
            if len(self._partial) < length:
                return
            message = bytes(self._partial[:length])
            del self._partial[:length]
            if kind == _PACKET_IN:
                self._counts[source := _source(message)] += 1
                if self._counts[source] > MOST_PER_S:
                    continue
            self._passed += message


def _source(packet_in: bytes) -> tuple[bytes, bytes]:
    """Its port and Ethernet type."""
    match_bytes = int.from_bytes(packet_in[_MATCH_AT + 2 : _MATCH_AT + 4], "big")
    port = packet_in[_MATCH_AT : _MATCH_AT + match_bytes].partition(_IN_PORT_FIELD)[2][:4]
    at = _MATCH_AT + (match_bytes + 7) // 8 * 8 + _PADDING_BYTES + _ETH_TYPE_AT
    return port, packet_in[at : at + 2]
