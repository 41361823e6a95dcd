"""One Open vSwitch of the testbed's own: a database, a daemon, and calls to both.

It speaks their JSON-RPC (RFC 7047) itself. `ovs-vsctl` reads the whole database each time that it
runs, which on a large network takes longer than the change does.
"""

import contextlib
import json
import os
import secrets
import select
import shutil
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from controller_app.functions.linux.bridge import DEFAULT_FAIL_MODE
from controller_app.functions.linux.namespaces import Namespace, run_command
from controller_app.functions.linux.sandbox import Sandbox
from emulation.machine import MachineError

Operation = dict[str, Any]
_TIMEOUT_S, _NUDGE_EVERY_MS = 100, 8
# OpenFlow 1.3. The second deletes the rules of table 253 whose cookie is all ones.
_HELLO = struct.pack("!BBHI", 4, 0, 8, 0)
_DELETE_NOTHING = struct.pack(
    "!BBHIqqBB6xiii4xHH4x", 4, 14, 56, 0, -1, -1, 253, 3, -1, -1, -1, 1, 4
)


class OpenVSwitch:
    """Its files in the run folder begin with `prefix`."""

    def __init__(self, sandbox: Sandbox, namespace: Namespace, prefix: str) -> None:
        self._sandbox, self._namespace, self._prefix = sandbox, namespace, prefix
        self.database = sandbox.folder / f"{prefix}db.sock"
        self.daemons: list[subprocess.Popen[Any]] = []

    def start_database(self) -> None:
        folder = self._sandbox.folder
        empty, file = folder / "empty.db", folder / f"{self._prefix}conf.db"
        if not empty.exists():
            run_command(self._sandbox.popen, ["ovsdb-tool", "create", str(empty)])
        shutil.copy(empty, file)
        self._start("ovsdb-server", file, f"--remote=punix:{self.database}")

    def start_daemon(self, settings: Mapping[str, object], launcher: Sequence[str] = ()) -> None:
        settings = {"n-handler-threads": 1, "n-revalidator-threads": 1, **settings}
        self._await(lambda: _is_listening(self.database))
        self._transact([_insert("Open_vSwitch", other_config=_map(settings))])
        self._start("ovs-vswitchd", f"unix:{self.database}", launcher=launcher)

    def submit(self, operations: Sequence[Operation]) -> int:
        """Returns the number of the new configuration, for `await_applied`."""
        count = {"op": "mutate", "mutations": [["next_cfg", "+=", 1]]} | _ROOT
        read = {"op": "select", "columns": ["next_cfg"]} | _ROOT
        return int(self._transact([*operations, count, read])[-1]["rows"][0]["next_cfg"])

    def await_applied(self, number: int) -> None:
        wait = {"op": "wait", "table": "Open_vSwitch", "where": [["cur_cfg", ">=", number]]}
        wait |= {"columns": ["cur_cfg"], "until": "!=", "rows": [], "timeout": 200}  # type: ignore[dict-item]
        self._await(lambda: "error" not in self._call(self.database, ["Open_vSwitch", wait])[0])

    def apply(self, operations: Sequence[Operation]) -> None:
        self.await_applied(self.submit(operations))

    def check_ports(self, ports: Mapping[str, int]) -> None:
        """Open vSwitch only logs a port that it cannot open, or must number differently."""
        where = [[["name", "==", name]] for name in ports] if len(ports) < 10 else [[]]
        found = {row["name"]: row for row in self._select("Interface", where, "ofport", "error")}
        for name, number in ports.items():
            if (row := found.get(name, {})).get("ofport") != number:
                cause = row["error"] if isinstance(row.get("error"), str) else "it is taken"
                raise MachineError(f"Open vSwitch cannot use port {number}, {name}: {cause}")

    def fail_mode(self, bridge: str) -> str | None:
        """None if there is no such bridge. An unset column is an empty set."""
        for row in self._select("Bridge", [[["name", "==", bridge]]], "fail_mode"):
            return row["fail_mode"] if isinstance(row["fail_mode"], str) else DEFAULT_FAIL_MODE
        return None

    def deleting_ports(self, bridge: str, names: Collection[str]) -> list[Operation]:
        """A name that no port has is passed over."""
        rows = self._select("Port", [[["name", "==", name]] for name in names], "_uuid")
        return [_change_ports(bridge, "delete", [row["_uuid"] for row in rows])]

    def revalidate(self, bridge: str) -> None:
        """Return once every cached flow follows the present rules, and has passed on its counts.

        `revalidator/wait` ends with the round that is under way, which may have begun too early, so
        it takes two. Any flow-mod on any bridge starts a round, where a quiet switch would take
        half a second. `revalidator/purge` is no help: in version 3.1 it races with that thread.
        """
        with self._connected(self._sandbox.folder / f"{bridge}.mgmt") as openflow:
            openflow.sendall(_HELLO)
            nudge = partial(openflow.sendall, _DELETE_NOTHING)
            for _ in range(2):
                self._call(self._control("ovs-vswitchd"), [], "revalidator/wait", nudge)

    def disable_megaflows(self) -> None:
        """Cache each flow by all its headers, and not by those that the rules looked at.

        In version 3.1's userspace datapath, wildcards are unsafe. Where two cached flows overlap,
        one may keep its old actions after a rule has changed. And a flow that is cached for frames
        with one VLAN tag also takes those with two.
        """
        self._call(self._control("ovs-vswitchd"), [], "upcall/disable-megaflows")

    def kill(self) -> None:
        for daemon in self.daemons:
            daemon.kill()

    def _select(self, table: str, conditions: list[Any], *columns: str) -> list[dict[str, Any]]:
        asked = {"op": "select", "table": table, "columns": ["name", *columns]}
        results = self._transact([asked | {"where": where} for where in conditions])
        return [row for result in results for row in result["rows"]]

    def _transact(self, operations: Sequence[Operation]) -> list[Any]:
        results: list[Any] = self._call(self.database, ["Open_vSwitch", *operations])
        for failed in (each for each in results if each and "error" in each):
            raise MachineError(f"Open vSwitch refused a change: {failed.get('details') or failed}")
        return results

    def _call(
        self,
        path: Path,
        parameters: list[Any],
        method: str = "transact",
        nudge: Callable[[], None] | None = None,
    ) -> Any:
        received, deadline = bytearray(), time.monotonic() + _TIMEOUT_S
        with self._connected(path) as connection:
            connection.sendall(
                json.dumps({"method": method, "params": parameters, "id": 0}).encode()
            )
            waiter = select.poll()
            waiter.register(connection, select.POLLIN)
            while nudge and time.monotonic() < deadline:
                nudge()
                if waiter.poll(_NUDGE_EVERY_MS):
                    break
            while chunk := connection.recv(2**20):
                received += chunk
                with contextlib.suppress(ValueError):  # there is more to come
                    reply = json.loads(received)
                    if reply["error"]:
                        raise MachineError(f"Open vSwitch refused {method}: {reply['error']}")
                    return reply["result"]
        raise MachineError(f"Open vSwitch has stopped: {self._log_tail()}")

    @contextlib.contextmanager
    def _connected(self, path: Path) -> Iterator[socket.socket]:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(_TIMEOUT_S)
                connection.connect(str(path))
                yield connection
        except OSError as error:
            raise MachineError(f"Open vSwitch does not answer: {error}") from error

    def _control(self, program: str) -> Path:
        return self._sandbox.folder / f"{self._prefix}{program}.ctl"

    def _start(self, program: str, *arguments: str | Path, launcher: Sequence[str] = ()) -> None:
        argv = [*launcher, program, *arguments, f"--unixctl={self._control(program)}"]
        folders = dict.fromkeys(
            ("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR"), str(self._sandbox.folder)
        )
        with self._namespace.entered():
            self.daemons.append(
                self._sandbox.start_daemon(
                    f"{self._prefix}ovs", [*argv, "-vsyslog:off"], env=os.environ | folders
                )
            )

    def _await(self, is_ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _TIMEOUT_S
        while not is_ready():
            if self.daemons[-1].poll() is not None or time.monotonic() > deadline:
                raise MachineError(f"Open vSwitch is not running: {self._log_tail()}")
            time.sleep(0.005)

    def _log_tail(self) -> str:
        return self._sandbox.log_tail(f"{self._prefix}ovs")


_ROOT: Operation = {"table": "Open_vSwitch", "where": []}


def adding_bridge(
    name: str, kind: str, settings: Mapping[str, object], controller: Path | None
) -> list[Operation]:
    """In secure fail mode, on the datapath `kind`. It speaks OpenFlow 1.3 to its controller."""
    controllers = [
        _insert(
            "Controller", target=f"unix:{path}", max_backoff=1000, connection_mode="out-of-band"
        )
        for path in ([controller] if controller else [])
    ]
    bridge = _insert(
        "Bridge",
        name=name,
        datapath_type=kind,
        fail_mode="secure",
        protocols="OpenFlow13",
        other_config=_map(settings),
        controller=["set", [_reference(each) for each in controllers]],
    )
    listing = {"op": "mutate", "mutations": [["bridges", "insert", _reference(bridge)]]} | _ROOT
    return [*controllers, bridge, listing, *adding_port(name, name, None, "internal")]


def adding_port(
    bridge: str,
    name: str,
    number: int | None,
    kind: str = "",
    options: Mapping[str, object] | None = None,
    *,
    keeps_qdisc: bool = False,
) -> list[Operation]:
    """Open vSwitch deletes a port's queueing discipline, unless told that another owns it."""
    requested = {} if number is None else {"ofport_request": number}
    interface = _insert("Interface", name=name, type=kind, options=_map(options or {}), **requested)
    qos = [_insert("QoS", type="linux-noop")] if keeps_qdisc else []
    port = _insert(
        "Port", name=name, interfaces=_reference(interface), qos=["set", list(map(_reference, qos))]
    )
    return [interface, *qos, port, _change_ports(bridge, "insert", [_reference(port)])]


def setting(settings: Mapping[str, object]) -> list[Operation]:
    keys = ["set", list(settings)]
    changes = [["other_config", "delete", keys], ["other_config", "insert", _map(settings)]]
    return [{"op": "mutate", "mutations": changes} | _ROOT]


def _change_ports(bridge: str, change: str, ports: list[Any]) -> Operation:
    where, mutation = [["name", "==", bridge]], ["ports", change, ["set", ports]]
    return {"op": "mutate", "table": "Bridge", "where": where, "mutations": [mutation]}


def _insert(table: str, **row: object) -> Operation:
    return {"op": "insert", "table": table, "row": row, "uuid-name": f"row{secrets.token_hex(8)}"}


def _reference(insertion: Operation) -> list[str]:
    return ["named-uuid", insertion["uuid-name"]]


def _map(items: Mapping[str, object]) -> list[object]:
    return ["map", [[key, str(value)] for key, value in items.items()]]


def _is_listening(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as connection:
        return connection.connect_ex(str(path)) == 0
