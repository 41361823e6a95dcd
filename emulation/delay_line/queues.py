"""The queues that frames really wait in. The time is always passed in."""

import math

from placement.compiled import Array, Record, inlined, kernel

MOST_JOBS = 2000


@kernel
def merge(frames: Array, first: int, second: int) -> int:
    """Join two skew heaps of frames, and return the root: the least `key`, and then `order`."""
    tail = 0  # frame 0 is none, and its `left` stands in for the root
    while first and second:
        a, b = frames[first], frames[second]
        if b.key < a.key or (b.key == a.key and b.order < a.order):
            first, second = second, first
        frames[tail].left = first
        tail, first = first, frames[first].right
        frames[tail].right = frames[tail].left
    frames[tail].left = first or second
    return frames[0].left  # type: ignore[no-any-return]


@inlined
def push(frames: Array, heap: int, frame: int, key: float) -> int:
    frames[frame].key, frames[frame].left, frames[frame].right = key, 0, 0
    return merge(frames, heap, frame)


@inlined
def pop(frames: Array, heap: int) -> int:
    """The heap without its root."""
    return merge(frames, frames[heap].left, frames[heap].right)


@kernel
def link_admit(link: Record, departures: Array, now: float, frame_bytes: int) -> float:
    """First in, first out. Returns when the last bit is sent, or infinity if the buffer is full.

    Frames on the wire take no room in the buffer.
    """
    if link.limit:
        if departures[link.first + link.oldest] > now:
            return math.inf
    elif link.free_at - now > link.buffer:
        return math.inf
    sending = frame_bytes * 8 / link.bits_per_s
    link.busy += sending
    link.free_at = max(link.free_at, now) + sending
    if link.limit:
        departures[link.first + link.oldest] = link.free_at
        link.oldest = (link.oldest + 1) % link.limit
    return link.free_at  # type: ignore[no-any-return]


@kernel
def server_admit(server: Record, frames: Array, now: float, work: float, frame: int) -> bool:
    """Processor sharing: the frames in a server split all its cores equally.

    `served` is the work that a frame present all along would have had. So a frame is done when that
    reaches its value at the frame's arrival plus the frame's work. Take out those that are done by
    `now` first. Returns False if the server is full.
    """
    if server.jobs >= MOST_JOBS:
        return False
    _advance(server, now)
    server.busy += work / server.cores
    server.heap = push(frames, server.heap, frame, server.served + work)
    server.jobs += 1
    return True


@inlined
def next_finish(server: Record, frames: Array) -> float:
    if not server.jobs:
        return math.inf
    remaining = frames[server.heap].key - server.served
    return server.clock + remaining * server.jobs / server.cores  # type: ignore[no-any-return]


@kernel
def server_finish(server: Record, frames: Array) -> int:
    """Take out the frame that is done next. The server's `clock` then says when that is."""
    _advance(server, next_finish(server, frames))
    frame: int = server.heap
    server.heap = pop(frames, frame)
    server.jobs -= 1
    return frame


@inlined
def _advance(server: Record, now: float) -> None:
    if server.jobs:
        server.served += (now - server.clock) * server.cores / server.jobs
    else:
        server.served = 0.0
    server.clock = now
