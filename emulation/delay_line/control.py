"""The delay line's process. It answers calls, and between them runs the compiled loop.

No frame moves while a call is answered, so each does little. Calls give times as the scenario has
them, and the arrays hold them multiplied by the dilation.
"""

import contextlib
import ctypes
import gc
import mmap
import os
import random
import socket
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from emulation.delay_line import libc
from emulation.delay_line.loop import PMD_SLACKS, keep_awake, run
from emulation.delay_line.packet_sockets import dropped_frames, open_ring, slot_bytes_for
from emulation.delay_line.protocol import (
    FATES,
    HEAD_BYTES,
    MOST_PROBES,
    lane_seed,
    read_message,
    write_message,
)
from emulation.delay_line.state import (
    DONE,
    FREE,
    MOST_FRAMES,
    RUNNING,
    STREAM,
    WAITING,
    lazy_zeros,
    new_network,
    new_traffic,
)
from placement.compiled import load_entry_point

_MOST_QUEUES_LISTED = 200
_LEAST_PATIENCE_S = 1.0
# The first use of a page of memory takes longer than a switch does.
_FRAMES_TOUCHED = 256
_SET_TIMER_SLACK = 29
_PORT_TIMES = ("delay", "host_delay", "jitter", "work")


@dataclass(frozen=True)
class _Call:
    file: int
    pipe: int
    attached: list[int]

    def answer(self, reply: object = None) -> None:
        write_message(self.file, reply)
        with contextlib.suppress(BrokenPipeError):  # the caller was interrupted
            os.write(self.pipe, b".")
        os.close(self.file)
        os.close(self.pipe)


class DelayLine:
    """Each public method but `serve` is a call."""

    def __init__(self, calls: socket.socket, mtu: int, seed: int) -> None:
        self._calls, self._seed = calls, seed
        self._socket, ring, slot_bytes = open_ring(mtu)
        self._net, self._traffic = new_network(ring, slot_bytes), new_traffic(slot_bytes)
        self._net.buffers[:_FRAMES_TOUCHED] = 0
        self._status = self._net.status[0]
        self._status["socket"] = self._socket.fileno()
        self._status["started_ns"] = time.monotonic_ns()
        self._status["pmd_level"] = -1
        self._hosts: dict[int, socket.socket] = {}  # by port
        self._queues: dict[str, int] = {}
        self._seeds: dict[int, int] = {}  # by port
        self._departures = 0
        self._probes: dict[int, _Call] = {}  # by stream
        self._load: _Call | None = None
        self._dilation, self._counted_at = 1.0, 0.0

    def serve(self) -> None:
        """Until the caller's socket closes."""
        sockets = (self._calls, self._socket)
        waited_for = np.array([(each.fileno(), 0, 0) for each in sockets], libc.POLLFD)
        run(self._net, self._traffic, waited_for, PMD_SLACKS)  # compiles at an ordinary priority
        _run_ahead()
        while True:
            run(self._net, self._traffic, waited_for, PMD_SLACKS)
            self._finish(only_done=True)
            if waited_for[0]["ready"]:
                message, files, _, _ = socket.recv_fds(self._calls, 64, 4)
                if not message:
                    return
                call = _Call(files[0], files[1], files[2:])
                getattr(self, message.decode())(call, **read_message(call.file))

    def use_trunk(self, call: _Call, core: int) -> None:
        """Attached are its tap, and the file of its PMD thread's timer slack. Keep to `core`."""
        os.sched_setaffinity(0, [core])
        self._status["tap"], self._status["pmd"] = call.attached
        woken_by, self._status["spinner"] = os.pipe()
        os.set_blocking(self._status["spinner"], False)
        arguments = self._net.status, woken_by, np.zeros(1, libc.TIMESPEC)
        load_entry_point(keep_awake, *arguments)
        spinner = threading.Thread(target=keep_awake, args=arguments, daemon=True)
        spinner.start()
        time.sleep(0.01)  # so that it has let go of Python's lock
        os.sched_setscheduler(spinner.native_id or 0, os.SCHED_IDLE, os.sched_param(0))
        call.answer()

    def plug(self, call: _Call, ends: list[dict[str, Any]]) -> None:
        for end in ends:
            number, dilation = end["number"], self._dilation
            port = self._net.ports[number]
            for key in ("peer", "on_trunk", "witness", "loss", "host_link", "carries_copies"):
                port[key] = end[key]
            for key in _PORT_TIMES:
                port[key] = end[f"{key}_ms"] / 1e3 * dilation
            port["queue"] = self._queue(end) if end["queue"] else 0
            if end["loss"] or end["jitter_ms"]:
                port["random"] = self._seeds[number] = lane_seed(self._seed, end["interface"])
        call.answer()

    def unplug(self, call: _Call, numbers: list[int]) -> None:
        self._net.ports["peer"][numbers] = 0
        call.answer()

    def mirror(self, call: _Call, number: int, change: int) -> None:
        """Count a port's captures. No packet socket sees what is written to the tap."""
        self._net.ports[number]["mirrors"] += change
        call.answer()

    def add_host(self, call: _Call, number: int) -> None:
        """The attached socket sends and receives its probes."""
        opened = socket.socket(fileno=call.attached[0])
        if self._hosts.setdefault(number, opened) is opened:
            self._net.ports[number]["host"] = self._status["host_count"] = len(self._hosts)
            self._net.hosts[len(self._hosts)]["socket"] = opened.fileno()
        else:
            opened.close()
        call.answer()

    def probe(self, call: _Call, stream: dict[str, Any], rest_s: float, timeout_s: float) -> None:
        """Answered once it has arrived, is known to be lost, or has taken `timeout_s`."""
        index = min(set(range(MOST_PROBES)) - self._probes.keys(), default=None)
        if index is None:  # callers keep within the limit, unless one was interrupted
            index = next(iter(self._probes))
            self._finish_probe(index)
        self._describe(index, stream)
        probe = self._net.streams[index]
        probe["phase"], probe["due"], probe["timeout"] = WAITING, self._now() + rest_s, timeout_s
        self._probes[index] = call

    def load(
        self,
        call: _Call,
        streams: list[dict[str, Any]],
        warm_up_s: float,
        duration_s: float,
        longest_s: float,
        seed: int,
    ) -> None:
        """Answered at its end. The outcomes go to the attached file. Times are the machine's."""
        self._finish_load()
        net, traffic, count = self._net, self._traffic, len(streams)
        net.flights[:] = 0  # so that no page is first used while frames flow
        net = self._net = net._replace(
            streams=np.concatenate([net.streams[:MOST_PROBES], np.zeros(count, STREAM)])
        )
        self._traffic = traffic._replace(
            heads=np.concatenate([traffic.heads[:MOST_PROBES], np.zeros((count, HEAD_BYTES), "u1")])
        )
        for index, stream in enumerate(streams, start=MOST_PROBES):
            self._describe(index, stream)
        rates = np.cumsum([stream["packets_per_s"] for stream in streams]) / self._dilation
        net.streams["rate_up_to"][MOST_PROBES:] = rates
        self._socket_drops()

        traffic.load[:] = 0
        load, rng, now = traffic.load[0], random.Random(seed), self._now()
        load["phase"], load["file"], load["random"] = RUNNING, call.attached[0], rng.getrandbits(63)
        load["oldest"], load["due"] = self._status["serial"] + 1, now + rng.expovariate(rates[-1])
        load["opens"], load["closes"] = now + warm_up_s, now + warm_up_s + duration_s
        load["gives_up"] = load["closes"] + max(duration_s, 3 * longest_s, 5 * _LEAST_PATIENCE_S)
        load["patience"] = _LEAST_PATIENCE_S + 2 * longest_s
        self._load = call

    def restart(self, call: _Call, dilation: float) -> None:
        """Frames that are held are thrown away, and random draws start again."""
        self._finish(only_done=False)
        net, factor = self._net, dilation / self._dilation
        ports = net.ports[: int(net.ports["peer"].nonzero()[0].max(initial=0)) + 1]
        queues = net.queues[: len(self._queues) + 1]
        for key in _PORT_TIMES:
            ports[key] *= factor
        queues["buffer"] *= factor
        queues["delay"] *= factor
        queues["bits_per_s"] /= factor
        for key in ("drops", "oldest", "jobs", "heap", "listed", "busy", "free_at", "clock"):
            queues[key] = 0
        for key in ("due", "free", "fresh", "busy_count", "path_count"):
            self._status[key] = 0
        net.paths[0], net.flights["serial"][: self._status["serial"] + 1] = 0, 0
        net.hosts["unread"][: len(self._hosts) + 1] = 0
        for number, seed in self._seeds.items():
            net.ports[number]["random"] = seed
        self._net = net._replace(departures=lazy_zeros(self._departures, "f8"))
        self._status["awake_until"] = self._counted_at = self._now()
        self._dilation = dilation
        call.answer()

    def count(self, call: _Call) -> None:
        now, names = self._now(), list(self._queues)
        queues = self._net.queues[1 : len(names) + 1]

        def largest(values: Any) -> dict[str, float]:
            order = np.argsort(-values)[:_MOST_QUEUES_LISTED]
            return {names[index]: values[index].item() for index in order if values[index]}

        shares = queues["busy"] / (now - self._counted_at)
        call.answer({"drops": largest(queues["drops"]), "utilisation": largest(shares)})
        queues["drops"], queues["busy"], self._counted_at = 0, 0, now

    def _now(self) -> float:
        return (time.monotonic_ns() - int(self._status["started_ns"])) / 1e9

    def _queue(self, end: dict[str, Any]) -> int:
        if end["queue"] not in self._queues:
            self._queues[end["queue"]] = len(self._queues) + 1
            queue, dilation = self._net.queues[len(self._queues)], self._dilation
            if end["cores"]:
                queue["cores"], queue["delay"] = end["cores"], end["delay_ms"] / 1e3 * dilation
            else:
                queue["bits_per_s"] = end["rate_mbps"] * 1e6 / dilation
                queue["buffer"] = end["buffer_s"] * dilation
            if end["buffer_packets"]:
                queue["first"] = self._departures
                queue["limit"] = min(end["buffer_packets"], MOST_FRAMES)
                self._departures += int(queue["limit"])
                self._net = self._net._replace(departures=lazy_zeros(self._departures, "f8"))
        return self._queues[end["queue"]]

    def _describe(self, index: int, given: dict[str, Any]) -> None:
        stream = self._net.streams[index]
        stream["socket"] = self._hosts[given["source"]].fileno()
        for key in ("length", "number_at", "checksum_at", "first", "end", "skips"):
            stream[key] = given[key]
        self._traffic.heads[index] = list(bytes.fromhex(given["head"]).ljust(HEAD_BYTES, b"\0"))

    def _finish(self, *, only_done: bool) -> None:
        for index in list(self._probes):
            if not only_done or self._net.streams[index]["phase"] == DONE:
                self._finish_probe(index)
        if not only_done or self._traffic.load[0]["phase"] == DONE:
            self._finish_load()

    def _finish_probe(self, index: int) -> None:
        probe = self._net.streams[index]
        flight = self._net.flights[probe["flight"]]
        if probe["phase"] == WAITING:
            flight = np.zeros(1, flight.dtype)[0]
        arrived = bool(flight["arrived_ns"])
        self._probes.pop(index).answer(
            {
                "sent_at_s": self._status["started_ns"] / 1e9 + probe["due"],
                "latency_ms": (flight["arrived_ns"] - flight["sent_ns"]) / 1e6 if arrived else None,
                "held_ms": flight["held"] * 1e3,
                "fate": FATES[flight["fate"]],
                "passed": self._witnesses(flight["path"]),
                "arrived": self._traffic.arrived[index].tobytes().hex() * arrived,
            }
        )
        probe["phase"] = FREE

    def _finish_load(self) -> None:
        if self._load is None:
            return
        load = self._traffic.load[0]
        os.write(load["file"], self._traffic.outcomes[: load["outcome_count"]].tobytes())
        os.close(load["file"])
        window_s = min(load["due"], self._now(), load["closes"]) - load["opens"]
        self._load.answer(
            {
                "sent": self._net.streams["sent"][MOST_PROBES:].tolist(),
                "window_s": max(window_s, 0),
                "gave_up": bool(load["gave_up"]),
                "sent_late_s": load["sent_late"],
                "socket_drops": self._socket_drops(),
                "paths": [self._witnesses(node) for node in range(self._status["path_count"] + 1)],
            }
        )
        load["phase"], self._load = FREE, None

    def _witnesses(self, path: int) -> list[int]:
        passed = []
        while path:
            passed.append(int(self._net.paths[path]["witness"]))
            path = self._net.paths[path]["parent"]
        return passed[::-1]

    def _socket_drops(self) -> int:
        """At the hosts, since it was last asked."""
        return sum(map(dropped_frames, self._hosts.values()))


def compile_loops(mtu: int = 1500) -> None:
    """Ahead of use, and without root. A ring's slots are part of the type, and grow with `mtu`."""
    size = slot_bytes_for(mtu)
    net, waited_for = new_network(mmap.mmap(-1, 2 * size), size), np.zeros(2, libc.POLLFD)
    load_entry_point(run, net, new_traffic(size), waited_for, PMD_SLACKS)
    load_entry_point(keep_awake, net.status, 0, net.scratch)


def _run_ahead() -> None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    except OSError:
        ctypes.CDLL(None).prctl(_SET_TIMER_SLACK, 1, 0, 0, 0)
    gc.disable()  # a collection would be a pause, and nothing here makes cycles


if __name__ == "__main__":
    DelayLine(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]), int(sys.argv[3])).serve()
