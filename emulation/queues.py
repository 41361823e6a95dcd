"""The queues that packets really wait in. Times are seconds, and always passed in."""

import heapq
import math
from itertools import count
from typing import Generic, TypeVar

_T = TypeVar("_T")

_LEAST_BUFFER_S = 0.05
_LEAST_BUFFER_BITS = 64 * 1514 * 8
_MOST_JOBS = 2000


def buffer_s(rate_mbps: float, delay_ms: float) -> float:
    """A link's buffer holds a round trip of traffic, and at least 50 ms or 64 full frames."""
    return max(2 * delay_ms / 1e3, _LEAST_BUFFER_S, _LEAST_BUFFER_BITS / (rate_mbps * 1e6))


class LinkQueue:
    """First in, first out, at the link's rate. Packets on the wire take no room in its buffer."""

    def __init__(self, rate_mbps: float, delay_ms: float) -> None:
        self._bits_per_s = rate_mbps * 1e6
        self._buffer_s = buffer_s(rate_mbps, delay_ms)
        self.empty()

    def empty(self) -> None:
        self._free_at = -math.inf
        self.busy_s = 0.0  # what the frames that it has admitted take to send

    def admit(self, now: float, frame_bytes: int) -> float | None:
        """When the frame's last bit will have been sent, or None if the buffer is full."""
        if self._free_at - now > self._buffer_s:
            return None
        sending_s = frame_bytes * 8 / self._bits_per_s
        self.busy_s += sending_s
        self._free_at = max(self._free_at, now) + sending_s
        return self._free_at


class ServerQueue(Generic[_T]):
    """Processor sharing: the packets that are in a server split all its cores equally."""

    def __init__(self, cores: float) -> None:
        self._cores = cores
        self._serials = count()
        self.empty()

    def empty(self) -> None:
        self._jobs: list[tuple[float, int, _T]] = []
        self.busy_s = 0.0  # what the jobs that it has admitted take on all its cores
        self._clock = 0.0
        # The work that a job present since the start would have had. A job ends when this reaches
        # its value at the job's arrival plus the job's work.
        self._served = 0.0

    def admit(self, now: float, work_core_s: float, job: _T) -> bool:
        """Call `finished(now)` first. Returns False if the server is full."""
        if len(self._jobs) >= _MOST_JOBS:
            return False
        self._advance(now)
        self.busy_s += work_core_s / self._cores
        heapq.heappush(self._jobs, (self._served + work_core_s, next(self._serials), job))
        return True

    def next_finish(self) -> float:
        if not self._jobs:
            return math.inf
        return self._clock + (self._jobs[0][0] - self._served) * len(self._jobs) / self._cores

    def finished(self, now: float) -> list[tuple[float, _T]]:
        """The jobs that have ended by `now`, each with its time of ending."""
        ended = []
        while (finish := self.next_finish()) <= now:
            self._advance(finish)
            ended.append((finish, heapq.heappop(self._jobs)[2]))
        return ended

    def _advance(self, now: float) -> None:
        if self._jobs:
            self._served += (now - self._clock) * self._cores / len(self._jobs)
        else:
            self._served = 0.0
        self._clock = now
