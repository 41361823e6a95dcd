"""Listens on an address, and serves each connection in a thread."""

import contextlib
import errno
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from controller_app.transport.address import ANY_LOOPBACK_PORT, Address
from topologies.reading.errors import InputError

_LOG = logging.getLogger(__name__)

_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


@contextlib.contextmanager
def listen(address: Address, place: str) -> Iterator[socket.socket]:
    """Port 0 takes any free port."""
    try:
        listener = open_listener(address)
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise InputError(place, f"cannot listen on {address}: {cause}") from None
    try:
        yield listener
    finally:
        stop_listening(listener)


def open_listener(address: Address = ANY_LOOPBACK_PORT) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    return socket.create_server(address, family=family, backlog=1024)


def stop_listening(listener: socket.socket) -> None:
    """Closing alone would not wake the thread that waits in `accept`."""
    with listener, contextlib.suppress(OSError):
        listener.shutdown(socket.SHUT_RDWR)


def accept_each(
    listener: socket.socket, serve: Callable[[socket.socket, Any], None], what: str
) -> None:
    """Serve each connection in a thread of its own, until `stop_listening`."""

    def attend(connection: socket.socket, address: Any) -> None:
        with connection:
            try:
                serve(connection, address)
            except Exception as error:
                peer = address[0] if address else "this machine"
                _LOG.warning("dropped an %s connection from %s: %r", what, peer, error)

    while True:
        try:
            accepted = listener.accept()
        except OSError as error:
            if not isinstance(error, ConnectionError) and error.errno not in _SHORTAGES:
                return
            time.sleep(0.1)
        else:
            threading.Thread(target=attend, args=accepted, daemon=True).start()
