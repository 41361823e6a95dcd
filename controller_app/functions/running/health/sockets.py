"""Whether frames wait in a process's packet sockets, and when it last read one.

A queue's length cannot tell: an overloaded function's is as full as a hung one's. So each socket is
borrowed with `pidfd_getfd`, of Linux 5.6, and asked for the timestamp of the last frame read.
"""

import contextlib
import ctypes
import fcntl
import os
import select
import socket
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from controller_app.functions.linux.namespaces import read_proc

_LIBC = ctypes.CDLL(None, use_errno=True)
_PIDFD_OPEN, _PIDFD_GETFD = 434, 438
_LAST_READ_STAMP, _NEXT_FRAME_BYTES = 0x8907, 0x541B  # SIOCGSTAMPNS and SIOCINQ
_TIMESTAMP_OPTIONS = 29, 35, 37  # SO_TIMESTAMP, SO_TIMESTAMPNS and SO_TIMESTAMPING


class Queue(NamedTuple):
    interface: str  # empty if it takes frames from all
    has_frames: bool
    last_read: bytes | None  # None if it was never read, or if it hides its reads
    hides_reads: bool  # it is a memory-mapped ring, or its owner takes the timestamps


def packet_queues(pids: Iterable[int]) -> list[Queue]:
    """Those in the thread's network namespace that receive. A capture's is not among them."""
    rows = (line.split() for line in read_proc("/proc/thread-self/net/packet").splitlines()[1:])
    sought = {f"socket:[{row[8]}]" for row in rows if row[5] == "1"}
    queues = []
    for pid in pids:
        with contextlib.suppress(OSError):  # it has ended, or the kernel lends no sockets
            for number in os.listdir(f"/proc/{pid}/fd") if sought else ():
                with contextlib.suppress(FileNotFoundError):
                    if (name := os.readlink(f"/proc/{pid}/fd/{number}")) in sought:
                        sought.remove(name)
                        with _borrowed(pid, int(number)) as borrowed:
                            queues.append(_queue(borrowed))
    return queues


def _queue(borrowed: socket.socket) -> Queue:
    waiter = select.poll()
    waiter.register(borrowed, select.POLLIN)
    has_frames = any(events & select.POLLIN for _, events in waiter.poll(0))
    is_ring = has_frames and not any(fcntl.ioctl(borrowed, _NEXT_FRAME_BYTES, bytes(4)))
    is_stamped = any(borrowed.getsockopt(socket.SOL_SOCKET, each) for each in _TIMESTAMP_OPTIONS)
    last_read = None
    if not is_stamped:
        with contextlib.suppress(FileNotFoundError):
            last_read = fcntl.ioctl(borrowed, _LAST_READ_STAMP, bytes(16))
    return Queue(borrowed.getsockname()[0], has_frames, last_read, is_ring or is_stamped)


@contextlib.contextmanager
def _borrowed(pid: int, number: int) -> Iterator[socket.socket]:
    process = _system_call(_PIDFD_OPEN, pid, 0)
    try:
        copy = _system_call(_PIDFD_GETFD, process, number, 0)
    finally:
        os.close(process)
    # As non-blocking, Python leaves the mode alone, which the copy shares with its owner.
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0, copy) as opened:
        yield opened


def _system_call(*words: int) -> int:
    result: int = _LIBC.syscall(*map(ctypes.c_long, words))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
