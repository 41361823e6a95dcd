"""Links as veth pairs that the kernel's netem delays, in place of the delay line's cables."""

import json
import math
import time
from dataclasses import dataclass

from controller_app.functions.namespaces import Popen, run_command
from emulation.cables import End, QueueCounts, set_interface
from emulation.queues import buffer_s

_MOST_FRAMES = 2**31 - 1


@dataclass
class _Lane:
    end: End
    drops: int = 0  # when last counted
    bytes: int = 0


class NetemLinks:
    """`restart` and `count` are as those of `Cables`."""

    def __init__(self, popen: Popen, frame_bytes: int) -> None:
        self._popen, self._frame_bytes = popen, frame_bytes
        self._lanes: list[_Lane] = []
        self._dilation, self._counted_at = 1.0, time.monotonic()

    def plug(self, here: End, there: End) -> None:
        sides = [
            f"name {end.interface} mtu {end.mtu} netns {end.namespace.path}"
            for end in (here, there)
        ]
        run_command(self._popen, f"ip link add {sides[0]} type veth peer {sides[1]}".split())
        for end in (here, there):
            self._shape(end)
            set_interface(end.namespace, end.interface, up=True)
            self._lanes.append(_Lane(end))

    def restart(self, dilation: float) -> None:
        self._dilation = dilation
        for lane in self._lanes:
            self._tc(lane.end, "qdisc del", "root")
            self._shape(lane.end)
            lane.drops = lane.bytes = 0
        self._counted_at = time.monotonic()

    def count(self) -> QueueCounts:
        counts, now = QueueCounts({}, {}), time.monotonic()
        seconds = (now - self._counted_at) / self._dilation
        for lane in self._lanes:
            end = lane.end
            assert end.queue is not None
            assert end.rate_mbps is not None
            (shown,) = json.loads(self._tc(end, "-json -stats qdisc show", "root"))
            if shown["drops"] > lane.drops:
                counts.drops[end.queue] = shown["drops"] - lane.drops
            if shown["bytes"] > lane.bytes:
                mbit = (shown["bytes"] - lane.bytes) * 8 / 1e6
                counts.utilisation[end.queue] = mbit / seconds / end.rate_mbps
            lane.drops, lane.bytes = shown["drops"], shown["bytes"]
        self._counted_at = now
        return counts

    def _shape(self, end: End) -> None:
        """Netem's limit is in frames, and counts those on the wire with those that wait."""
        assert end.rate_mbps is not None
        held_s = end.delay_ms / 1e3 + buffer_s(end.rate_mbps, end.delay_ms)
        frames = math.ceil(held_s * end.rate_mbps * 1e6 / 8 / self._frame_bytes)
        delay_us, rate = end.delay_ms * 1e3 * self._dilation, end.rate_mbps * 1e6 / self._dilation
        limit = min(frames, _MOST_FRAMES)
        figures = f"delay {delay_us:.0f}us rate {max(rate, 8):.0f}bit limit {limit}"
        self._tc(end, "qdisc add", f"root netem {figures}")

    def _tc(self, end: End, action: str, rest: str) -> str:
        with end.namespace.entered():
            return run_command(self._popen, f"tc {action} dev {end.interface} {rest}".split())
