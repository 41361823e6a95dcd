"""A function that writes its `mark` into each datagram of a stream, and passes every frame on.

So a datagram says which functions it has passed, and in what order.
"""

import json
import os
import select
import socket

_EVERY_PROTOCOL = 3
# Offsets in a frame of IPv4 and UDP.
_ETH_TYPE, _PROTOCOL, _CHECKSUM, _MARKS, _END = 12, 23, 40, 46, 54


def stamped(frame: bytes, mark: bytes) -> bytes:
    is_udp = frame[_ETH_TYPE:].startswith(b"\x08\x00\x45") and frame[_PROTOCOL] == 17
    if not is_udp or len(frame) < _END:
        return frame
    marks = (frame[_MARKS:_END].rstrip(b"\0") + mark).ljust(_END - _MARKS, b"\0")
    head = frame[:_CHECKSUM] + b"\0\0" + frame[_CHECKSUM + 2 : _MARKS]
    return head + marks[: _END - _MARKS] + frame[_END:]


def main() -> None:
    mark = json.loads(os.environ["SFCLAB_CONFIG"])["mark"].encode()
    ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
    for port, side in zip(ports, ("SFCLAB_INSIDE", "SFCLAB_OUTSIDE"), strict=True):
        port.bind((os.environ[side], _EVERY_PROTOCOL))
    print("ready", flush=True)
    while True:
        for port in select.select(ports, [], [])[0]:
            ports[port is ports[0]].send(stamped(port.recv(65535), mark))


if __name__ == "__main__":
    main()
