"""The compiled `ids`, with pairs of sockets in place of its interfaces."""

import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from ipaddress import ip_address

import pytest

from controller_app.functions.builtin import ids_command as commands
from controller_app.functions.builtin.ids_command import ids_code, ids_command
from emulation.frames import Header, build_probe
from tests.e2e.traffic import eventually

MAC = "02:00:00:00:00:01"
ON_SOCKETS = """
import runpy, socket, sys
from controller_app.functions.builtin import ids
ids._open = lambda name: socket.socket(fileno=int(name))
module = sys.argv.pop(1)
runpy.run_module(module, run_name="__main__") if module.endswith("ids_loop") else ids.main()
"""


@contextmanager
def running(folder, signatures, *, from_file=True):
    (near, inside), (far, outside) = (socket.socketpair(type=socket.SOCK_DGRAM) for _ in "ab")
    environment = os.environ | {
        "SFCLAB_INSIDE": str(inside.fileno()),
        "SFCLAB_OUTSIDE": str(outside.fileno()),
        "SFCLAB_COUNTERS": str(folder / "counters.json"),
    }
    code = ids_code(subprocess.Popen, folder)
    assert code.read_bytes(), "the loop needs a linker, so each ids would load numba"
    if not from_file:
        (code := folder / "empty").touch()
    command = ids_command({"signature": signatures, "action": "drop"}, code).command
    arguments = command[command.index(str(code)) - 1 :]
    argv, ports = (
        [sys.executable, "-c", ON_SOCKETS, *arguments],
        [inside.fileno(), outside.fileno()],
    )
    with (
        near,
        far,
        inside,
        outside,
        subprocess.Popen(argv, env=environment, pass_fds=ports, stdout=subprocess.PIPE) as process,
    ):
        try:
            assert process.stdout.readline() == b"ready\n"
            near.settimeout(10)
            far.settimeout(10)
            yield near, far
        finally:
            process.kill()


def passes(sender, receiver, frame):
    sender.send(frame)
    sender.send(b"end")
    return list(iter(lambda: receiver.recv(2**16), b"end")) == [frame]


def with_signature(frame, at):
    return frame[:at] + b"EVIL" + frame[at + 4 :]


def probe(protocol, address):
    header = Header(protocol, ip_address(address), ip_address(address), 5, 6)
    return build_probe(header, MAC, MAC, 200).frame


@pytest.mark.parametrize("from_file", [True, False])
def test_it_searches_the_payload_and_nothing_else(tmp_path, from_file):
    with running(tmp_path, ["other", "EVIL"], from_file=from_file) as (near, far):
        for address, ip_end in (("10.0.0.1", 34), ("2001:db8::1", 54)):
            for protocol, start in (
                ("tcp", ip_end + 20),
                ("udp", ip_end + 8),
                ("icmp", ip_end + 8),
            ):
                frame = probe(protocol, address)
                assert passes(near, far, frame + b"EVIL")  # Ethernet's padding
                assert passes(far, near, with_signature(frame, start - 1))
                assert not passes(near, far, with_signature(frame, start))
                assert not passes(far, near, with_signature(frame, 196))
        later = bytearray(with_signature(probe("udp", "10.0.0.1"), 34))
        later[21] = 1  # a fragment with no transport header
        assert not passes(near, far, bytes(later))
        counters = tmp_path / "counters.json"
        assert eventually(lambda: json.loads(counters.read_text()) == {"alerts": 13, "dropped": 13})


def test_frames_that_lie_about_their_lengths_do_it_no_harm(tmp_path):
    whole = probe("tcp", "10.0.0.1")
    lying = [whole[:length] for length in range(1, 70)]
    lying += [
        whole[:at] + bytes([v]) + whole[at + 1 :] for at in (14, 16, 17, 46) for v in (0, 255)
    ]
    with running(tmp_path, ["EVIL"]) as (near, far):
        assert not passes(near, far, with_signature(whole, 100))  # it stays in the buffer
        assert all(passes(near, far, frame) for frame in lying)


def test_the_code_goes_to_the_run_folder_if_the_cache_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(commands.platform, "machine", lambda: "never-compiled")
    monkeypatch.setattr(commands.os, "access", lambda *arguments: False)
    code = ids_code(subprocess.Popen, tmp_path / "run")
    assert list((tmp_path / "run").iterdir()) == [code]
