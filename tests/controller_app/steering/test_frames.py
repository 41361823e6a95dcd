"""LLDP, ARP and neighbour discovery, against frames that are written out byte by byte."""

import random
import subprocess
import sys
from ipaddress import ip_address
from types import SimpleNamespace

import pytest

from controller_app.discovery.lldp import End, Sightings
from controller_app.steering.plain.neighbours import answer, read_question
from tests.samples import ROOT

HOST, GATEWAY = "02000a000003", "025fc0000001"
SENDER, TARGET = (ip_address(each).packed.hex() for each in ("2001:db8::3", "2001:db8::99"))
REQUEST = bytes.fromhex(
    f"ffffffffffff {HOST} 0806 0001 0800 06 04 0001 {HOST} 0a000003 000000000000 64400909"
)
SOLICITATION = bytes.fromhex(
    f"3333ff000099 {HOST} 86dd 60000000 0020 3a ff {SENDER} ff0200000000000000000001ff000099"
    f"87 00 0000 00000000 {TARGET} 0101 {HOST}"
)


def reply_to(frame):
    return answer(frame, lambda address: True)


def changed(frame, at, digits):
    new = bytes.fromhex(digits)
    return frame[:at] + new + frame[at + len(new) :]


def lldp_frame(sightings):
    frames = []
    sightings.send(SimpleNamespace(send=lambda port, frame: frames.append(frame)), End("A", 2))
    return frames[0]


def test_the_frames_that_are_sent():
    assert reply_to(REQUEST) == bytes.fromhex(
        f"{HOST} {GATEWAY} 0806 0001 0800 06 04 0002 {GATEWAY} 64400909 {HOST} 0a000003"
    ).ljust(60, b"\0")
    assert reply_to(SOLICITATION) == bytes.fromhex(
        f"{HOST} {GATEWAY} 86dd 60000000 0020 3a ff {TARGET} {SENDER}"
        f"88 00 48e2 e0000000 {TARGET} 0201 {GATEWAY}"
    )
    frame = lldp_frame(Sightings())
    start = bytes.fromhex("0180c200000e 025fc0000003 88cc 0202 0741 0402 0732 0602 0078 0c1f")
    assert frame == start + b"sfclab " + frame[-26:-2] + bytes(2)


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param(changed(REQUEST, 14, "0006"), id="not Ethernet"),
        pytest.param(changed(REQUEST, 18, "0810"), id="other address lengths"),
        pytest.param(changed(REQUEST, 20, "0002"), id="a reply"),
        pytest.param(changed(REQUEST, 28, "00000000"), id="a probe"),
        pytest.param(changed(REQUEST, 38, "0a000003"), id="an announcement"),
        pytest.param(REQUEST[:12] + bytes.fromhex("81000001") + REQUEST[12:], id="tagged"),
        pytest.param(changed(SOLICITATION, 18, "0004"), id="a payload without a target"),
        pytest.param(changed(SOLICITATION, 20, "11"), id="UDP"),
        pytest.param(changed(SOLICITATION, 20, "2b"), id="an unknown routing header"),
        pytest.param(changed(changed(SOLICITATION, 20, "00"), 55, "01"), id="odd hop options"),
        pytest.param(changed(SOLICITATION, 22, "00" * 16), id="duplicate address detection"),
        pytest.param(changed(SOLICITATION, 54, "88"), id="an advertisement"),
        pytest.param(changed(SOLICITATION, 79, "00"), id="an option of no length"),
    ],
)
def test_an_odd_frame_is_not_answered(frame):
    assert reply_to(frame) is None


def test_a_truncated_frame_is_ignored():
    for whole in (REQUEST, SOLICITATION[:78]):
        assert read_question(whole).mac == "02:00:0a:00:00:03"
        assert {read_question(whole[:size]) for size in range(len(whole))} == {None}
    sightings = Sightings()
    frame = lldp_frame(sightings)
    assert not any(sightings.hear(End("C", 1), frame[:size]) for size in range(len(frame)))
    assert sightings.hear(End("B", 2), frame)


def test_a_damaged_frame_gets_a_whole_reply_or_none(net):
    rng, sizes = random.Random(0), set()
    for whole in (REQUEST, SOLICITATION, lldp_frame(Sightings())) * 1000:
        frame = bytearray(whole)
        for _ in range(3):
            frame[rng.randrange(12, len(frame))] = rng.choice([0, 43, 255, rng.randrange(256)])
        assert net.controller.packet_in("A", 1, bytes(frame)) is None
        sizes.add(len(reply_to(bytes(frame)) or b""))
    assert sizes == {0, 60, 86}


def test_the_command_and_the_testbed_load_no_openflow_framework():
    script = "import sys, sfclab.cli, sfclab.testbed; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).split())
    assert b"controller_app.steering.checks" in loaded
    assert not loaded & {b"os_ken", b"ryu"}
