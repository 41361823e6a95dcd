"""Who may use the API, and what a browser may do with its answers."""

import hmac
import re

from flask import Response, abort, request

from controller_app.transport.address import is_loopback

# The live view's files hold no data, and a browser cannot send the token before it has them.
_OPEN_ENDPOINTS = ("health", "live_view", "static")
_BROWSER_RULES = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
}


def guard(token: str | None) -> None:
    """Keep out other machines without the token, and web pages in the user's own browser."""
    origin = request.headers.get("Origin")
    if origin is not None and origin.partition("://")[2] != request.host:
        abort(403, "requests from other web pages are not served")
    if token is None:
        if not is_loopback(re.sub(r"^\[|]?(:\d+)?$", "", request.host.lower())):
            abort(403, "without a token, the API answers only to a loopback name")
    elif request.endpoint not in _OPEN_ENDPOINTS:
        offered = request.headers.get("Authorization", "")
        if not hmac.compare_digest(offered.encode(), f"Bearer {token}".encode()):
            abort(401, "send the token as `Authorization: Bearer TOKEN`; sfclab reads SFCLAB_TOKEN")


def restrict_browsers(response: Response) -> Response:
    response.headers.update(_BROWSER_RULES)
    return response
