"""Cables: pairs of tap devices in any namespaces, joined by the delay line."""

import contextlib
import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from controller_app.functions.namespaces import Namespace
from controller_app.functions.sandbox import Sandbox
from emulation.delay_line import MESSAGE_BYTES, Trace
from emulation.machine import MachineError

_TUNSETIFF, _TAP_WITHOUT_PREFIX = 0x400454CA, 0x0002 | 0x1000
_SET_FLAGS, _SET_MTU, _SET_QUEUE_LENGTH = 0x8914, 0x8922, 0x8943
_UP = 0x1
_TAP_QUEUE_FRAMES = 4096
# The delay line carries no frame while it answers.
_TRACES_AT_ONCE = 32
_CLOSE_TIMEOUT_S = 5


@dataclass(frozen=True)
class End:
    """A tap to make, and what happens to the frames that its namespace sends into it.

    They wait in the queue called `queue`: a link's if it has a rate, a server's if it has cores.
    Ends that name the same queue share it.
    """

    namespace: Namespace
    interface: str
    mtu: int
    delay_ms: float = 0
    queue: str | None = None
    rate_mbps: float | None = None
    cores: float | None = None
    work_ms: float = 0
    witness: str | None = None


@dataclass(frozen=True)
class QueueCounts:
    """By the queue's name: the frames that found it full, and the share of time that it worked."""

    drops: dict[str, int]
    utilisation: dict[str, float]


class Cables:
    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self._lock = threading.Lock()
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            argv = [sys.executable, "-m", "emulation.delay_line", str(theirs.fileno())]
            self._process = sandbox.start_daemon(
                "delay-line", argv, pass_fds=[theirs.fileno()], cwd=sandbox.folder
            )

    def plug(self, cable: str, ends: Sequence[End]) -> None:
        """Join the first end to the second, and the third to the fourth if there are four."""
        with contextlib.ExitStack() as opened:
            taps = []
            for end in ends:
                taps.append(_make_tap(end))
                opened.callback(os.close, taps[-1])
            lanes = [
                {key: value for key, value in vars(end).items() if key != "namespace"}
                for end in ends
            ]
            self._call({"call": "plug", "cable": cable, "lanes": lanes}, taps)

    def unplug(self, cable: str) -> None:
        """The taps vanish with the cable."""
        self._call({"call": "unplug", "cable": cable})

    def traces(self, probes: Sequence[int]) -> list[Trace]:
        """Each is given once, unless its probe is still held."""
        return [
            Trace(**fields)
            for start in range(0, len(probes), _TRACES_AT_ONCE)
            for fields in self._call(
                {"call": "traces", "probes": probes[start : start + _TRACES_AT_ONCE]}
            )
        ]

    def restart(self, dilation: float) -> None:
        """Empty the queues, and let all that they do take `dilation` times as long from now on."""
        self._call({"call": "restart", "dilation": dilation})

    def count(self) -> QueueCounts:
        """Since the last count or restart."""
        return QueueCounts(**self._call({"call": "count"}))

    def unplug_all(self) -> None:
        """Let the delay line end by itself. Killed, it would close its taps one after another."""
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self._control.shutdown(socket.SHUT_RDWR)
            self._process.wait(_CLOSE_TIMEOUT_S)

    def close(self) -> None:
        self._control.close()

    def _call(self, request: dict[str, Any], taps: Sequence[int] = ()) -> Any:
        with self._lock:
            try:
                socket.send_fds(self._control, [json.dumps(request).encode()], taps)
                return json.loads(self._control.recv(MESSAGE_BYTES))
            except (OSError, ValueError) as error:
                cause = self._sandbox.log_tail("delay-line") or error
                raise MachineError(f"the delay line has stopped: {cause}") from error


def set_interface(namespace: Namespace, interface: str, *, up: bool) -> None:
    with namespace.entered(), socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", interface.encode(), _UP * up))


def _make_tap(end: End) -> int:
    """A tap offers no offloads, so the kernel finishes checksums and segments before it sends."""
    name = end.interface.encode()
    with end.namespace.entered(), socket.socket() as control:
        tap = os.open("/dev/net/tun", os.O_RDWR)
        try:
            fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name, _TAP_WITHOUT_PREFIX))
            fcntl.ioctl(control, _SET_MTU, struct.pack("16si20x", name, end.mtu))
            fcntl.ioctl(control, _SET_QUEUE_LENGTH, struct.pack("16si20x", name, _TAP_QUEUE_FRAMES))
            set_interface(end.namespace, end.interface, up=True)
        except BaseException:
            os.close(tap)
            raise
    return tap
