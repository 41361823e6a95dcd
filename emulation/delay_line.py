"""The process that carries every frame between tap devices, through its queue and its delay.

It needs nothing of the kernel but taps, so it works where netem does not. `emulation.cables` starts
it and speaks to it, one JSON message at a time.
"""

import contextlib
import ctypes
import gc
import heapq
import json
import math
import os
import select
import socket
import sys
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count
from typing import Any

from emulation.frames import probe_number
from emulation.queues import LinkQueue, ServerQueue

MESSAGE_BYTES = 2**17
_FRAME_BYTES = 2**16
_MOST_TRACES = 256
_SET_TIMER_SLACK = 29


@dataclass
class _Lane:
    """One direction of a cable."""

    target: int | None  # the tap to write to; None once unplugged
    delay_s: float
    queue_name: str | None
    queue: "LinkQueue | ServerQueue[_Job] | None"
    work_core_s: float
    witness: str | None  # the function that a probe has passed if it is seen here


_Job = tuple[_Lane, bytes, float]  # the frame, and when it came


class DelayLine:
    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._poller = select.epoll()
        self._poller.register(control, select.EPOLLIN)
        self._lanes: dict[int, _Lane] = {}  # by the tap that it reads
        self._cables: dict[str, list[int]] = {}
        self._queues: dict[str, LinkQueue | ServerQueue[_Job]] = {}
        self._busy: set[ServerQueue[_Job]] = set()
        self._due: list[tuple[float, int, _Lane, bytes]] = []
        self._serials = count()
        self._drops = Counter[str]()
        self._traces: dict[int, dict[str, Any]] = {}

    def run(self) -> None:
        while True:
            wait_s = self._release() - time.monotonic()
            if wait_s > 0:
                # epoll rounds its timeout up to a millisecond. select does not.
                select.select([self._poller], [], [], min(wait_s, 60))
            for source, _ in self._poller.poll(0):
                if source in self._lanes:
                    self._receive(source)
                elif source == self._control.fileno() and not self._answer():
                    return

    def _release(self) -> float:
        """Send on all that is due. Returns when something next will be."""
        now, upcoming = time.monotonic(), math.inf
        for server in list(self._busy):
            self._collect(server, now)
            if (finish := server.next_finish()) == math.inf:
                self._busy.remove(server)
            upcoming = min(upcoming, finish)
        while self._due and self._due[0][0] <= now:
            _, _, lane, frame = heapq.heappop(self._due)
            if lane.target is not None:
                with contextlib.suppress(OSError):  # the far end is down
                    os.write(lane.target, frame)
        return min(upcoming, self._due[0][0]) if self._due else upcoming

    def _receive(self, source: int) -> None:
        try:
            frame = os.read(source, _FRAME_BYTES)
        except BlockingIOError:
            return
        except OSError:  # someone has deleted the device
            self._poller.unregister(source)
            return
        now, lane = time.monotonic(), self._lanes[source]
        served: float | None = now
        if isinstance(lane.queue, LinkQueue):
            served = lane.queue.admit(now, len(frame))
        elif lane.queue is not None:
            self._collect(lane.queue, now)
            if lane.queue.admit(now, lane.work_core_s, (lane, frame, now)):
                self._busy.add(lane.queue)
                return
            served = None
        if served is None:
            self._drops[str(lane.queue_name)] += 1
        else:
            self._schedule(served, (lane, frame, now))

    def _collect(self, server: ServerQueue[_Job], now: float) -> None:
        for served, job in server.finished(now):
            self._schedule(served, job)

    def _schedule(self, served: float, job: _Job) -> None:
        lane, frame, came = job
        heapq.heappush(self._due, (served + lane.delay_s, next(self._serials), lane, frame))
        number = probe_number(frame)
        if number is not None:
            trace = self._traces.setdefault(number, {"passed": [], "held_ms": 0.0})
            trace["held_ms"] += (served + lane.delay_s - came) * 1e3
            if lane.witness is not None:
                trace["passed"].append(lane.witness)
            if len(self._traces) > _MOST_TRACES:
                del self._traces[next(iter(self._traces))]

    def _answer(self) -> bool:
        message, taps, _, _ = socket.recv_fds(self._control, MESSAGE_BYTES, 4)
        if not message:
            return False
        request = json.loads(message)
        reply: Any = None
        if request["call"] == "plug":
            self._plug(request["cable"], request["lanes"], taps)
        elif request["call"] == "unplug":
            self._unplug(request["cable"])
        elif request["call"] == "trace":
            reply = self._traces.pop(request["probe"], {"passed": [], "held_ms": 0.0})
        else:
            reply = dict(self._drops.most_common(200))
        self._control.send(json.dumps(reply).encode())
        return True

    def _plug(self, cable: str, lanes: list[dict[str, Any]], taps: list[int]) -> None:
        """The taps come in pairs, and lane `i` leads from tap `i` to the other of its pair."""
        self._cables[cable] = taps
        for index, (tap, lane) in enumerate(zip(taps, lanes, strict=True)):
            name = lane["queue"]
            if name is not None and name not in self._queues:
                self._queues[name] = (
                    ServerQueue(lane["cores"])
                    if lane["cores"]
                    else LinkQueue(lane["rate_mbps"], lane["delay_ms"])
                )
            self._lanes[tap] = _Lane(
                taps[index ^ 1],
                lane["delay_ms"] / 1e3,
                name,
                self._queues.get(name),
                lane["work_ms"] / 1e3,
                lane["witness"],
            )
            os.set_blocking(tap, False)
            self._poller.register(tap, select.EPOLLIN)

    def _unplug(self, cable: str) -> None:
        for tap in self._cables.pop(cable, ()):
            self._lanes.pop(tap).target = None
            with contextlib.suppress(FileNotFoundError):
                self._poller.unregister(tap)
            os.close(tap)


def main() -> None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    except OSError:
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, 1, 0, 0, 0)
    gc.disable()  # a collection would be a pause, and nothing here makes cycles
    DelayLine(socket.socket(fileno=int(sys.argv[1]))).run()


if __name__ == "__main__":
    main()
