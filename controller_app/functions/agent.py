"""Carries the `FunctionDriver` interface over a Unix socket, as one line of JSON each way.

A switch names its agent in its OpenFlow datapath description, so a controller needs no set-up to
find it, and no privilege beyond the right to open the socket.
"""

import json
import os
import socket
import socketserver
import struct
import threading
from pathlib import Path
from typing import Any

from controller_app.functions.driver import FunctionDriver, FunctionError, Instance

_ADVERT = "sfclab-agent=unix:"
_TIMEOUT_S = 90
_MAX_LINE_BYTES = 4 * 2**20


def advertise(path: Path) -> str:
    """The datapath description of a switch whose agent listens at `path`."""
    return f"{_ADVERT}{path}"


def advertised_driver(description: str) -> FunctionDriver | None:
    return AgentClient(description[len(_ADVERT) :]) if description.startswith(_ADVERT) else None


class AgentServer:
    """Serves `driver` from a thread. Whoever can open `path` can run commands as this user."""

    def __init__(self, driver: FunctionDriver, path: Path) -> None:
        class Handler(socketserver.StreamRequestHandler):
            def handle(self) -> None:
                try:
                    request = json.loads(self.rfile.readline(_MAX_LINE_BYTES))
                    reply = {"result": _dispatch(driver, request["call"], request["argument"])}
                except (FunctionError, ValueError, KeyError, TypeError) as error:
                    reply = {"error": str(error)}
                self.request.sendall(json.dumps(reply).encode() + b"\n")

        class Server(socketserver.ThreadingUnixStreamServer):
            daemon_threads = True

            def handle_error(self, request: Any, client_address: Any) -> None:
                """The caller sees the connection close, and reports that."""

        self._server = Server(str(path), Handler)
        path.chmod(0o600)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()


def _dispatch(driver: FunctionDriver, call: str, argument: Any) -> Any:
    if call == "start":
        return driver.start(Instance.model_validate(argument))
    if call == "stop":
        return driver.stop(argument)
    if call == "running":
        return sorted(driver.running(argument))
    if call == "counters":
        return driver.counters(argument)
    raise FunctionError(f"the agent does not know the call {call!r}")


class AgentClient:
    """The `FunctionDriver` of an agent on this machine."""

    def __init__(self, path: str) -> None:
        self._path = path

    def start(self, instance: Instance) -> None:
        self._call("start", instance.model_dump(mode="json"))

    def stop(self, instance_id: str) -> None:
        self._call("stop", instance_id)

    def running(self, node: str) -> set[str]:
        return set(self._call("running", node))

    def counters(self, instance_id: str) -> dict[str, int]:
        return dict(self._call("counters", instance_id))

    def _call(self, call: str, argument: Any) -> Any:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_TIMEOUT_S)
                connection.connect(self._path)
                # The path came from a switch, so check who is listening before telling it anything.
                peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                if struct.unpack("iII", peer)[1] not in (0, os.geteuid()):
                    raise FunctionError(f"the agent at {self._path} belongs to another user")
                connection.sendall(
                    json.dumps({"call": call, "argument": argument}).encode() + b"\n"
                )
                with connection.makefile("rb") as replies:
                    reply = json.loads(replies.readline(_MAX_LINE_BYTES))
        except (OSError, ValueError) as error:
            raise FunctionError(f"the agent at {self._path} does not answer: {error}") from error
        if "error" in reply:
            raise FunctionError(reply["error"])
        return reply["result"]
