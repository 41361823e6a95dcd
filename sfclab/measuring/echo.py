"""Round-trip probes. This file is piped to `python3 -` on a lab's own hosts.

So it uses the standard library only, of any Python from 3.7. Its arguments are a role, a protocol,
two addresses and some numbers. It ends by itself, and at once if nobody reads its output any more.
"""

from __future__ import annotations

import errno
import json
import os
import select
import socket
import struct
import sys
import threading
import time
from typing import Callable  # noqa: UP035

_PILOTS = 2
_LEAST_PROBES = 5
_IPV6_CHECKSUM, _UDP_CHECKSUM_AT = 7, 6


class _SharedPort(socket.socket):
    """A UDP port that a server on this host has bound, and keeps. Both get what is sent to it."""

    def __init__(self, family: int, port: int) -> None:
        super().__init__(family, socket.SOCK_RAW, socket.IPPROTO_UDP)
        self._port = port
        if family == socket.AF_INET6:
            self.setsockopt(socket.IPPROTO_IPV6, _IPV6_CHECKSUM, _UDP_CHECKSUM_AT)

    def sendto(self, data: bytes, peer: tuple[str, int]) -> int:  # type: ignore[override]
        """IPv4 allows a datagram without a checksum."""
        header = struct.pack("!HHHH", self._port, peer[1], 8 + len(data), 0)
        return super().sendto(header + data, (peer[0], 0))

    def recvfrom(self, size: int) -> tuple[bytes, tuple[str, int]]:  # type: ignore[override]
        """A datagram for another port is returned empty."""
        packet, peer = super().recvfrom(size)
        datagram = packet[4 * (packet[0] & 0x0F) :] if self.family == socket.AF_INET else packet
        src_port, dst_port = struct.unpack("!HH", datagram[:4].ljust(4, b"\0"))
        return datagram[8:] if dst_port == self._port else b"", (peer[0], src_port)


def _open(protocol: str, address: str, port: int, dscp: int) -> socket.socket:
    v6 = ":" in address
    family = socket.AF_INET6 if v6 else socket.AF_INET
    if protocol == "icmp":
        try:
            opened = socket.socket(family, socket.SOCK_RAW, 58 if v6 else 1)
        except PermissionError:
            opened = socket.socket(family, socket.SOCK_DGRAM, 58 if v6 else 1)
        opened.bind((address, 0))
    elif protocol == "tcp":
        opened = socket.socket(family, socket.SOCK_STREAM)
        # It ends with a reset, so that the port is free at once.
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        opened.bind((address, port))
    else:
        opened = _open_udp(family, address, port)
    option = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if v6 else (socket.IPPROTO_IP, socket.IP_TOS)
    opened.setsockopt(*option, dscp << 2)
    return opened


def _open_udp(family: int, address: str, port: int) -> socket.socket:
    opened = socket.socket(family, socket.SOCK_DGRAM)
    try:
        opened.bind((address, port))
    except OSError as error:
        opened.close()
        if error.errno != errno.EADDRINUSE:
            raise
        try:
            opened = _SharedPort(family, port)
        except PermissionError:
            raise OSError(f"UDP port {port} is in use, and only root can probe beside it") from None
        opened.bind((address, 0))
    return opened


def _respond(listener: socket.socket, mark: bytes, seconds: float) -> None:
    """Returns only this run's datagrams, and ends at one that is the mark alone."""
    print("ready", flush=True)
    deadline = time.monotonic() + seconds
    while select.select([listener], [], [], max(deadline - time.monotonic(), 0))[0]:
        data, peer = listener.recvfrom(65535)
        if data == mark or time.monotonic() > deadline:
            return
        if data.startswith(mark):
            listener.sendto(data, peer)


def _end_with_reader() -> None:
    """Killing `ssh` or `sudo` leaves this process running, but closes its output."""
    waiter = select.poll()
    waiter.register(sys.stdout, 0)
    waiter.poll()
    os._exit(1)


def _handshake(opened: socket.socket, target: tuple[str, int], timeout_s: float) -> float | None:
    """A refusal comes back as an acceptance does, so nothing need listen."""
    with opened:
        opened.settimeout(timeout_s)
        started = time.perf_counter()
        try:
            opened.connect(target)
        except ConnectionRefusedError:
            pass
        except OSError:
            return None
        return time.perf_counter() - started


def _exchange(
    opened: socket.socket, target: tuple[str, int], head: bytes, body: bytes, timeout_s: float
) -> float | None:
    if head:  # ICMP; the kernel sums ICMPv6 itself
        total = int.from_bytes(head + body + bytes(len(body) % 2), "big")
        head = head[:2] + (-total % 0xFFFF).to_bytes(2, "big") + head[4:]
    started = time.perf_counter()
    opened.sendto(head + body, target)
    while True:
        left_s = started + timeout_s - time.perf_counter()
        if left_s <= 0 or not select.select([opened], [], [], left_s)[0]:
            return None
        data, peer = opened.recvfrom(65535)
        if data.endswith(body) and peer[0] == target[0]:
            return time.perf_counter() - started


def _series(
    probe: Callable[[int], float | None], seconds: float, gap_s: float
) -> list[float | None]:
    """In ms. Pilots fill ARP caches and are not counted. If none returns, it is empty."""
    if all(probe(number) is None for number in range(_PILOTS)):
        return []
    samples: list[float | None] = []
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline or len(samples) < _LEAST_PROBES:
        time.sleep(gap_s)
        taken = probe(_PILOTS + len(samples))
        samples.append(None if taken is None else taken * 1000)
    return samples


def main(role: str, protocol: str, src: str, dst: str, mark: str, *figures: str) -> None:
    src_port, dst_port, dscp, size = (int(each) for each in figures[:4])
    seconds, gap_s, timeout_s = (float(each) for each in figures[4:])
    if role == "respond":
        _respond(_open(protocol, dst, dst_port, dscp), mark.encode(), seconds)
        return
    target = dst, 0 if protocol == "icmp" else dst_port
    if role == "dismiss":  # on the responder's own host, where no chain can drop it
        with _open(protocol, dst, 0, 0) as opened:
            opened.sendto(mark.encode(), target)
        samples = []
    elif protocol == "tcp":
        samples = _series(
            lambda _: _handshake(_open(protocol, src, src_port, dscp), target, timeout_s),
            seconds,
            gap_s,
        )
    else:
        opened = _open(protocol, src, src_port, dscp)
        head = (
            bytes([128 if ":" in dst else 8, 0, 0, 0, 0x5F, 0xC1, 0, 0])
            if protocol == "icmp"
            else b""
        )

        def probe(number: int) -> float | None:
            body = f"{mark} {number} ".encode().ljust(size, b".")
            return _exchange(opened, target, head, body, timeout_s)

        samples = _series(probe, seconds, gap_s)
        if protocol == "udp":
            opened.sendto(mark.encode(), target)
    print(json.dumps(samples))


if __name__ == "__main__":
    threading.Thread(target=_end_with_reader, daemon=True).start()
    try:
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(str(error))
