"""The process that carries every frame between tap devices, through its queue and its delay.

It needs nothing of the kernel but taps, so it works where netem does not. `emulation.cables` starts
it and speaks to it, one JSON message at a time. Its queues and delays keep the scenario's time,
which is the machine's divided by the dilation.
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
import threading
import time
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from emulation.frames import probe_number, segments_of
from emulation.queues import LinkQueue, ServerQueue

MESSAGE_BYTES = 2**17
# A timer is late if it is later than this. Less is the usual time to wake, and is calibrated.
PUNCTUAL_S = 0.0005
_FRAME_BYTES = 2**16
_MOST_TRACES = 2**18
_MOST_QUEUES_LISTED = 200
_MOST_CLOSED_AT_ONCE = 64
_SET_TIMER_SLACK = 29


@dataclass
class Trace:
    """What became of one probe. Times are the scenario's."""

    passed: list[str] = field(default_factory=list)  # the witnesses that saw it, in order
    held_ms: float = 0  # by queues and delays, on purpose
    late_ms: float = 0  # by timers that were late
    # It is `held` now, was `dropped` by a full queue, or last went into a `function` or `switch`.
    fate: str = "switch"


@dataclass
class _Lane:
    """One direction of a cable."""

    target: int | None  # the tap to write to; None once unplugged
    leads_to: str
    delay_s: float
    queue_name: str | None
    queue: "LinkQueue | ServerQueue[_Job] | None"
    work_core_s: float
    witness: str | None  # the function that a probe has passed if it is seen here


_Job = tuple[_Lane, bytes, float, Trace | None]  # the frame, and when it came


class DelayLine:
    def __init__(self, control: socket.socket) -> None:
        self._control = control
        self._poller = select.epoll()
        self._poller.register(control, select.EPOLLIN)
        self._lanes: dict[int, _Lane] = {}  # by the tap that it reads
        self._cables: dict[str, list[int]] = {}
        self._queues: dict[str, LinkQueue | ServerQueue[_Job]] = {}
        self._serials = count()
        self._restart(1)

    def run(self) -> None:
        while True:
            wait_s = (self._release() - self._now()) * self._dilation
            if wait_s > 0:
                # epoll rounds its timeout up to a millisecond. select does not.
                select.select([self._poller], [], [], min(wait_s, 60))
            for source, _ in self._poller.poll(0):
                if source in self._lanes:
                    self._receive(source)
                elif source == self._control.fileno() and not self._answer():
                    _close(self._lanes)
                    return

    def _now(self) -> float:
        return (time.monotonic() - self._started) / self._dilation

    def _restart(self, dilation: float) -> None:
        """Frames that are held are thrown away."""
        self._dilation, self._started = dilation, time.monotonic()
        self._busy: set[ServerQueue[_Job]] = set()
        self._due: list[tuple[float, int, _Job]] = []
        self._drops = Counter[str]()
        self._traces: dict[int, Trace] = {}
        self._counted_at = 0.0
        for queue in self._queues.values():
            queue.empty()

    def _release(self) -> float:
        """Send on all that is due. Returns when something next will be."""
        now, upcoming = self._now(), math.inf
        for server in list(self._busy):
            self._collect(server, now)
            if (finish := server.next_finish()) == math.inf:
                self._busy.remove(server)
            upcoming = min(upcoming, finish)
        while self._due and self._due[0][0] <= now:
            due, _, (lane, frame, _, trace) = heapq.heappop(self._due)
            if trace is not None:
                trace.fate = lane.leads_to
                trace.late_ms += max(now - due - PUNCTUAL_S / self._dilation, 0) * 1e3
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
        now, lane, trace = self._now(), self._lanes[source], None
        queue = lane.queue
        if (number := probe_number(frame)) is not None:
            trace = self._witness(number, lane)
            first, end = segments_of(number)
            if 0 < end <= len(trace.passed):
                del self._traces[number]
                return
            if len(trace.passed) < first:
                queue = None
        job = lane, frame, now, trace
        served: float | None = now
        if isinstance(queue, LinkQueue):
            served = queue.admit(now, len(frame))
        elif queue is not None:
            self._collect(queue, now)
            if queue.admit(now, lane.work_core_s, job):
                self._busy.add(queue)
                return
            served = None
        if served is not None:
            self._schedule(served, job)
            return
        self._drops[str(lane.queue_name)] += 1
        if trace is not None:
            trace.fate = "dropped"

    def _witness(self, number: int, lane: _Lane) -> Trace:
        if (trace := self._traces.get(number)) is None:
            if len(self._traces) >= _MOST_TRACES:
                del self._traces[next(iter(self._traces))]
            trace = self._traces[number] = Trace()
        trace.fate = "held"
        if lane.witness is not None:
            trace.passed.append(lane.witness)
        return trace

    def _collect(self, server: ServerQueue[_Job], now: float) -> None:
        for served, job in server.finished(now):
            self._schedule(served, job)

    def _schedule(self, served: float, job: _Job) -> None:
        lane, _, came, trace = job
        heapq.heappush(self._due, (served + lane.delay_s, next(self._serials), job))
        if trace is not None:
            trace.held_ms += (served + lane.delay_s - came) * 1e3

    def _answer(self) -> bool:
        message, taps, _, _ = socket.recv_fds(self._control, MESSAGE_BYTES, 4)
        if not message:
            return False
        request = json.loads(message)
        if request["call"] == "unplug":
            self._unplug(request["cable"])
            return True
        reply: Any = None
        if request["call"] == "plug":
            self._plug(request["cable"], request["lanes"], taps)
        elif request["call"] == "traces":
            reply = [vars(self._hand_over(number)) for number in request["probes"]]
        elif request["call"] == "restart":
            self._restart(request["dilation"])
        else:
            reply = self._count()
        self._reply(reply)
        return True

    def _reply(self, reply: object) -> None:
        with contextlib.suppress(BrokenPipeError):  # the testbed is closing
            self._control.send(json.dumps(reply).encode())

    def _hand_over(self, number: int) -> Trace:
        trace = self._traces.get(number) or Trace()
        if trace.fate != "held":
            self._traces.pop(number, None)
        return trace

    def _count(self) -> dict[str, dict[str, float]]:
        now, shares = self._now(), []
        for name, queue in self._queues.items():
            if queue.busy_s:
                shares.append((queue.busy_s / (now - self._counted_at), name))
                queue.busy_s = 0.0
        drops, self._drops, self._counted_at = self._drops, Counter(), now
        busiest = heapq.nlargest(_MOST_QUEUES_LISTED, shares)
        return {
            "drops": dict(drops.most_common(_MOST_QUEUES_LISTED)),
            "utilisation": {name: share for share, name in busiest},
        }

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
                "switch" if lanes[index ^ 1]["witness"] is None else "function",
                lane["delay_ms"] / 1e3,
                name,
                self._queues.get(name),
                lane["work_ms"] / 1e3,
                lane["witness"],
            )
            os.set_blocking(tap, False)
            self._poller.register(tap, select.EPOLLIN)

    def _unplug(self, cable: str) -> None:
        """Replies once the taps are gone. The other cables carry on meanwhile."""
        taps = self._cables.pop(cable, [])
        for tap in taps:
            self._lanes.pop(tap).target = None
            with contextlib.suppress(FileNotFoundError):
                self._poller.unregister(tap)

        def finish() -> None:
            _close(taps)
            self._reply(None)

        threading.Thread(target=finish).start()


def _close(taps: Iterable[int]) -> None:
    """The kernel waits some 20 ms for each, but can wait for many at once."""
    with ThreadPoolExecutor(_MOST_CLOSED_AT_ONCE) as pool:
        pool.map(os.close, taps)


def main() -> None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    except OSError:
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, 1, 0, 0, 0)
    gc.disable()  # a collection would be a pause, and nothing here makes cycles
    DelayLine(socket.socket(fileno=int(sys.argv[1]))).run()


if __name__ == "__main__":
    main()
