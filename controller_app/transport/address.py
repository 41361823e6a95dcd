"""`HOST:PORT` as the command line gives it, and listening there."""

import contextlib
import errno
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

from topologies.reading.errors import InputError, quoted

DEFAULT_API = "127.0.0.1:8080"
DEFAULT_OPENFLOW = "127.0.0.1:6653"
DEFAULT_AGENT = "127.0.0.1:6680"

_LOG = logging.getLogger(__name__)
_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def of(cls, listener: socket.socket) -> "Address":
        return cls(*listener.getsockname()[:2])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


ANY_LOOPBACK_PORT = Address("127.0.0.1", 0)


def parse_address(text: str, place: str) -> Address:
    """An absent host is loopback."""
    host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    plain_host = all(char.isascii() and (char.isalnum() or char in ".-_:") for char in host)
    if not (
        plain_host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16
    ):
        raise InputError(place, f"should be HOST:PORT, such as {DEFAULT_API}, not {quoted(text)}")
    return Address(host or "127.0.0.1", int(port))


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def token_from_environment(variable: str = "SFCLAB_TOKEN") -> str | None:
    """Not an option, since other users can read a command line."""
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(variable, "should be printable ASCII")
    return token or None


def require_token(address: Address, token: str | None, place: str, variable: str) -> None:
    if token is None and not is_loopback(address.host):
        raise InputError(place, f"{address.host} is beyond loopback; set {variable} to a secret")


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
