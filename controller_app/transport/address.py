"""`HOST:PORT` as the command line gives it."""

import socket
from ipaddress import ip_address
from typing import NamedTuple

from topologies.reading.errors import InputError, quoted

DEFAULT_API = "127.0.0.1:8080"
DEFAULT_OPENFLOW = "127.0.0.1:6653"
DEFAULT_AGENT = "127.0.0.1:6680"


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
