"""Sends numbered datagrams until its input closes, and prints the time at which each left.

It is a process of its own, so that whatever its parent does makes no gap in the stream.
"""

import contextlib
import os
import select
import socket
import struct
import sys
import time

# The number, and room for the marks of the functions that the datagram passes.
PAYLOAD = struct.Struct("!I8s")
TIME = struct.Struct("d")
_LONGEST_S = 3600


def send(sender: socket.socket, target: tuple[str, int], per_s: int) -> None:
    # Streams share their ticks, so that the switches wake once for all of them.
    first = int(time.monotonic() * per_s) + 1
    for number in range(_LONGEST_S * per_s):
        if select.select([0], [], [], max((first + number) / per_s - time.monotonic(), 0))[0]:
            return
        os.write(1, TIME.pack(time.monotonic()))
        with contextlib.suppress(OSError):  # it then counts as lost
            sender.sendto(PAYLOAD.pack(number, b""), socket.MSG_DONTWAIT, target)


if __name__ == "__main__":
    descriptor, address, port, rate = sys.argv[1:]
    send(socket.socket(fileno=int(descriptor)), (address, int(port)), int(rate))
