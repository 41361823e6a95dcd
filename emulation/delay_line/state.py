"""The arrays that the delay line works in. Times are the machine's seconds since it started.

Index 0 of the ports, queues, frames and paths stands for none, so fresh memory is a valid state.
"""

import contextlib
import mmap
from typing import NamedTuple

import numpy as np

from emulation.delay_line import libc
from emulation.delay_line.libc import MONOTONIC, REALTIME, clock_ns
from emulation.delay_line.protocol import FATES, HEAD_BYTES, MOST_PROBES, OUTCOME, PORTS
from placement.compiled import Array, Record, inlined, record_type

IN_SWITCH, IN_FUNCTION, HELD, DROPPED, LOST, ENDED = range(len(FATES))
FREE, WAITING, RUNNING, DONE = range(4)  # the phase of a single probe, or of the load
BATCH = 64
# A timer is late if it is later than this. Less is the usual time to wake, and is overhead.
PUNCTUAL_S = 0.0005
MOST_FRAMES = 2**18
_MOST_FLIGHTS, _MOST_PATHS, _OUTCOMES_PER_WRITE = 2**18, 2**18, 128

STATUS = record_type(
    # `due` is the heap of frames that wait for their time, and `free` a list of unused ones.
    "socket tap started_ns wall_ns ring_at due free fresh order busy_count path_count host_count "
    "in_switches pmd pmd_level spinner serial",
    "now attend_at woke_at credit expected_until awake_until",
)
# One end of a cable, and what happens to the frames that come in by it.
PORT = record_type(
    "peer on_trunk mirrors queue witness host random host_link carries_copies",
    "delay host_delay jitter loss work",
)
# A link's fields, and then a server's.
QUEUE = record_type(
    "drops limit first oldest  jobs heap listed",
    "busy  bits_per_s buffer free_at  cores delay clock served",
)
FRAME = record_type("left right order port target length flight is_lldp skips", "key came")
# A host's packet socket, and the probes that have been delivered to it and not yet read.
HOST = record_type("socket unread")
# One probe on its way. `path` is a node in the tree of the sequences of functions seen so far.
FLIGHT = record_type(
    "serial stream measured sent_ns arrived_ns fate path passed", "held late heard"
)
PATH = record_type("witness parent child sibling")
# The first `MOST_PROBES` streams each send one probe, and the others make up the load.
STREAM = record_type(
    "socket length number_at checksum_at first end skips sent  phase flight",
    "rate_up_to  due timeout",
)
LOAD = record_type(
    "phase file random oldest unsettled outcome_count gave_up",
    "due opens closes gives_up patience sent_late",
)


class Messages(NamedTuple):
    """A batch for `sendmmsg` or `recvmmsg`."""

    headers: Array
    vectors: Array


class Network(NamedTuple):
    status: Array
    ports: Array
    queues: Array
    departures: Array  # for each link that counts its buffer in packets, a ring of times
    busy: Array  # the servers that hold frames
    frames: Array
    buffers: Array
    slots: Array  # the packet ring's headers
    ring: Array  # and the same memory as bytes
    outbox: Messages
    interfaces: Array  # of the outbox's frames
    hosts: Array
    flights: Array
    paths: Array
    streams: Array
    scratch: Array  # a `timespec`


class Traffic(NamedTuple):
    load: Array
    heads: Array  # by stream
    outbox: Messages
    buffers: Array
    inbox: Messages
    received: Array
    stamps: Array
    arrived: Array  # by single probe, as its functions left it
    outcomes: Array


def lazy_zeros(count: int, dtype: "np.typing.DTypeLike") -> Array:
    """Takes memory a page at a time, as it is used. numpy's own would stall for huge pages."""
    memory = mmap.mmap(-1, max(count, 1) * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # the kernel has none
        memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype)


def new_network(ring: mmap.mmap, slot_bytes: int) -> Network:
    interfaces = np.zeros(BATCH, libc.SOCKADDR_LL)
    outbox = _messages()
    outbox.headers["name"], outbox.headers["name_length"] = _rows(interfaces), interfaces.itemsize
    return Network(
        status=np.zeros(1, STATUS),
        ports=lazy_zeros(PORTS.stop, PORT),
        queues=lazy_zeros(PORTS.stop, QUEUE),
        departures=lazy_zeros(1, "f8"),
        busy=lazy_zeros(PORTS.stop, "i8"),
        frames=lazy_zeros(MOST_FRAMES, FRAME),
        buffers=lazy_zeros(MOST_FRAMES * slot_bytes, "u1").reshape(-1, slot_bytes),
        slots=np.frombuffer(ring, libc.ring_slot(slot_bytes)),
        ring=np.frombuffer(ring, "u1").reshape(-1, slot_bytes),
        outbox=outbox,
        interfaces=interfaces,
        hosts=lazy_zeros(PORTS.stop, HOST),
        flights=lazy_zeros(_MOST_FLIGHTS, FLIGHT),
        paths=lazy_zeros(_MOST_PATHS, PATH),
        streams=np.zeros(MOST_PROBES, STREAM),
        scratch=np.zeros(1, libc.TIMESPEC),
    )


def new_traffic(slot_bytes: int) -> Traffic:
    buffers, received = np.zeros((BATCH, slot_bytes), "u1"), np.zeros((BATCH, HEAD_BYTES), "u1")
    outbox, inbox, stamps = _messages(), _messages(), np.zeros(BATCH, libc.STAMP)
    outbox.vectors["base"] = _rows(buffers)
    inbox.vectors["base"], inbox.vectors["length"] = _rows(received), HEAD_BYTES
    inbox.headers["control"], inbox.headers["control_length"] = _rows(stamps), stamps.itemsize
    heads, arrived = np.zeros((2, MOST_PROBES, HEAD_BYTES), "u1")
    outcomes = np.zeros(_OUTCOMES_PER_WRITE, OUTCOME)
    load = np.zeros(1, LOAD)
    return Traffic(load, heads, outbox, buffers, inbox, received, stamps, arrived, outcomes)


def _messages() -> Messages:
    messages = Messages(np.zeros(BATCH, libc.MMSGHDR), np.zeros(BATCH, libc.IOVEC))
    messages.headers["vectors"], messages.headers["vector_count"] = _rows(messages.vectors), 1
    return messages


def _rows(array: Array) -> Array:
    return array.ctypes.data + np.arange(len(array)) * array.strides[0]


@inlined
def read_clocks(status: Record, scratch: Array) -> float:
    """The kernel stamps frames by the wall clock, which is read first: an interruption between the
    two then makes a frame seem younger than it is, and never shortens its delay."""
    status.wall_ns = clock_ns(REALTIME, scratch)
    status.now = (clock_ns(MONOTONIC, scratch) - status.started_ns) / 1e9
    return status.now  # type: ignore[no-any-return]


@inlined
def uniform(owner: Record) -> float:
    """From 0 to below 1, by SplitMix64 on the owner's `random`."""
    state = np.uint64(owner.random) + np.uint64(0x9E3779B97F4A7C15)
    owner.random = np.int64(state)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return float((state ^ state >> np.uint64(31)) >> np.uint64(11)) / 2.0**53
