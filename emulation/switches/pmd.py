"""The thread with which Open vSwitch polls the trunk, and how much of its core it may take.

By default it sleeps between polls, for as long as `delay_line.loop` says: hardly at all while there
is traffic. Even that doubles the time that a switch takes. And each port that is added or removed
makes the daemon wait some 10 ms for a thread that sleeps. So for those two it spins.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from emulation.machine import MachineError
from emulation.switches.ovs import OpenVSwitch, setting

# Microseconds. The setting has two names, before and from Open vSwitch 3.2.
SLEEPING = {"pmd-maxsleep": 1, "pmd-sleep-max": 1}
_SPINNING = dict.fromkeys(SLEEPING, 0)
_LINGER_S = 0.3  # changes come in runs
_HIGHEST_PRIORITY = -20


class PmdThread:
    def __init__(self, ovs: OpenVSwitch) -> None:
        self._ovs, self._id = ovs, _find(ovs.daemons[-1].pid)
        self._lock = threading.Lock()
        self._spins, self._users, self._measurements, self._used_at = False, 0, 0, 0.0
        self._closed = threading.Event()
        self.slack = Path(f"/proc/{self._id}/timerslack_ns").open("wb", 0)  # noqa: SIM115
        self.slack.write(b"1000000")  # until the delay line takes this over

    @contextlib.contextmanager
    def spinning(self) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                if not self._spins:
                    self._spins = True
                    threading.Thread(target=self._sleep_when_unused, daemon=True).start()
                    self._ovs.apply(setting(_SPINNING))
            yield
        finally:
            with self._lock:
                self._users, self._used_at = self._users - 1, time.monotonic()

    @contextlib.contextmanager
    def preferred(self) -> Iterator[None]:
        """To other processes on its core."""
        self._prefer(+1)
        try:
            yield
        finally:
            self._prefer(-1)

    def close(self) -> None:
        self._closed.set()
        self.slack.close()

    def _prefer(self, change: int) -> None:
        with self._lock, contextlib.suppress(OSError):
            self._measurements += change
            if not self._closed.is_set():
                priority = _HIGHEST_PRIORITY if self._measurements else 0
                os.setpriority(os.PRIO_PROCESS, self._id, priority)

    def _sleep_when_unused(self) -> None:
        while not self._closed.wait(_LINGER_S):
            with self._lock:
                if not self._users and time.monotonic() > self._used_at + _LINGER_S:
                    self._spins = False
                    with contextlib.suppress(MachineError, OSError):  # the testbed is closing
                        self._ovs.submit(setting(SLEEPING))
                    return


def _find(daemon: int) -> int:
    for name in Path(f"/proc/{daemon}/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if name.read_text().startswith("pmd"):
                return int(name.parent.name)
    raise MachineError("Open vSwitch has started no PMD thread")
