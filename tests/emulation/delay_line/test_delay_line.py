"""The delay line alone, between two interfaces of a namespace that has nothing else."""

import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from statistics import fmean

import pytest

from controller_app.functions.linux.namespaces import NO_IPV6, Namespace
from controller_app.functions.linux.sandbox import Sandbox
from emulation.cables import Cables, End
from emulation.delay_line.packet_sockets import AUXDATA, SOL_PACKET, open_on
from emulation.machine import MachineError

pytestmark = pytest.mark.testbed

HEADER = bytes.fromhex("020000000001 020000000002 88b5")


class Bench:
    def __init__(self, held, seed):
        self.held, self.names = held, count()
        self.namespace = held.enter_context(closing(Namespace.new_network()))
        self.namespace.set_sysctls(NO_IPV6)
        self.sandbox = Sandbox()
        self.cables = held.enter_context(closing(Cables(self.sandbox)))
        held.callback(self.sandbox.close)
        self.cables.start(9000, seed)

    def cable(self, **figures):
        """Its two sockets. The figures are for the way from the first to the second."""
        number = next(self.names)
        queue = f"link {number}" if "rate_mbps" in figures else None
        ends = [End(self.namespace, f"a{number}", 9000, queue=queue, **figures)]
        ends.append(End(self.namespace, f"b{number}", 9000))
        self.cables.plug(str(number), ends)
        with self.namespace.entered():
            opened = [open_on(end.interface, (), with_tags=True) for end in ends]
        return [self.held.enter_context(each) for each in opened]


@contextmanager
def open_bench(seed=0):
    with ExitStack() as held:
        yield Bench(held, seed)


@pytest.fixture(scope="module")
def bench():
    with open_bench() as bench:
        yield bench


def carried(sender, receiver, frames, gap_s=0):
    """The milliseconds that each took, by its number and in the order of arrival."""
    sent, took = [], {}
    for number in range(frames):
        sent.append(time.time_ns())
        sender.send(HEADER + number.to_bytes(986, "big"))
        time.sleep(gap_s) if gap_s else None
    receiver.settimeout(1)
    try:
        while len(took) < frames:
            frame, notes, _, _ = receiver.recvmsg(2000, 128)
            seconds, nanoseconds = struct.unpack("ll", notes[0][2])
            number = int.from_bytes(frame[14:], "big")
            took[number] = (seconds * 10**9 + nanoseconds - sent[number]) / 1e6
    except TimeoutError:
        pass
    return took


def test_frames_arrive_whole_with_their_tag_and_never_early(bench):
    left, right = bench.cable(delay_ms=7)
    took = carried(left, right, 300)
    assert (list(took), min(took.values()) >= 7) == (list(range(300)), True)
    payload = bytes(range(250)) * 35
    left.send(HEADER[:12] + bytes.fromhex("8100a123 88b5") + payload)
    frame, notes, _, _ = right.recvmsg(2**16, 128)
    (auxiliary,) = (data for level, kind, data in notes if (level, kind) == (SOL_PACKET, AUXDATA))
    assert (frame, struct.unpack("16xHH", auxiliary)) == (HEADER + payload, (0xA123, 0x8100))


def test_a_stated_buffer_drops_the_rest_of_a_burst_and_counts_it(bench):
    left, right = bench.cable(rate_mbps=0.02, buffer_packets=3)  # 0.4 s a frame
    assert list(carried(left, right, 20)) == [0, 1, 2]
    assert list(bench.cables.count().drops.values()) == [17]


def test_jitter_spreads_the_delay_evenly_and_keeps_its_mean(bench):
    left, right = bench.cable(rate_mbps=1000, delay_ms=200, jitter_ms=100)
    took = carried(left, right, 1000)
    assert 100 <= min(took.values()) < 130 < 270 < max(took.values())
    assert fmean(took.values()) == pytest.approx(200, abs=20)
    assert list(took) != sorted(took)


def test_dilation_stretches_rate_and_delay_and_is_undone(bench):
    left, right = bench.cable(rate_mbps=0.8, delay_ms=20)
    bench.cables.restart(10)
    slow = carried(left, right, 2)
    bench.cables.restart(1)
    assert (slow[0] >= 300, slow[1] >= 390) == (True, True)
    assert 30 <= carried(left, right, 1)[0] < 300


def test_loss_is_its_share_and_follows_the_seed():
    def survivors(seed):
        with open_bench(seed) as bench:
            return list(carried(*bench.cable(rate_mbps=1000, loss=0.2), 2000))

    first, again, other = map(survivors, (1, 1, 2))
    assert first == again != other
    assert len(first) == pytest.approx(1600, abs=80)


@pytest.mark.quiet
def test_frames_flow_while_other_cables_come_and_go(bench):
    """The kernel takes some 20 ms to delete an interface."""
    left, right = bench.cable()

    def churn():
        for _ in range(10):
            bench.cables.plug("goes", [End(bench.namespace, name, 1500) for name in ("x", "y")])
            bench.cables.unplug("goes")

    with ThreadPoolExecutor() as pool:
        churning = pool.submit(churn)
        took = sorted(carried(left, right, 400, gap_s=0.001).values())
        churning.result()
    assert (len(took), took[300] < 3) == (400, True)
    with bench.namespace.entered():
        assert not {"x", "y"} & {name for _, name in socket.if_nameindex()}


def test_a_delay_line_that_has_stopped_is_an_error():
    with open_bench() as bench:
        with pytest.raises(MachineError, match=r"(?s)has stopped.*no_such_call"):
            bench.cables.call("no_such_call")
        with pytest.raises(MachineError, match="has stopped"):
            bench.cables.count()
