"""A frame's way through the delay line: out of the ring, through its queue, and on when it is due.

Its delay counts from the kernel's timestamp, which is when its sender put it on the cable. What a
switch or a function took before that is never made up for.
"""

import math

from emulation.delay_line.libc import (
    DONT_WAIT,
    address,
    copy,
    fence,
    read_big_endian,
    sendmmsg,
    write,
    write_big_endian,
)
from emulation.delay_line.protocol import LOOPBACK, TRUNK, tag_of
from emulation.delay_line.queues import (
    link_admit,
    next_finish,
    pop,
    push,
    server_admit,
    server_finish,
)
from emulation.delay_line.state import (
    BATCH,
    DROPPED,
    ENDED,
    HELD,
    IN_FUNCTION,
    IN_SWITCH,
    LOST,
    PUNCTUAL_S,
    Network,
    uniform,
)
from emulation.frames import MARK, MARK_AT
from placement.compiled import Array, Record, inlined, kernel

_FILLED, _TAGGED = 0x1, 0x10  # in a ring slot's status
_ADDRESS_BYTES, _TAG_BYTES = 12, 4
_CHAIN_TAG, _TRUNK_TAG, _IPV6, _LLDP = 0x8100, 0x88A8, 0x86DD, 0x88CC
_MARK = int.from_bytes(MARK, "big")
_MARK_AT_4, _MARK_AT_6 = MARK_AT[4], MARK_AT[6]
_tag_of = inlined(tag_of)


@kernel
def receive(net: Network) -> None:
    """Take in what the ring holds."""
    status = net.status[0]
    for _ in range(len(net.slots)):
        slot = net.slots[status.ring_at]
        if not slot.status & _FILLED:
            return
        fence()
        _take(net, slot, net.ring[status.ring_at])
        fence()
        slot.status = 0
        status.ring_at = (status.ring_at + 1) % len(net.slots)


@kernel
def serve(net: Network) -> float:
    """Move on the frames that servers have finished. Returns when the next will be due."""
    status, upcoming, index = net.status[0], math.inf, 0
    while index < status.busy_count:
        server = net.queues[net.busy[index]]
        _collect(net, server, status.now)
        if server.jobs:
            upcoming = min(upcoming, next_finish(server, net.frames) + server.delay)
            index += 1
        else:
            server.listed = 0
            status.busy_count -= 1
            net.busy[index] = net.busy[status.busy_count]
    return upcoming


@kernel
def release(net: Network) -> None:
    """Send one batch of the frames that are due."""
    status, count = net.status[0], 0
    for _ in range(BATCH):
        index = status.due
        if not index or net.frames[index].key > status.now:
            break
        status.due = pop(net.frames, index)
        frame = net.frames[index]
        target = net.ports[frame.target]
        if frame.flight >= 0:
            flight = net.flights[frame.flight]
            flight.fate, flight.heard = IN_FUNCTION if target.witness else IN_SWITCH, status.now
            flight.late += max(status.now - frame.key - PUNCTUAL_S, 0)
            net.hosts[target.host].unread += 1
        if target.peer == frame.port:  # it is still plugged in
            if target.on_trunk:
                write(status.tap, address(net.buffers, index), frame.length)
                status.in_switches += 1
            if target.mirrors or not target.on_trunk:
                net.interfaces[count].index = LOOPBACK if target.on_trunk else frame.target
                net.outbox.vectors[count].base = address(net.buffers, index)
                net.outbox.vectors[count].length = frame.length
                count += 1
        _free(net.frames, status, index)
    send_all(status.socket, net.outbox.headers, count)


@kernel
def send_all(socket: int, headers: Array, count: int) -> None:
    """A frame that the kernel refuses is lost, as when the far end is down."""
    done = 0
    while done < count:
        done += max(sendmmsg(socket, address(headers, done), count - done, DONT_WAIT), 1)


@kernel
def find_flight(flights: Array, data: Array, start: int, length: int) -> int:
    """The index of a probe's flight, with or without a chain's tag. -1 for any other frame."""
    tag = _TAG_BYTES * (read_big_endian(data, start + _ADDRESS_BYTES, 2) == _CHAIN_TAG)
    is_ipv6 = read_big_endian(data, start + _ADDRESS_BYTES + tag, 2) == _IPV6
    at = tag + (_MARK_AT_6 if is_ipv6 else _MARK_AT_4)
    if length < at + 16 or read_big_endian(data, start + at, 8) != _MARK:
        return -1
    serial = read_big_endian(data, start + at + 8, 8)
    index = serial % len(flights)
    return index if serial and flights[index].serial == serial else -1


@kernel
def _take(net: Network, slot: Record, data: Array) -> None:
    status, number = net.status[0], int(slot.index)
    if number == TRUNK:
        number = (slot.tag & 0xFFF | slot.tag >> 13 << 12) if slot.status & _TAGGED else 0
        status.in_switches = max(status.in_switches - 1, 0)
    if number >= len(net.ports) or not net.ports[number].peer or slot.captured < slot.length:
        return
    port, index = net.ports[number], _allocate(net.frames, status)
    if not index:
        return
    frame, start = net.frames[index], int(slot.mac_offset)
    frame.port, frame.target, frame.order = number, port.peer, status.order
    status.order += 1
    frame.is_lldp = read_big_endian(data, start + _ADDRESS_BYTES, 2) == _LLDP
    frame.flight, frame.skips = -1, 0
    if not port.carries_copies:
        frame.flight = find_flight(net.flights, data, start, int(slot.length))
    age = (status.wall_ns - slot.seconds * 1_000_000_000 - slot.nanoseconds) / 1e9
    frame.came = status.now - (age if abs(age) < 1 else 0)  # else the wall clock has been set

    # The kernel has taken off the outermost tag. It goes back on, unless it was the trunk's.
    buffer, at = net.buffers[index], _ADDRESS_BYTES
    copy(buffer, 0, data, start, at)
    on_trunk = net.ports[port.peer].on_trunk
    stripped = slot.status & _TAGGED and not port.on_trunk
    if on_trunk:
        write_big_endian(buffer, at, 4, _TRUNK_TAG << 16 | _tag_of(port.peer))
        at += _TAG_BYTES
    if stripped:
        write_big_endian(buffer, at, 4, slot.tag_type << 16 | slot.tag)
        at += _TAG_BYTES
    copy(buffer, at, data, start + _ADDRESS_BYTES, slot.length - _ADDRESS_BYTES)
    frame.length = at + slot.length - _ADDRESS_BYTES
    _enqueue(net, index, frame.length - _TAG_BYTES * on_trunk)


@kernel
def _enqueue(net: Network, index: int, frame_bytes: int) -> None:
    status, frame = net.status[0], net.frames[index]
    port = net.ports[frame.port]
    queued = port.queue != 0
    if frame.flight >= 0:
        flight = net.flights[frame.flight]
        stream, flight.fate = net.streams[flight.stream], HELD
        if port.witness:
            flight.path = _extend(net.paths, status, flight.path, port.witness)
            flight.passed += 1
        if 0 < stream.end <= flight.passed:
            _discard(net, index, ENDED)
            return
        frame.skips = stream.skips & port.host_link
        queued = queued and flight.passed >= stream.first and not frame.skips

    queue, served = net.queues[port.queue], frame.came
    if queued and queue.cores:
        frame.came = max(frame.came, queue.clock)  # two cores may fill the ring out of turn
        _collect(net, queue, frame.came)
        if server_admit(queue, net.frames, frame.came, port.work, index):
            if not queue.listed:
                queue.listed, net.busy[status.busy_count] = 1, port.queue
                status.busy_count += 1
            return
        served = math.inf
    elif queued:
        served = link_admit(queue, net.departures, frame.came, frame_bytes)
    if served == math.inf:
        queue.drops += 1
        _discard(net, index, DROPPED)
    elif queued and port.loss and uniform(port) < port.loss:
        _discard(net, index, LOST)
    else:
        _schedule(net, index, served)


@kernel
def _collect(net: Network, server: Record, now: float) -> None:
    while next_finish(server, net.frames) <= now:
        index = server_finish(server, net.frames)
        _schedule(net, index, server.clock)


@kernel
def _schedule(net: Network, index: int, served: float) -> None:
    status, frame = net.status[0], net.frames[index]
    port = net.ports[frame.port]
    due = served + port.delay + (0.0 if frame.skips else port.host_delay)
    if port.jitter:
        due += port.jitter * (2 * uniform(port) - 1)
    status.due = push(net.frames, status.due, index, due)
    if not frame.is_lldp:  # the controller sends that to an idle network too
        status.awake_until = max(status.awake_until, due)
    if frame.flight >= 0:
        net.flights[frame.flight].held += due - frame.came


@kernel
def _discard(net: Network, index: int, fate: int) -> None:
    if net.frames[index].flight >= 0:
        net.flights[net.frames[index].flight].fate = fate
    _free(net.frames, net.status[0], index)


@kernel
def _extend(paths: Array, status: Record, path: int, witness: int) -> int:
    """The node of `path` followed by `witness`."""
    node: int = paths[path].child
    while node and paths[node].witness != witness:
        node = paths[node].sibling
    if node or status.path_count + 1 == len(paths):
        return node
    status.path_count += 1
    new = paths[status.path_count]
    new.witness, new.parent, new.child, new.sibling = witness, path, 0, paths[path].child
    paths[path].child = status.path_count
    return int(status.path_count)


@inlined
def _allocate(frames: Array, status: Record) -> int:
    """The frame freed last, whose buffer is still in the cache. 0 if there is none."""
    index: int = status.free
    if index:
        status.free = frames[index].left
    elif status.fresh + 1 < len(frames):
        index = status.fresh = status.fresh + 1
    return index


@inlined
def _free(frames: Array, status: Record, index: int) -> None:
    frames[index].left, status.free = status.free, index
