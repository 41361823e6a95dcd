"""Finds a function whose processes are stopped, or leave its frames unread."""

import contextlib
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from controller_app.functions.driver import INSIDE
from controller_app.functions.running.health.sockets import Queue, packet_queues
from controller_app.functions.running.program import Process

# Patience is counted in looks, so that a pause of the whole machine uses none of it up.
_LOOKS_TO_HANG = 4
# A process that wants the CPU and has had less than this is starved, and not spinning.
_SPINNING_S = 0.1


@dataclass
class _Stall:
    """Frames wait at a port. `progress` is anything that changes when one is read."""

    progress: object
    cpu_s: float
    looks: int = 0


class ProcessWatch:
    """It is called inside the function's network namespace."""

    def __init__(self) -> None:
        self.has_stopped_process = False
        self._stopped_looks, self._has_passed_frames = 0, False
        self._lost_while_stopped = False
        self._stalls: dict[str, _Stall] = {}

    def fault(
        self, processes: Sequence[Process], passing: Collection[str], losing: Collection[str]
    ) -> str | None:
        """The ports are those whose frames were passed on since the last look, and were not."""
        self._has_passed_frames |= bool(passing)
        if self._is_stopped(processes, passing, losing):
            return "it is stopped"
        suspects = {*self._stalls, *losing}.difference(passing)
        self._stalls = self._stalls_at(suspects, processes) if suspects else {}
        for port, stall in self._stalls.items():
            if stall.looks >= _LOOKS_TO_HANG and not _is_starved(processes, stall):
                return f"it leaves the frames at its {port} port unread"
        return None

    def _is_stopped(
        self, processes: Sequence[Process], passing: Collection[str], losing: Collection[str]
    ) -> bool:
        """If only some processes are, they may be helpers, until frames are lost."""
        stopped = ["T" in process.states for process in processes]
        self.has_stopped_process = any(stopped)
        if passing or (stopped and not any(stopped)):
            self._stopped_looks, self._lost_while_stopped = 0, False
            return False
        self._stopped_looks += 1
        self._lost_while_stopped |= bool(losing)
        return self._stopped_looks > _LOOKS_TO_HANG and (all(stopped) or self._lost_while_stopped)

    def _stalls_at(self, ports: Collection[str], processes: Sequence[Process]) -> dict[str, _Stall]:
        queues, cpu_s = packet_queues(process.pid for process in processes), _cpu_s(processes)
        stalls = {}
        for port in ports:
            progress = self._progress(port, [q for q in queues if q.interface in (port, "")], cpu_s)
            if progress is None:
                continue
            stalls[port] = _Stall(progress, cpu_s)
            if (before := self._stalls.get(port)) and before.progress == progress:
                stalls[port] = _Stall(progress, before.cpu_s, before.looks + 1)
        return stalls

    def _progress(self, port: str, queues: Sequence[Queue], cpu_s: float) -> object:
        """None if no frame waits that the function is known to want.

        A socket that was never read may be one that only sends, and those fill up.
        """
        if read := [queue for queue in queues if queue.last_read is not None]:
            is_waiting = any(queue.has_frames for queue in read)
            return [queue.last_read for queue in read] if is_waiting else None
        if port != INSIDE or not queues or not all(queue.has_frames for queue in queues):
            return None
        if any(queue.hides_reads for queue in queues):
            return cpu_s
        return None if self._has_passed_frames else "never read"


def _is_starved(processes: Sequence[Process], stall: _Stall) -> bool:
    wants_cpu = any("R" in process.states for process in processes)
    return wants_cpu and _cpu_s(processes) - stall.cpu_s < _SPINNING_S


def _cpu_s(processes: Sequence[Process]) -> float:
    used_s = 0.0
    for process in processes:
        with contextlib.suppress(OSError):
            used_s += time.clock_gettime(~process.pid << 3 | 2)  # as clock_getcpuclockid(3) has it
    return used_s
