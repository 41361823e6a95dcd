"""Runs a controller: its two listeners and its threads. One process holds one service."""

import contextlib
import logging
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass

from waitress.server import create_server

from controller_app.address import Address, is_loopback, listen
from controller_app.api import MAX_BODY_BYTES, create_api
from controller_app.app import serve_openflow
from controller_app.controller import Controller
from topologies.errors import InputError

# Changes take turns and each holds a thread while it waits, so reads need some to spare.
_API_THREADS = 32


@dataclass(frozen=True)
class Listeners:
    api: socket.socket
    openflow: socket.socket
    token: str | None

    @property
    def api_address(self) -> Address:
        return Address(*self.api.getsockname()[:2])

    @property
    def openflow_address(self) -> Address:
        return Address(*self.openflow.getsockname()[:2])


@contextlib.contextmanager
def listening(api: Address, openflow: Address, token: str | None) -> Iterator[Listeners]:
    if token is None and not is_loopback(api.host):
        raise InputError("--api", f"{api.host} is beyond loopback; set SFCLAB_TOKEN to a secret")
    with listen(api, "--api") as api_socket, listen(openflow, "--openflow") as openflow_socket:
        try:
            yield Listeners(api_socket, openflow_socket, token)
        finally:
            with contextlib.suppress(OSError):
                openflow_socket.shutdown(socket.SHUT_RDWR)


def start_service(controller: Controller, listeners: Listeners) -> None:
    """Serve from daemon threads, for as long as the process lives."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    server = create_server(
        create_api(controller, listeners.token),
        sockets=[listeners.api],
        threads=_API_THREADS,
        # Above the API's own limit, so that a body just too large gets a problem document.
        max_request_body_size=16 * MAX_BODY_BYTES,
        asyncore_use_poll=True,
        ident="sfclab",
    )
    for target, args in (
        (serve_openflow, (controller, listeners.openflow)),
        (controller.run, ()),
        (server.run, ()),
    ):
        threading.Thread(target=target, args=args, daemon=True).start()
