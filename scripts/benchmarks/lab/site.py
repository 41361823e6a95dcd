"""The real `sfclab serve` and agents on a lab network, and the controller's API."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sfclab import load_scenario

from .network import OPENFLOW_PORT, LabNetwork, lab_network, wait_until

Document = dict[str, Any]
_API_PORT = 8080
_CHECKOUT = Path(__file__).parents[3]
_STAMP = [sys.executable, "-I", "-S", str(Path(__file__).with_name("stamp.py"))]
_CONFIG = {"version": 1, "function_types": {"stamp": {"command": _STAMP, "ready": "ready"}}}


class NoAnswerError(RuntimeError):
    """The request may or may not have been carried out."""


class RefusedError(RuntimeError):
    """The controller answered with an error."""


class Site:
    """`environment` says which sfclab to import. Without `keeps_state` a restart forgets all."""

    def __init__(
        self, lab: LabNetwork, document: Document, environment: Mapping[str, str], keeps_state: bool
    ) -> None:
        self.lab, self._keeps_state = lab, keeps_state
        self._environment = {k: v for k, v in environment.items() if not k.startswith("SFCLAB_")}
        self.write_lab_file(document)
        (lab.folder / "config.json").write_text(json.dumps(_CONFIG))
        self.agents = {
            node["name"]: self._sfclab(
                f"agent-{node['name']}",
                f"agent --bridge {lab.bridges[node['name']]} --listen {node['agent']} "
                "--config config.json",
            )
            for node in document["network"].get("nodes", [])
            if "agent" in node
        }
        self.start_controller()

    def write_lab_file(self, document: Document) -> None:
        (self.lab.folder / "lab.json").write_text(json.dumps(document))

    def _sfclab(self, log: str, arguments: str) -> "subprocess.Popen[bytes]":
        argv = [sys.executable, "-m", "sfclab", *arguments.split()]
        return self.lab.start(log, argv, self._environment)

    def start_controller(self) -> None:
        # The namespace has no address but loopback's.
        listeners = f"--api :{_API_PORT} --openflow 0.0.0.0:{OPENFLOW_PORT}"
        state = "--state state.db" if self._keeps_state else ""
        self.controller = self._sfclab(
            "controller", f"serve lab.json --config config.json {listeners} {state}"
        )

    def kill_controller(self) -> None:
        self.controller.kill()
        self.controller.wait()

    def log(self, name: str = "controller") -> str:
        return (self.lab.folder / f"{name}.log").read_text()

    def call(self, method: str, path: str, body: object = None, limit_s: float = 120) -> Any:
        """The answer's JSON, or else its text."""
        connection = http.client.HTTPConnection("127.0.0.1", _API_PORT, timeout=limit_s)
        content = None if body is None else json.dumps(body).encode()
        try:
            with self.lab.namespace.entered():
                connection.connect()
            connection.request(method, path, content, {"Content-Type": "application/json"})
            reply = connection.getresponse()
            text = reply.read().decode()
        except (OSError, http.client.HTTPException) as error:
            raise NoAnswerError(f"{method} {path}: {error}") from error
        finally:
            connection.close()
        if reply.status >= 300:
            raise RefusedError(f"{method} {path}: {reply.status} {text}")
        return json.loads(text) if text and "json" in reply.getheader("Content-Type", "") else text

    def add(self, chain: Document) -> Document:
        return dict(self.call("POST", "/v1/chains", chain))

    def remove(self, name: str) -> None:
        self.call("DELETE", f"/v1/chains/{name}")

    def chains(self, limit_s: float = 120) -> dict[str, Document]:
        rows = self.call("GET", "/v1/chains", limit_s=limit_s)["chains"]
        return {row["name"]: row for row in rows}

    def network(self, limit_s: float = 120) -> Document:
        return dict(self.call("GET", "/v1/network", limit_s=limit_s))

    def link(self, a: str, b: str) -> Document:
        links: list[Document] = self.network()["links"]
        return next(each for each in links if {each["a"], each["b"]} == {a, b})

    def is_whole(self) -> bool:
        """The controller has all in service, and LLDP has confirmed every link."""
        try:
            shown, found = self.network(), self.call("GET", "/v1/discovery")
        except NoAnswerError:
            return False
        servers = [node["server"] for node in shown["nodes"] if node["name"] in self.agents]
        parts = [*shown["nodes"], *shown["links"], *shown["appliances"], *servers]
        is_up = all(part["state"] == "up" for part in parts)
        return is_up and not shown.get("repairing") and not found["differences"]

    def wait_until_whole(self) -> None:
        """The first start of a controller compiles its solver, which can take minutes."""

        def is_whole() -> bool:
            if self.controller.poll() is not None:
                raise RuntimeError(f"the controller ended:\n{self.log()[-2000:]}")
            return self.is_whole()

        wait_until(is_whole, f"the lab in {self.lab.folder} to be whole", 240)


@contextlib.contextmanager
def open_site(
    document: Document,
    folder: Path,
    environment: Mapping[str, str] | None = None,
    *,
    keeps_state: bool = True,
) -> Iterator[Site]:
    """Builds the lab file's network and serves it, by default with this checkout's sfclab."""
    folder.mkdir(parents=True, exist_ok=True)
    environment = environment or os.environ | {"PYTHONPATH": str(_CHECKOUT)}
    with lab_network(load_scenario(document).network, folder.resolve()) as lab:
        site = Site(lab, document, environment, keeps_state)
        site.wait_until_whole()
        yield site
