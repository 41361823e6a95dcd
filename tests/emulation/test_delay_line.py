"""The delay line, with pairs of sockets in place of taps."""

import json
import os
import socket
import threading
from types import SimpleNamespace

from emulation import delay_line
from emulation.cables import End


def pair():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    ours.settimeout(10)
    return ours, theirs


def test_frames_flow_while_another_cable_s_taps_are_being_closed(monkeypatch):
    may_close, closed = threading.Event(), []

    def slow_close(tap):
        may_close.wait(30)
        os.close(tap)
        closed.append(tap)

    def plug(cable):
        ours, taps = zip(pair(), pair(), strict=True)
        request = {"call": "plug", "cable": cable, "lanes": [vars(End(None, "", 1500))] * 2}
        socket.send_fds(control, [json.dumps(request).encode()], [tap.fileno() for tap in taps])
        assert control.recv(100) == b"null"
        return ours

    monkeypatch.setattr(delay_line, "os", SimpleNamespace(**vars(os) | {"close": slow_close}))
    control, theirs = pair()
    line = threading.Thread(target=delay_line.DelayLine(theirs).run, daemon=True)
    line.start()
    (left, right), _going = plug("stays"), plug("goes")

    control.send(json.dumps({"call": "unplug", "cable": "goes"}).encode())
    for frame in (b"one", b"two"):  # the first may overtake the request
        left.send(frame)
        assert right.recv(100) == frame
    may_close.set()
    assert (control.recv(100), len(closed)) == (b"null", 2)

    control.close()
    line.join(10)
    assert len(closed) == 4
