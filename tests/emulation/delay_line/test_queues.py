import math
import random
from statistics import fmean

import numpy as np
import pytest
from numba import njit

from emulation.cables import End
from emulation.delay_line import queues
from emulation.delay_line.state import FRAME, QUEUE
from emulation.netem import netem_figures


@njit
def link_admit(links, departures, now, frame_bytes):
    return queues.link_admit(links[0], departures, now, frame_bytes)


@njit
def serve(servers, frames, arrivals, work):
    """When each frame is done."""
    server, done = servers[0], np.full(len(arrivals) + 1, np.nan)
    for frame in range(1, len(arrivals) + 2):
        now = arrivals[frame - 1] if frame <= len(arrivals) else 1e18
        while queues.next_finish(server, frames) <= now:
            finished = queues.server_finish(server, frames)
            done[finished] = server.clock
        if frame <= len(arrivals):
            queues.server_admit(server, frames, now, work[frame - 1], frame)
    return done[1:]


def sent_at(times, rate_mbps, delay_ms=0, buffer_packets=0):
    links, departures = np.zeros(1, QUEUE), np.zeros(buffer_packets + 1)
    links["bits_per_s"], links["limit"] = rate_mbps * 1e6, buffer_packets
    links["buffer"] = End(None, "", 1500, delay_ms, rate_mbps=rate_mbps).buffer_s
    return [link_admit(links, departures, float(now), 1000) for now in times]


def done_at(arrivals, work, cores):
    servers = np.zeros(1, QUEUE)
    servers["cores"] = cores
    frames = np.zeros(len(arrivals) + 1, FRAME)
    return serve(servers, frames, np.array(arrivals, float), np.array(work, float))


def test_a_link_sends_one_frame_at_a_time_at_its_rate():
    assert sent_at((0, 0, 0.0015, 1), 8, 5) == pytest.approx([0.001, 0.002, 0.003, 1.001])


@pytest.mark.parametrize(
    ("rate_mbps", "delay_ms", "frames"),
    [(80, 200, 4000), (80, 0, 500), (0.1, 0, 97), (4000, 0, 25_000)],
)
def test_a_link_buffer_is_sized_from_rate_and_delay(rate_mbps, delay_ms, frames):
    admitted = sum(map(math.isfinite, sent_at([0] * 30_000, rate_mbps, delay_ms)))
    assert admitted == pytest.approx(frames, abs=1)


def test_a_stated_buffer_counts_the_frame_being_sent_and_none_on_the_wire():
    sent = sent_at((0, 0, 0, 0.0009, 0.0011, 0.0012), 8, delay_ms=50, buffer_packets=2)
    assert sent == pytest.approx([0.001, 0.002, math.inf, math.inf, 0.003, math.inf])


def test_a_server_shares_its_cores_among_the_packets_in_it():
    assert done_at([0, 1], [4, 1], cores=2).tolist() == [2.5, 2]


def test_a_full_server_refuses():
    assert np.isfinite(done_at([0] * 2500, [1] * 2500, cores=1)).sum() == 2000


def test_queueing_emerges_as_processor_sharing_theory_says():
    rng = random.Random(0)  # 2 units of work each on average, so 6 of the 10 cores are busy
    arrivals = np.cumsum([rng.expovariate(3) for _ in range(40_000)])
    work = [rng.choice((0.5, 3.5)) for _ in arrivals]
    assert fmean(done_at(arrivals, work, 10) - arrivals) == pytest.approx(2 / (10 - 6), rel=0.05)


def test_netem_is_given_the_same_figures():
    figures = {"rate_mbps": 8, "loss": 0.015, "jitter_ms": 2, "buffer_packets": 30}
    assert netem_figures(End(None, "", 1500, 10, **figures), 1000, dilation=4) == (
        "delay 40000us 8000us loss 1.5000000% rate 2000000bit limit 40"
    )
    plain = netem_figures(End(None, "", 1500, 100, rate_mbps=8), 1000, dilation=1)
    assert plain == "delay 100000us rate 8000000bit limit 300"
