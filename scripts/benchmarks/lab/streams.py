"""A stream of numbered UDP datagrams between two hosts, and what became of each."""

import contextlib
import math
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise
from typing import IO, NamedTuple

from . import sender
from .network import LabNetwork, wait_until

_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_TIMESPEC = struct.Struct("ll")
_BUFFER_BYTES = 2**28
_IN_FLIGHT_S = 0.5


class Packet(NamedTuple):
    """Times are `time.monotonic`'s. `marks` are those of the `stamp` functions that it passed."""

    sent_at: float
    arrived_at: float | None = None
    marks: str = ""


class Stream:
    """The kernel times each arrival and keeps the datagram, so nothing has to read meanwhile."""

    def __init__(
        self, process: "subprocess.Popen[bytes]", times: IO[bytes], receiver: socket.socket
    ) -> None:
        self._process, self._times, self._receiver = process, times, receiver
        self._packets: list[Packet] = []
        self._epoch = time.time() - time.monotonic()
        self._lock = threading.Lock()

    def packets(self, since: float = 0, until: float = math.inf) -> list[Packet]:
        """Those sent in that time. The last may still be on their way."""
        with self._lock:
            self._collect()
            first, last = (bisect_left(self._packets, (at,)) for at in (since, until))
            return self._packets[first:last]

    def arrivals(self, since: float = 0) -> list[Packet]:
        return [packet for packet in self.packets(since) if packet.arrived_at]

    def wait_for_arrival(self, limit_s: float = 60) -> float:
        """Waits until a packet that is sent from now on arrives, and returns when it was sent."""
        now = time.monotonic()
        return wait_until(lambda: self.arrivals(now), "a packet to arrive", limit_s)[0].sent_at

    def until_now(self, since: float = 0) -> list[Packet]:
        """Those sent until now, once they have had the time to arrive."""
        now = time.monotonic()
        time.sleep(_IN_FLIGHT_S)
        return self.packets(since, now)

    def _collect(self) -> None:
        if self._process.poll() is not None:
            raise RuntimeError("the stream's sender has ended")
        received = []
        with contextlib.suppress(BlockingIOError):
            while True:
                received.append(self._receiver.recvmsg(64, 64, socket.MSG_DONTWAIT))
        self._packets += [Packet(at) for (at,) in sender.TIME.iter_unpack(self._times.read())]
        for payload, ((_, _, timespec),), _, _ in received:
            number, marks = sender.PAYLOAD.unpack(payload)
            seconds, nanoseconds = _TIMESPEC.unpack(timespec)
            arrived_at = seconds + nanoseconds / 1e9 - self._epoch
            sent_at = self._packets[number].sent_at
            self._packets[number] = Packet(sent_at, arrived_at, marks.rstrip(b"\0").decode())


def lost(packets: list[Packet]) -> int:
    return sum(packet.arrived_at is None for packet in packets)


def longest_gap_ms(packets: list[Packet]) -> float:
    """Between two arrivals. A stream that never resumes has a gap until its last packet left."""
    times = [packet.arrived_at for packet in packets if packet.arrived_at]
    ends = sorted([packets[0].sent_at, *times, packets[-1].sent_at])
    return 1000 * max(later - earlier for earlier, later in pairwise(ends))


@contextlib.contextmanager
def streaming(
    lab: LabNetwork, source: str, destination: str, port: int, per_s: int = 100
) -> Iterator[Stream]:
    with contextlib.ExitStack() as held:
        with lab.host_namespaces[destination].entered():
            receiver = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        receiver.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        receiver.bind(("", port))
        with lab.host_namespaces[source].entered():
            sending = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        written = held.enter_context(tempfile.NamedTemporaryFile(dir=lab.folder))
        arguments = map(str, (sending.fileno(), lab.hosts[destination].ip, port, per_s))
        process = lab.start(
            "senders",
            [sys.executable, "-I", "-S", sender.__file__, *arguments],
            stdin=subprocess.PIPE,
            stdout=written,
            pass_fds=[sending.fileno()],
        )
        held.enter_context(process)  # closes its input, and waits for it
        stream = Stream(process, held.enter_context(open(written.name, "rb")), receiver)
        wait_until(stream.packets, "the stream to start")
        yield stream
