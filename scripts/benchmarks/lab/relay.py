"""A relay of OpenFlow connections that makes a switch slow to take rules."""

import contextlib
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator

from .network import OPENFLOW_PORT, LabNetwork

_HEADER = struct.Struct("!BBHI")
_FLOW_MOD = 14


@contextlib.contextmanager
def relaying(lab: LabNetwork, address: str, flow_mods_per_s: float) -> Iterator[int]:
    """Yields a port at `address` that leads to the controller. Messages keep their order."""

    def to_switch(controller: socket.socket, switch: socket.socket) -> None:
        with controller.makefile("rb") as messages:
            while len(header := messages.read(_HEADER.size)) == _HEADER.size:
                _, kind, length, _ = _HEADER.unpack(header)
                if kind == _FLOW_MOD:
                    time.sleep(1 / flow_mods_per_s)
                switch.sendall(header + messages.read(length - _HEADER.size))

    def to_controller(switch: socket.socket, controller: socket.socket) -> None:
        while data := switch.recv(65536):
            controller.sendall(data)

    def carry(copy: Callable[..., None], *ends: socket.socket) -> None:
        with contextlib.suppress(OSError):
            copy(*ends)
        _shut(*ends)

    def serve() -> None:
        with lab.namespace.entered(), contextlib.suppress(OSError):
            while True:
                with (
                    listener.accept()[0] as switch,
                    contextlib.suppress(ConnectionError),
                    socket.create_connection((address, OPENFLOW_PORT)) as controller,
                ):
                    connected[:] = switch, controller
                    for end in connected:
                        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    back = threading.Thread(target=carry, args=(to_controller, *connected))
                    back.start()
                    carry(to_switch, controller, switch)
                    back.join()

    connected: list[socket.socket] = []
    with lab.namespace.entered():
        listener = socket.create_server((address, 0))
    server = threading.Thread(target=serve, daemon=True)
    server.start()
    with listener:
        try:
            yield listener.getsockname()[1]
        finally:
            _shut(listener, *connected)
            server.join(10)


def _shut(*sockets: socket.socket) -> None:
    for each in sockets:
        with contextlib.suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
