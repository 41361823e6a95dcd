"""Writes the frames that pass a port to a pcap file."""

import contextlib
import os
import select
import socket
import struct
import threading
from itertools import islice
from typing import Any

from emulation.cables import Cables
from emulation.delay_line.packet_sockets import (
    AUXDATA,
    NOTHING,
    SO_TIMESTAMPNS,
    SOL_PACKET,
    attach_filter,
    dropped_frames,
    of_trunk_port,
    open_on,
)
from emulation.switches.datapath import CapturePoint
from topologies.reading.errors import InputError, warn

_FRAME_BYTES = 2**16
# Nanosecond timestamps, version 2.4, and Ethernet.
_FILE_HEADER = struct.pack("IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, _FRAME_BYTES, 1)
_TAGGED, _TAG_AT = 0x10, 12
_LOOK_EVERY_MS, _BATCH = 50, 1000


class Capture:
    """A capture that is running. `stop` ends it, and so does the end of a `with` block.

    `frames` is how many it has written to `path`, and `missed` how many came too fast for it.
    """

    def __init__(self, point: CapturePoint, path: str | os.PathLike[str], cables: Cables) -> None:
        self.path, self.frames, self.missed = os.fspath(path), 0, 0
        self._on_trunk, self._stopping = point.on_trunk is not None, threading.Event()
        self._error: OSError | None = None
        with contextlib.ExitStack() as held:
            program = () if point.on_trunk is None else of_trunk_port(point.on_trunk)
            with point.namespace.entered():
                self._socket = held.enter_context(open_on(point.interface, program, with_tags=True))
            try:
                self._file = held.enter_context(open(path, "wb", buffering=0))
                self._file.write(_FILE_HEADER)
            except OSError as error:
                raise InputError(self.path, f"cannot be written: {error.strerror}") from None
            if point.on_trunk is not None:
                cables.call("mirror", number=point.on_trunk, change=+1)
                held.callback(cables.call, "mirror", number=point.on_trunk, change=-1)
            self._held = held.pop_all()
        self._thread = threading.Thread(target=self._record, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Write what has passed so far, and close the file. Raises `InputError` if that failed."""
        if self._stopping.is_set():
            return
        self._stopping.set()
        self._thread.join()
        with self._held:
            self.missed = dropped_frames(self._socket)
        if self._error is not None:
            cause = f"ends after {self.frames:,} frames: {self._error.strerror}"
            raise InputError(self.path, cause)
        if self.missed:
            warn(self.path, f"lacks {self.missed:,} frames, which came faster than it was written")

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def _record(self) -> None:
        waiter, is_last = select.poll(), False
        waiter.register(self._socket, select.POLLIN)
        while not is_last:
            waiter.poll(_LOOK_EVERY_MS)
            if is_last := self._stopping.is_set():
                attach_filter(self._socket, NOTHING)
            records = list(islice(iter(self._next_record, None), None if is_last else _BATCH))
            try:
                data = memoryview(b"".join(records))
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                self._error = error
                return
            self.frames += len(records)

    def _next_record(self) -> bytes | None:
        try:
            frame, notes, _, _ = self._socket.recvmsg(_FRAME_BYTES, 128, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return None
        except OSError:  # its interface has gone down, which is said once
            return self._next_record()
        noted: dict[Any, bytes] = {(level, kind): data for level, kind, data in notes}
        status, tag, tag_type = struct.unpack("I12xHH", noted[SOL_PACKET, AUXDATA])
        if status & _TAGGED and not self._on_trunk:  # the kernel has taken the outermost tag off
            frame = frame[:_TAG_AT] + struct.pack("!HH", tag_type, tag) + frame[_TAG_AT:]
        seconds, nanoseconds = struct.unpack("ll", noted[socket.SOL_SOCKET, SO_TIMESTAMPNS])
        return struct.pack("4I", seconds, nanoseconds, len(frame), len(frame)) + frame
