"""The secret that a listener beyond loopback must ask for."""

import os

from controller_app.transport.address import Address, is_loopback
from topologies.reading.errors import InputError


def token_from_environment(variable: str = "SFCLAB_TOKEN") -> str | None:
    """Not an option, since other users can read a command line."""
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(variable, "should be printable ASCII")
    return token or None


def require_token(address: Address, token: str | None, place: str, variable: str) -> None:
    if token is None and not is_loopback(address.host):
        raise InputError(place, f"{address.host} is beyond loopback; set {variable} to a secret")
