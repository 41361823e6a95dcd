import math
import random
from statistics import fmean

import pytest

from emulation.queues import LinkQueue, ServerQueue


def test_a_link_sends_one_frame_at_a_time_at_its_rate():
    link = LinkQueue(rate_mbps=8, delay_ms=5)
    sent = [link.admit(now, 1000) for now in (0, 0, 0.0015, 1)]
    assert sent == pytest.approx([0.001, 0.002, 0.003, 1.001])


@pytest.mark.parametrize(
    ("rate_mbps", "delay_ms", "frames"),
    [(80, 200, 4000), (80, 0, 500), (0.1, 0, 97), (4000, 0, 25_000)],
)
def test_a_link_buffer_is_sized_from_rate_and_delay(rate_mbps, delay_ms, frames):
    link = LinkQueue(rate_mbps, delay_ms)
    admitted = sum(link.admit(0, 1000) is not None for _ in range(30_000))
    assert admitted == pytest.approx(frames, abs=1)


def test_a_server_shares_its_cores_among_the_packets_in_it():
    server = ServerQueue(cores=2)
    server.admit(0, 4, "long")
    server.admit(1, 1, "short")
    assert server.finished(1.9) == []
    assert server.finished(10) == [(2, "short"), (2.5, "long")]
    assert server.next_finish() == math.inf


def test_queueing_emerges_as_processor_sharing_theory_says():
    rng, server, now, stays = random.Random(0), ServerQueue(cores=10), 0, []
    for _ in range(40_000):
        now += rng.expovariate(3)  # 2 units of work each, so 6 of the 10 cores are busy
        stays += [end - start for end, start in server.finished(now)]
        server.admit(now, 2, now)
    assert fmean(stays) == pytest.approx(2 / (10 - 6), rel=0.05)
