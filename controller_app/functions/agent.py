"""Carries the `FunctionDriver` interface over a socket, as one line of JSON each way.

`sfclab agent` listens on TCP, and the lab file gives its address. The testbed's agent listens on a
Unix socket, which its switches name in their OpenFlow datapath description. So a controller needs
no set-up to find that, and no privilege beyond the right to open it.

An agent and its controller may be of different releases. Both pass over keys that they do not know,
so what is new in a reply goes beside its `result`.
"""

import hmac
import json
import os
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Collection
from functools import cache, partial
from pathlib import Path
from typing import Any

from controller_app.functions.driver import (
    FunctionDriver,
    FunctionError,
    Instance,
    Output,
    ServerReport,
)
from controller_app.functions.link_control import LinkControl
from controller_app.transport.listening import accept_each
from controller_app.transport.tls import handshake
from topologies.addresses import AGENT_PATTERN
from topologies.network import Network

_ADVERT = "sfclab-agent=unix:"
_QUICK_S, _ASK_AFTER_S, _LAST_LOOK_S = 3, 1, 0.01
_TIMEOUTS_S = {"start": 45, "stop": 20, "counters": 25, "running": _QUICK_S}
_TIMEOUTS_S |= {"set_link": 20, "revalidate": 20, "logs": 20}
_REQUEST_TIMEOUT_S = 10
_MAX_LINE_BYTES = 4 * 2**20


def advertise(path: Path) -> str:
    """The datapath description of a switch whose agent listens at `path`."""
    return f"{_ADVERT}{path}"


def advertised_driver(description: str) -> FunctionDriver | None:
    if not description.startswith(_ADVERT):
        return None
    path = description[len(_ADVERT) :]
    return _TestbedClient(path, partial(_connect_locally, path))


def remote_drivers(
    network: Network, token: str | None, make_tls: Callable[[], ssl.SSLContext]
) -> dict[str, FunctionDriver]:
    """For the nodes that have an `agent`."""
    tls = cache(make_tls)
    drivers: dict[str, FunctionDriver] = {}
    for node in network.switches:
        if found := AGENT_PATTERN.fullmatch(node.agent or ""):
            address = found["host"].strip("[]"), int(found["port"])
            context = tls() if found["scheme"] == "tls" else None
            drivers[node.name] = AgentClient(found[0], partial(_connect, address, context), token)
    return drivers


def listen_locally(path: Path) -> socket.socket:
    """Whoever can open `path` can run commands as this user."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(path))
    path.chmod(0o600)
    listener.listen(1024)
    return listener


def serve_agent(
    driver: FunctionDriver,
    listener: socket.socket,
    token: str | None = None,
    tls: ssl.SSLContext | None = None,
    link_control: LinkControl | None = None,
) -> None:
    """Serves `driver` from a thread, until `listener` is shut down."""

    def serve(connection: socket.socket, address: Any) -> None:
        with handshake(connection, tls) if tls else connection as stream:
            stream.settimeout(_REQUEST_TIMEOUT_S)
            try:
                request = _read(stream)
                offered = str(request["token"]).encode(errors="replace")
                if token is not None and not hmac.compare_digest(offered, token.encode()):
                    raise FunctionError("the agent wants another SFCLAB_AGENT_TOKEN")
                reply = _reply(driver, link_control, request["call"], request["argument"])
            except (RuntimeError, ValueError, KeyError, TypeError) as error:
                reply = {"error": str(error)}
            stream.sendall(json.dumps(reply).encode() + b"\n")

    threading.Thread(target=accept_each, args=(listener, serve, "agent"), daemon=True).start()


def _reply(
    driver: FunctionDriver, link_control: LinkControl | None, call: str, argument: Any
) -> dict[str, Any]:
    if call == "running":
        running, warnings, fail_mode = driver.report(argument)
        return {"result": sorted(running), "warnings": warnings, "fail_mode": fail_mode}
    return {"result": _dispatch(driver, link_control, call, argument)}


def _dispatch(
    driver: FunctionDriver, link_control: LinkControl | None, call: str, argument: Any
) -> Any:
    if call == "start":
        return driver.start(Instance.model_validate(argument))
    if call == "stop":
        return driver.stop(argument)
    if call == "counters":
        return driver.counters(argument)
    if call == "logs":
        return driver.logs(argument["id"], max(int(argument["lines"]), 1))._asdict()
    if call == "set_link" and link_control is not None:
        return link_control.set_link(**argument)
    if call == "revalidate" and link_control is not None:
        return link_control.revalidate(argument)
    raise FunctionError(f"the agent does not know the call {call!r}")


class AgentClient:
    """The `FunctionDriver` of an agent."""

    def __init__(
        self, where: str, connect: Callable[[], socket.socket], token: str | None = None
    ) -> None:
        self._where, self._connect, self._token = where, connect, token

    def start(self, instance: Instance) -> None:
        # An older agent refuses a key that it does not know, so only those in use are sent.
        self._call("start", instance.model_dump(mode="json", exclude_defaults=True))

    def stop(self, instance_id: str) -> None:
        self._call("stop", instance_id)

    def report(self, node: str) -> ServerReport:
        reply = self._ask("running", node)
        warnings = dict(reply.get("warnings", {}))
        return ServerReport(set(reply["result"]), warnings, reply.get("fail_mode"))

    def counters(self, instance_id: str) -> dict[str, int]:
        return dict(self._call("counters", instance_id))

    def logs(self, instance_id: str, most_lines: int) -> Output:
        found = self._call("logs", {"id": instance_id, "lines": most_lines})
        return Output(found["lines"], found["folder"])

    def _call(self, call: str, argument: Any) -> Any:
        return self._ask(call, argument)["result"]

    def _ask(self, call: str, argument: Any) -> Any:
        try:
            reply = self._exchange(call, argument)
            if "error" in reply or "result" not in reply:
                raise FunctionError(reply["error"])
            return reply
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise FunctionError(f"the agent at {self._where} does not answer: {error}") from error

    def _exchange(self, call: str, argument: Any) -> Any:
        """A slow call is waited for only while the agent answers quick ones, so is not frozen."""
        request = {"call": call, "argument": argument, "token": self._token}
        deadline, received = time.monotonic() + _TIMEOUTS_S[call], b""
        is_frozen = False
        with self._connect() as connection:
            connection.sendall(json.dumps(request).encode() + b"\n")
            while not received.endswith(b"\n") and len(received) < _MAX_LINE_BYTES:
                if (left_s := deadline - time.monotonic()) <= 0:
                    raise TimeoutError("timed out")
                connection.settimeout(_LAST_LOOK_S if is_frozen else min(left_s, _ASK_AFTER_S))
                try:
                    if not (chunk := connection.recv(2**16)):
                        break
                    received += chunk
                except TimeoutError:
                    if is_frozen:
                        raise
                    is_frozen = call != "running" and not self._is_awake()
        return json.loads(received)

    def _is_awake(self) -> bool:
        try:
            self._exchange("running", "")
        except (OSError, ValueError):
            return False
        return True


class _TestbedClient(AgentClient):
    def set_link(self, a: str, b: str, *, up: bool) -> None:
        self._call("set_link", {"a": a, "b": b, "up": up})

    def revalidate(self, nodes: Collection[str]) -> None:
        self._call("revalidate", list(nodes))


def _read(connection: socket.socket) -> Any:
    with connection.makefile("rb") as lines:
        return json.loads(lines.readline(_MAX_LINE_BYTES))


def _connect(address: tuple[str, int], tls: ssl.SSLContext | None) -> socket.socket:
    connection = socket.create_connection(address, _QUICK_S)
    return tls.wrap_socket(connection, server_hostname=address[0]) if tls else connection


def _connect_locally(path: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(_QUICK_S)
        connection.connect(path)
        # The path came from a switch, so check who is listening before telling it anything.
        peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        if struct.unpack("iII", peer)[1] not in (0, os.geteuid()):
            raise FunctionError(f"the agent at {path} belongs to another user")
    except BaseException:
        connection.close()
        raise
    return connection
