"""The delay line's loop: when it works, spins and sleeps, and when Open vSwitch's poller may."""

import math

import numpy as np

from emulation.delay_line.forwarding import receive, release, serve
from emulation.delay_line.generator import attend_load, attend_probes, read_arrivals, send_load
from emulation.delay_line.libc import MONOTONIC, READABLE, address, clock_ns, ppoll, read, write
from emulation.delay_line.state import DONE, FREE, RUNNING, Network, Traffic, read_clocks
from placement.compiled import Array, Record, entry_point, kernel

# A timer is set this much early, and the rest is spun away: a core takes that long to wake.
_EARLY_S = 60e-6
# A switch on the trunk passes a frame on sooner than the loop could sleep and wake.
_SWITCH_S = 40e-6
# Functions and hosts need the core too, and the kernel stops a real-time thread that takes 95% of
# it. So sleep earns credit, less what a sleep itself costs, and spinning and work spend it.
_MOST_CREDIT_S, _SLEEP_COST_S, _WORK_COST = 0.003, 20e-6, 0.3
# Without credit the loop naps, whatever comes or is due, and so works in cheaper batches.
_NAP_S, _MOST_AWAKE_S = 60e-6, 400e-6
_ATTEND_EVERY_S = 0.001

# The PMD thread sleeps a microsecond between polls, and the kernel stretches that by the thread's
# timer slack. So the slack is a brake that applies at once, where a setting in Open vSwitch would
# reconfigure every bridge. These are the nanoseconds for a network that has been idle so long.
_IDLE_S = (0.0, 0.02, 1.5, math.inf)
PMD_SLACKS = np.array([list(b"%07d\n" % ns) for ns in (1, 100_000, 1_000_000)], "u1")


@entry_point
def run(net: Network, traffic: Traffic, waited_for: Array, slacks: Array) -> None:
    """Until a probe or the load is done, or a call comes.

    `waited_for` has the `pollfd` of the calls' socket, and then that of the ring.
    """
    status, load = net.status[0], traffic.load[0]
    status.attend_at, is_probing = 0.0, True
    status.woke_at = read_clocks(status, net.scratch)
    while True:
        read_clocks(status, net.scratch)
        if load.phase == RUNNING:
            send_load(net, traffic)
        receive(net)
        now = read_clocks(status, net.scratch)
        due = serve(net)
        wake_at = _pace_pmd(status, slacks)
        if status.due and net.frames[status.due].key <= now:
            release(net)
            status.expected_until = read_clocks(status, net.scratch) + _SWITCH_S
            due = now

        if now >= status.attend_at:
            status.attend_at = now + _ATTEND_EVERY_S
            read_arrivals(net, traffic)
            if load.phase == RUNNING:
                attend_load(net, traffic)
            called = _wait(waited_for, 1, 0.0, net.scratch)
            phase = max(attend_probes(net, traffic), load.phase)
            if called or phase == DONE:
                return
            is_probing = phase != FREE
            continue
        if status.due:
            due = min(due, net.frames[status.due].key)
        if load.phase == RUNNING:
            due = min(due, load.due)
        if is_probing:
            wake_at = min(wake_at, status.attend_at)
        if _rest(net, waited_for, due, min(wake_at, now + 60)):
            return


@kernel
def _rest(net: Network, waited_for: Array, due: float, wake_at: float) -> bool:
    """Until a frame comes or is `due`, or `wake_at`. Returns whether a call has come."""
    status = net.status[0]
    now, count, until = status.now, 2, min(wake_at, due - _EARLY_S)
    if now >= status.expected_until:
        status.in_switches = 0
    if status.credit - _WORK_COST * (now - status.woke_at) <= 0:
        if due <= now and now < status.woke_at + _MOST_AWAKE_S:
            return False
        count, until = 1, now + _NAP_S
    elif due <= now:
        return False
    elif status.in_switches or until <= now:
        until = min(status.expected_until, due) if status.in_switches else min(wake_at, due)
        while read_clocks(status, net.scratch) < until and not net.slots[status.ring_at].status:
            pass
        status.credit -= (1 - _WORK_COST) * (status.now - now)
        return False

    called = _wait(waited_for, count, until - now, net.scratch)
    earned = read_clocks(status, net.scratch) - now - _SLEEP_COST_S
    credit = status.credit + earned - _WORK_COST * (now - status.woke_at)
    status.credit, status.woke_at = max(min(credit, _MOST_CREDIT_S), -_MOST_CREDIT_S), status.now
    return called


@entry_point
def keep_awake(status: Array, woken_by: int, scratch: Array) -> None:
    """For a thread of idle priority on the loop's core, which spins while there is traffic.

    A virtual core that has gone to sleep can take milliseconds to wake.
    """
    while read(woken_by, address(scratch, 0), scratch.strides[0]) > 0:
        while status[0].pmd_level == 0:
            clock_ns(MONOTONIC, scratch)


@kernel
def _wait(waited_for: Array, count: int, timeout_s: float, scratch: Array) -> bool:
    """Returns whether a call has come."""
    scratch[0].seconds, scratch[0].nanoseconds = int(timeout_s), int(timeout_s % 1 * 1e9)
    waited_for[0].events = waited_for[1].events = READABLE
    ppoll(address(waited_for, 0), count, address(scratch, 0), 0)
    return waited_for[0].ready != 0  # type: ignore[no-any-return]


@kernel
def _pace_pmd(status: Record, slacks: Array) -> float:
    """Returns when it will next slow down."""
    if not status.pmd:
        return math.inf
    level = 0
    while status.now - status.awake_until >= _IDLE_S[level + 1]:
        level += 1
    if level != status.pmd_level:
        status.pmd_level = level
        write(status.pmd, address(slacks, level), slacks.shape[1])
        if not level:
            write(status.spinner, address(slacks, level), 1)
    return status.awake_until + _IDLE_S[level + 1]  # type: ignore[no-any-return]
