"""Links as veth pairs that the kernel's netem delays, in place of the delay line's cables."""

import json
import math
import time
from dataclasses import dataclass

from controller_app.functions.linux.namespaces import CommandError, Namespace, Popen, run_command
from emulation.cables import End, QueueCounts, set_interface
from emulation.delay_line.protocol import lane_seed
from topologies.reading.errors import warn

_MOST_FRAMES = 2**31 - 1


@dataclass
class _Lane:
    end: End
    drops: int = 0  # when last counted
    bytes: int = 0


class NetemLinks:
    """`restart` and `count` are as those of `Cables`."""

    def __init__(self, popen: Popen, frame_bytes: int, seed: int) -> None:
        self._popen, self._frame_bytes = popen, frame_bytes
        self._seed: int | None = seed
        self._lanes: list[_Lane] = []
        self._dilation, self._counted_at = 1.0, time.monotonic()

    def plug(self, here: End, there: End) -> None:
        sides = [
            f"name {end.interface} mtu {end.mtu} netns {_namespace(end).path}"
            for end in (here, there)
        ]
        run_command(self._popen, f"ip link add {sides[0]} type veth peer {sides[1]}".split())
        for end in (here, there):
            self._shape(end)
            set_interface(_namespace(end), end.interface, up=True)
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
            # netem counts its random losses as drops, and cannot tell the two apart.
            if shown["drops"] > lane.drops and not end.loss:
                counts.drops[end.queue] = shown["drops"] - lane.drops
            if shown["bytes"] > lane.bytes:
                mbit = (shown["bytes"] - lane.bytes) * 8 / 1e6
                counts.utilisation[end.queue] = mbit / seconds / end.rate_mbps
            lane.drops, lane.bytes = shown["drops"], shown["bytes"]
        self._counted_at = now
        return counts

    def _shape(self, end: End) -> None:
        action = f"root netem {netem_figures(end, self._frame_bytes, self._dilation)}"
        if self._seed is not None and (end.loss or end.jitter_ms):
            try:
                seed = lane_seed(self._seed, end.interface)
                self._tc(end, "qdisc add", f"{action} seed {seed}")
                return
            except CommandError:
                warn("--seed", "netem takes one from iproute2 and Linux 6.6 on, so its draws vary")
                self._seed = None
        self._tc(end, "qdisc add", action)

    def _tc(self, end: End, action: str, rest: str) -> str:
        with _namespace(end).entered():
            return run_command(self._popen, f"tc {action} dev {end.interface} {rest}".split())


def netem_figures(end: End, frame_bytes: int, dilation: float) -> str:
    """Netem's limit is in frames, and counts those on the wire with those that wait."""
    assert end.rate_mbps is not None
    per_s = end.rate_mbps * 1e6 / 8 / frame_bytes
    frames = math.ceil(end.delay_ms / 1e3 * per_s + (end.buffer_packets or end.buffer_s * per_s))
    times = [end.delay_ms, end.jitter_ms] if end.jitter_ms else [end.delay_ms]
    delay = " ".join(f"{each * 1e3 * dilation:.0f}us" for each in times)
    loss = f" loss {100 * end.loss:.7f}%" if end.loss else ""
    rate = max(end.rate_mbps * 1e6 / dilation, 8)
    return f"delay {delay}{loss} rate {rate:.0f}bit limit {min(frames, _MOST_FRAMES)}"


def _namespace(end: End) -> Namespace:
    assert end.namespace is not None, "netem's links are never on the trunk"
    return end.namespace
