"""TLS for the API, OpenFlow and the agent.

For the first two it ends in a thread of its own, and the server behind gets a plain socket.
waitress has no TLS, and os-ken would read and write one TLS socket from two threads, which OpenSSL
does not allow.
"""

import contextlib
import selectors
import socket
import ssl
import threading
from collections.abc import Iterator
from pathlib import Path

from controller_app.transport.listening import open_listener
from topologies.reading.errors import InputError

_HANDSHAKE_TIMEOUT_S = 10
_CHUNK_BYTES = 2**16


def server_context(
    cert: Path | None, key: Path | None, client_ca: Path | None, place: str
) -> ssl.SSLContext | None:
    """None without a certificate. With `client_ca`, a client needs one that it has signed."""
    if cert is None:
        if key or client_ca:
            raise InputError(place, "a key or an authority was given, so give a certificate too")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with _loading(place, cert, key, client_ca):
        context.load_cert_chain(cert, key, password=b"")  # never asks at the terminal
        if client_ca is not None:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(client_ca)
    return context


def client_context(ca: Path | None, place: str) -> ssl.SSLContext:
    """It trusts `ca` alone, or else the system's authorities."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with _loading(place, ca):
        context.load_verify_locations(ca) if ca else context.load_default_certs()
    return context


@contextlib.contextmanager
def decrypted(connection: socket.socket, tls: ssl.SSLContext | None) -> Iterator[socket.socket]:
    if tls is None:
        yield connection
        return
    secured = handshake(connection, tls)
    near, far = _tcp_pair()
    with near:
        threading.Thread(target=relay, args=(secured, far), daemon=True).start()
        yield near


def handshake(connection: socket.socket, tls: ssl.SSLContext) -> ssl.SSLSocket:
    connection.settimeout(_HANDSHAKE_TIMEOUT_S)
    secured = tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
    try:
        secured.do_handshake()
    except BaseException:
        secured.close()
        raise
    return secured


def relay(secured: ssl.SSLSocket, plain: socket.socket) -> None:
    """Carry bytes both ways until one end closes. Neither way ever waits for the other."""
    onward = {secured: plain, plain: secured}
    unsent = dict.fromkeys(onward, b"")  # by the socket that they are for
    with secured, plain, contextlib.suppress(OSError):
        for end in onward:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            end.setblocking(False)
        while True:
            moved = False
            for source, target in onward.items():
                with contextlib.suppress(
                    BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
                ):
                    unsent[target] = unsent[target] or source.recv(_CHUNK_BYTES)
                    if not unsent[target]:
                        return
                    unsent[target] = unsent[target][target.send(unsent[target]) :]
                    moved = True
            if not moved:
                with selectors.DefaultSelector() as waiter:
                    for end, other in onward.items():
                        reading = 0 if unsent[other] else selectors.EVENT_READ
                        if events := reading | (selectors.EVENT_WRITE if unsent[end] else 0):
                            waiter.register(end, events)
                    waiter.select()


def _tcp_pair() -> tuple[socket.socket, socket.socket]:
    """The framework sets TCP options, so a Unix socket pair will not do."""
    with open_listener() as listener:
        near = socket.create_connection(listener.getsockname())
        while True:
            far, address = listener.accept()
            if address == near.getsockname():
                return near, far
            far.close()


@contextlib.contextmanager
def _loading(place: str, *files: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        names = ", ".join(str(file) for file in files if file)
        cause = error.strerror or str(error)
        if isinstance(error, ssl.SSLError):
            cause = "a certificate and its key must match, and be PEM without a passphrase"
        raise InputError(place, f"cannot use {names}: {cause}") from None
