"""Sends probes from the hosts' own sockets, and reads them from those at the far end.

A latency runs from just before the system call that sends a probe to the kernel's timestamp at its
destination. So it owes nothing to the delay line's own account of the probe.
"""

import math

from emulation.delay_line.forwarding import find_flight, send_all
from emulation.delay_line.libc import (
    DONT_WAIT,
    REALTIME,
    address,
    clock_ns,
    copy,
    read_big_endian,
    recvmmsg,
    write,
    write_big_endian,
)
from emulation.delay_line.protocol import HEAD_BYTES, MOST_PROBES
from emulation.delay_line.state import (
    BATCH,
    DONE,
    DROPPED,
    HELD,
    IN_SWITCH,
    PUNCTUAL_S,
    RUNNING,
    WAITING,
    Network,
    Traffic,
    uniform,
)
from placement.compiled import Array, Record, constant, inlined, kernel

# The generator gives up when it is this far behind.
_MOST_LAG_S = 1.0
# Less than the line sends on at once, so that the generator falls behind before the links do.
_MOST_SENT = BATCH // 8
_FIRST_ROW, _ONE, _WHOLE_HEAD = constant(0), constant(1), constant(HEAD_BYTES)


@kernel
def send_load(net: Network, traffic: Traffic) -> None:
    """Send one batch of the frames that are due.

    Poisson streams together are one, of which each frame is of a stream drawn at random.
    """
    now, load, streams = net.status[0].now, traffic.load[0], net.streams
    count, socket, rate = _FIRST_ROW, _FIRST_ROW, streams[-1].rate_up_to
    for _ in range(_MOST_SENT):
        if load.due > now:
            break
        index = _stream_at(streams, uniform(load) * rate)
        stream = streams[index]
        if stream.socket != socket:
            _send(net, traffic, socket, count)
            count, socket = 0, stream.socket
        flight = net.flights[_build(net, traffic, index, count)]
        count += 1
        if load.opens <= load.due < load.closes:
            stream.sent += 1
            flight.measured = not (stream.first or stream.end)
            load.unsettled += flight.measured
            load.sent_late += max(now - load.due - PUNCTUAL_S, 0)
        load.due -= math.log(1 - uniform(load)) / rate
    _send(net, traffic, socket, count)


@kernel
def read_arrivals(net: Network, traffic: Traffic) -> None:
    for number in range(1, net.status[0].host_count + 1):
        host, count = net.hosts[number], BATCH
        while host.unread > 0 and count == BATCH:
            count = recvmmsg(host.socket, address(traffic.inbox.headers, 0), BATCH, DONT_WAIT, 0)
            for row in range(count):
                host.unread = max(host.unread - 1, 0)
                index = find_flight(net.flights, traffic.received[row], _FIRST_ROW, _WHOLE_HEAD)
                if index < 0 or net.flights[index].arrived_ns:
                    continue
                flight, stamp = net.flights[index], traffic.stamps[row]
                flight.arrived_ns = stamp.seconds * 1_000_000_000 + stamp.nanoseconds
                if flight.stream < MOST_PROBES and net.streams[flight.stream].flight == index:
                    copy(traffic.arrived[flight.stream], 0, traffic.received[row], 0, HEAD_BYTES)


@kernel
def attend_probes(net: Network, traffic: Traffic) -> int:
    """Send the single probes that are due, and finish those that are settled.

    Returns the furthest phase that any is in.
    """
    now, furthest = net.status[0].now, 0
    for index in range(MOST_PROBES):
        probe = net.streams[index]
        if probe.phase == WAITING and now >= probe.due:
            probe.phase, probe.due = RUNNING, now
            probe.flight = _build(net, traffic, index, _FIRST_ROW)
            _send(net, traffic, probe.socket, _ONE)
        elif probe.phase == RUNNING and (
            _is_settled(net.flights[probe.flight]) or now >= probe.due + probe.timeout
        ):
            probe.phase = DONE
        furthest = max(furthest, probe.phase)
    return furthest


@kernel
def attend_load(net: Network, traffic: Traffic) -> None:
    """Write down what became of the measured frames, in the order of sending, and end the load."""
    status, load = net.status[0], traffic.load[0]
    load.gave_up = status.now - load.due > _MOST_LAG_S
    must_end = load.gave_up or status.now >= load.gives_up
    while load.oldest <= status.serial:
        flight = net.flights[load.oldest % len(net.flights)]
        if flight.measured:
            awaited = flight.fate == HELD or status.now < flight.heard + load.patience
            has_room = status.serial - load.oldest < 0.9 * len(net.flights)
            if awaited and has_room and not must_end and not _is_settled(flight):
                break
            _write_down(traffic, flight)
        load.oldest += 1
    if must_end or (min(status.now, load.due) >= load.closes and not load.unsettled):
        load.phase = DONE


@inlined
def _is_settled(flight: Record) -> bool:
    return flight.arrived_ns != 0 or flight.fate >= DROPPED  # type: ignore[no-any-return]


@inlined
def _write_down(traffic: Traffic, flight: Record) -> None:
    load = traffic.load[0]
    outcome = traffic.outcomes[load.outcome_count]
    outcome.stream, outcome.fate = flight.stream - MOST_PROBES, flight.fate
    outcome.path, outcome.held_s, outcome.late_s = flight.path, flight.held, flight.late
    latency_s = (flight.arrived_ns - flight.sent_ns) / 1e9
    outcome.latency_s = latency_s if flight.arrived_ns else math.nan
    load.unsettled -= 1
    load.outcome_count += 1
    if load.outcome_count == len(traffic.outcomes):
        size = load.outcome_count * traffic.outcomes.strides[0]
        write(load.file, address(traffic.outcomes, 0), size)
        load.outcome_count = 0


@inlined
def _stream_at(streams: Array, rate: float) -> int:
    low, high = MOST_PROBES, len(streams) - 1
    while low < high:
        middle = (low + high) // 2
        if streams[middle].rate_up_to > rate:
            high = middle
        else:
            low = middle + 1
    return low


@kernel
def _build(net: Network, traffic: Traffic, index: int, row: int) -> int:
    """Put the stream's next frame in a row of the outbox. Returns the index of its flight."""
    status, stream, buffer = net.status[0], net.streams[index], traffic.buffers[row]
    status.serial += 1
    copy(buffer, 0, traffic.heads[index], 0, HEAD_BYTES)
    write_big_endian(buffer, stream.number_at, 8, status.serial)
    # The head's checksum is for the number 0. A number adds to the sum what it is modulo 0xFFFF.
    total = (0xFFFF - read_big_endian(buffer, stream.checksum_at, 2) + status.serial) % 0xFFFF
    write_big_endian(buffer, stream.checksum_at, 2, 0xFFFF - total)
    traffic.outbox.vectors[row].length = stream.length

    slot: int = status.serial % len(net.flights)
    flight = net.flights[slot]
    flight.serial, flight.stream, flight.fate = status.serial, index, IN_SWITCH
    flight.measured = flight.arrived_ns = flight.path = flight.passed = 0
    flight.held, flight.late, flight.heard = 0.0, 0.0, status.now
    return slot


@kernel
def _send(net: Network, traffic: Traffic, socket: int, count: int) -> None:
    """The last `count` frames that were built."""
    sent_ns = clock_ns(REALTIME, net.scratch)
    for back in range(count):
        net.flights[(net.status[0].serial - back) % len(net.flights)].sent_ns = sent_ns
    send_all(socket, traffic.outbox.headers, count)
