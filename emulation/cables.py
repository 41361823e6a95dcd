"""Cables: pairs of ends in any namespaces, joined by the delay line. This is its client."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from controller_app.functions.linux.bridge import finish_checksums
from controller_app.functions.linux.namespaces import NO_IPV6, Namespace, run_ip
from controller_app.functions.linux.sandbox import Sandbox
from emulation.delay_line.protocol import PORTS, read_message, write_message
from emulation.machine import MachineError

_SET_FLAGS, _UP = 0x8914, 0x1
_LEAST_BUFFER_S = 0.05
_LEAST_BUFFER_BITS = 64 * 1514 * 8
_TICK_MS = 100


@dataclass(frozen=True)
class End:
    """An interface to make, and what happens to the frames that its owner sends into it.

    They wait in the queue called `queue`: a link's if it has a rate, a server's if it has cores.
    Ends that name the same queue share it. An end with no namespace is a tag on the trunk.
    """

    namespace: Namespace | None
    interface: str
    mtu: int
    delay_ms: float = 0
    queue: str | None = None
    rate_mbps: float | None = None
    cores: float | None = None
    work_ms: float = 0
    witness: str | None = None  # the function that a probe has passed if it is seen here
    loss: float = 0
    jitter_ms: float = 0
    buffer_packets: int | None = None
    # Which direction of a host's own link it is, if any. A probe that skips that is spared the
    # queue and `host_delay_ms`.
    host_link: int = 0
    host_delay_ms: float = 0
    carries_copies: bool = False  # to a tap, so a probe's copy here says nothing of the probe

    @property
    def buffer_s(self) -> float:
        """Without `buffer_packets`: a round trip, and at least 50 ms or 64 full frames."""
        frames_s = _LEAST_BUFFER_BITS / (self.rate_mbps * 1e6) if self.rate_mbps else 0
        return max(2 * (self.delay_ms + self.host_delay_ms) / 1e3, _LEAST_BUFFER_S, frames_s)


@dataclass(frozen=True)
class QueueCounts:
    """By the queue's name: the frames that found it full, and the share of time that it worked."""

    drops: dict[str, int]
    utilisation: dict[str, float]


class Cables:
    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self.namespace = Namespace.new_network()
        self.namespace.set_sysctls(NO_IPV6 | {"ipv4/ip_forward": 0})
        self._lock = threading.Lock()
        # A number that is freed goes to the back, so no frame on its way reaches its next owner.
        self._free = deque(PORTS)
        self._plugged: dict[str, dict[int, End]] = {}
        self.witnesses: dict[int, str] = {}  # by number, also of functions that have gone
        self._calls, self._theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)

    def start(self, most_mtu: int, seed: int) -> None:
        """It compiles, or loads, while the caller goes on. Calls wait for that."""
        sandbox = self._sandbox
        with self._theirs as theirs, self.namespace.entered():
            argv = [sys.executable, "-m", "emulation.delay_line.control"]
            argv += [str(theirs.fileno()), str(most_mtu), str(seed)]
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            options = {"pass_fds": [theirs.fileno()], "cwd": sandbox.folder, "env": environment}
            sandbox.start_daemon("delay-line", argv, **options)

    def plug(self, cable: str, ends: Sequence[End]) -> None:
        """Join the first end to the second, and the third to the fourth if there are four."""
        with self._lock:
            if len(self._free) < len(ends):
                raise MachineError(f"the testbed has no more than {len(PORTS):,} ports")
            numbered = self._plugged[cable] = {self._free.popleft(): end for end in ends}
        self.make_interfaces(numbered)
        numbers, described = list(numbered), []
        for index, (number, end) in enumerate(numbered.items()):
            if end.witness is not None:
                self.witnesses[number] = end.witness
            described.append(
                {key: value for key, value in vars(end).items() if key != "namespace"}
                | {"number": number, "peer": numbers[index ^ 1], "buffer_s": end.buffer_s}
                | {"on_trunk": end.namespace is None, "witness": number if end.witness else 0}
            )
        self.call("plug", ends=described)

    def unplug(self, cable: str) -> None:
        """The interfaces vanish with the cable."""
        numbered = self._plugged.pop(cable, {})
        self.call("unplug", numbers=list(numbered))
        with self.namespace.entered():
            present = [name for index, name in socket.if_nameindex() if index in numbered]
            # The kernel waits some 20 ms for each deletion, but only once for a group.
            script = "".join(f"link set {name} group {min(numbered)}\n" for name in present)
            if script:
                run_ip(self._sandbox.popen, f"{script}link delete group {min(numbered)}\n")
        self._free.extend(numbered)

    def make_interfaces(self, numbered: dict[int, End]) -> None:
        """Each is a veth pair with no offloads, so frames are whole before they reach the line."""
        pairs = [(n, end, end.namespace) for n, end in numbered.items() if end.namespace]
        script = "".join(
            f"link add port{number} index {number} mtu {end.mtu} arp off up "
            f"type veth peer name {end.interface} mtu {end.mtu} netns {namespace.path}\n"
            for number, end, namespace in pairs
        )
        if script:
            with self.namespace.entered():
                run_ip(self._sandbox.popen, script)
        for _, end, namespace in pairs:
            with namespace.entered():
                finish_checksums(end.interface)
            set_interface(namespace, end.interface, up=True)

    def number_of(self, namespace: Namespace | None, interface: str) -> int:
        return next(
            number
            for numbered in list(self._plugged.values())
            for number, end in numbered.items()
            if end.interface == interface and end.namespace is namespace
        )

    def restart(self, dilation: float) -> None:
        """Empty the queues, and let all that they do take `dilation` times as long from now on."""
        self.call("restart", dilation=dilation)

    def count(self) -> QueueCounts:
        """Since the last count or restart."""
        return QueueCounts(**self.call("count"))

    def close(self) -> None:
        self._calls.close()
        self._theirs.close()
        self.namespace.close()

    def call(
        self,
        name: str,
        attached: Sequence[int] = (),
        on_tick: Callable[[], None] = lambda: None,
        **arguments: Any,
    ) -> Any:
        """A method of `delay_line.control.DelayLine`. Any number of threads may wait for one."""
        with contextlib.ExitStack() as opened:
            file, answered, answering = os.memfd_create("call"), *os.pipe()
            opened.callback(os.close, file)
            opened.callback(os.close, answered)
            try:
                write_message(file, arguments)
                with contextlib.suppress(OSError):  # it has stopped, and the pipe will say so
                    socket.send_fds(self._calls, [name.encode()], [file, answering, *attached])
            finally:
                os.close(answering)
            waiter = select.poll()
            waiter.register(answered, select.POLLIN)
            while not waiter.poll(_TICK_MS):
                on_tick()
            if not os.read(answered, 1):
                with contextlib.suppress(FileNotFoundError):  # the testbed has been closed
                    name = self._sandbox.log_tail("delay-line") or name
                raise MachineError(f"the delay line has stopped: {name}")
            return read_message(file)


def set_interface(namespace: Namespace, interface: str, *, up: bool) -> None:
    with namespace.entered(), socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", interface.encode(), _UP * up))
