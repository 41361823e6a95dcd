"""Runs function instances on this machine, each in a network namespace of its own."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from controller_app.functions.builtin import IdsConfig
from controller_app.functions.driver import (
    INSIDE,
    OUTSIDE,
    Command,
    FunctionError,
    Instance,
    ServerReport,
)
from controller_app.functions.ids_command import ids_code, ids_command
from controller_app.functions.namespaces import (
    NO_IPV6,
    NO_PATH_CHECK,
    CommandError,
    Namespace,
    Popen,
    has_ipv6,
    run_command,
    run_ip,
    set_sysctls,
)
from controller_app.functions.rulesets import IPV4_ONLY_TYPES, ROUTED_TYPES, RULESETS

_READY_TIMEOUT_S = 20
# A command that does not say when it is ready is taken to be so if it survives this long.
_SETTLE_S = 0.5
# One that is still there after this long is a daemon, and not one that sets the kernel up and ends.
_DAEMON_S = 5.0
_ROUTE_IPV6 = {"ipv6/conf/all/forwarding": 1} | {
    f"ipv6/conf/{port}/{key}": value
    for port in (INSIDE, OUTSIDE)
    for key, value in (("addr_gen_mode", 1), ("disable_ipv6", 0))  # with no address of its own
}


class Cabling(Protocol):
    """Joins a function's namespace to its server's switch."""

    def attach(self, instance: Instance, namespace: Namespace) -> None:
        """Make the interfaces `INSIDE` and `OUTSIDE`, up and on the instance's switch ports."""

    def detach(self, instance: Instance) -> None:
        """Undo `attach`, or as much of it as was done."""


@dataclass
class _Running:
    instance: Instance
    namespace: Namespace
    folder: Path
    process: "subprocess.Popen[str] | None" = None
    started: float = field(default_factory=time.monotonic)
    is_daemon: bool = False

    def is_alive(self) -> bool:
        status = self.process.poll() if self.process else 0
        self.is_daemon |= status is None and time.monotonic() > self.started + _DAEMON_S
        return status is None or (status == 0 and not self.is_daemon)


class FunctionRunner:
    """A `FunctionDriver`. `popen` starts its processes, and their logs go below `folder`."""

    def __init__(self, cabling: Cabling, popen: Popen, folder: Path) -> None:
        self._cabling, self._popen, self._folder = cabling, popen, folder
        self._running: dict[str, _Running] = {}
        self._lock = threading.Lock()

    def start(self, instance: Instance) -> None:
        with self._turn():
            self._bury()
            if instance.id in self._running:
                return
            running = _Running(instance, Namespace.new_network(), self._folder / instance.id)
            try:
                self._set_up(running)
            except BaseException:
                with contextlib.suppress(CommandError, OSError):
                    self._take_down(running)
                raise
            running.started = time.monotonic()
            self._running[instance.id] = running

    def stop(self, instance_id: str) -> None:
        with self._turn():
            if instance_id in self._running:
                self._take_down(self._running.pop(instance_id))

    def report(self, node: str) -> ServerReport:
        listed = self._running.copy().items()
        return ServerReport(
            {key for key, each in listed if each.instance.node == node and each.is_alive()}, {}
        )

    def counters(self, instance_id: str) -> dict[str, int]:
        with self._turn():
            if instance_id not in self._running:
                raise FunctionError("it is not running")
            running = self._running[instance_id]
            with running.namespace.entered():
                counters = _port_counters(Path("/proc/thread-self/net/dev").read_text())
                if running.process is None:
                    listed = run_command(self._popen, ["nft", "--json", "list", "counters"])
                    named = (each.get("counter") for each in json.loads(listed)["nftables"])
                    return counters | {each["name"]: each["packets"] for each in named if each}
            return _published_counters(running.folder / "counters.json") | counters

    def release(self) -> None:
        """Let go of every instance, once whoever owns `popen` has ended the processes."""
        with self._lock:
            while self._running:
                self._running.popitem()[1].namespace.close()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (CommandError, OSError, ValueError) as error:
            raise FunctionError(str(error)) from error

    def _bury(self) -> None:
        """A dead instance still has its ports, which the controller may be giving out again."""
        for key in [key for key, each in self._running.items() if not each.is_alive()]:
            self._take_down(self._running.pop(key))

    def _set_up(self, running: _Running) -> None:
        instance, namespace = running.instance, running.namespace
        routed = instance.program is None and instance.type in ROUTED_TYPES
        namespace.set_sysctls(NO_IPV6 | NO_PATH_CHECK | {"ipv4/ip_forward": int(routed)})
        self._cabling.attach(instance, namespace)
        with namespace.entered():
            program = instance.program
            if program is None and instance.type == "ids":
                config = IdsConfig.model_validate(instance.config).model_dump()
                program = ids_command(config, ids_code(self._popen, self._folder))
            if program is not None:
                self._launch(running, program)
                return
            if instance.type not in RULESETS:
                raise FunctionError(f"the type {instance.type} has no command")
            # The rules come first, so that no packet is routed unfiltered.
            run_command(self._popen, ["nft", "--file", "-"], RULESETS[instance.type](instance))
            if routed:
                run_ip(self._popen, _routes("169.254.0.1"))
            if routed and instance.type not in IPV4_ONLY_TYPES and has_ipv6():
                set_sysctls(_ROUTE_IPV6)
                run_ip(self._popen, _routes("fe80::1"), "-6")

    def _launch(self, running: _Running, program: Command) -> None:
        running.folder.mkdir(parents=True)
        log = running.folder / "output.log"
        environment = {
            "PATH": os.environ.get("PATH", os.defpath),
            "SFCLAB_INSIDE": INSIDE,
            "SFCLAB_OUTSIDE": OUTSIDE,
            "SFCLAB_CONFIG": json.dumps(running.instance.config),
            "SFCLAB_COUNTERS": str(running.folder / "counters.json"),
        }
        with log.open("w") as output:
            # In a PID namespace of its own, so that whatever it forks ends with it.
            running.process = process = self._popen(
                ["unshare", "--pid", "--fork", "--kill-child", "--", *program.command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
            )
        started = time.monotonic()
        while True:
            status, waited_s = process.poll(), time.monotonic() - started
            printed = log.read_text("utf-8", "replace")
            if status:
                raise FunctionError(
                    f"its command ended with status {status}: {printed[-300:].strip()}"
                )
            if program.ready is None and (status == 0 or waited_s > _SETTLE_S):
                return
            if program.ready is not None and program.ready in printed:
                return
            if status == 0 or waited_s > _READY_TIMEOUT_S:
                raise FunctionError(f"its command did not print {program.ready!r}")
            time.sleep(0.005)

    def _take_down(self, running: _Running) -> None:
        try:
            if running.process is not None and running.process.poll() is None:
                _end(running.process)
            self._cabling.detach(running.instance)
        finally:
            running.namespace.close()
            shutil.rmtree(running.folder, ignore_errors=True)


def _routes(next_hop: str) -> str:
    """Whatever comes in by one port is routed out of the other.

    The next hop need not exist: the chain's last switch addresses the frame to its host.
    """
    return "link set lo up\n" + "".join(
        f"neighbour add {next_hop} lladdr 02:5f:c0:00:00:02 dev {onward} nud permanent\n"
        f"route add default via {next_hop} dev {onward} onlink table {table}\n"
        f"rule add iif {port} table {table}\n"
        for table, port, onward in ((1, INSIDE, OUTSIDE), (2, OUTSIDE, INSIDE))
    )


def _end(unshare: "subprocess.Popen[str]") -> None:
    """Kill the command rather than `unshare`, which then returns once all of it is gone."""
    try:
        children = Path(f"/proc/{unshare.pid}/task/{unshare.pid}/children").read_text().split()
        os.kill(int(children[0]), signal.SIGKILL)
    except (OSError, IndexError):
        unshare.kill()
    unshare.wait()


def _port_counters(table: str) -> dict[str, int]:
    rows = {
        name.strip(): [int(figure) for figure in figures.split()]
        for name, _, figures in (line.partition(":") for line in table.splitlines()[2:])
    }
    counters = {}
    for prefix, port, onward in (("", INSIDE, OUTSIDE), ("reverse_", OUTSIDE, INSIDE)):
        counters[f"{prefix}bytes_in"], counters[f"{prefix}packets_in"] = rows[port][0:2]
        counters[f"{prefix}bytes_out"], counters[f"{prefix}packets_out"] = rows[onward][8:10]
    return counters


def _published_counters(path: Path) -> dict[str, int]:
    """What a command has written about itself, which it need not do."""
    try:
        published = json.loads(path.read_text())
    except (OSError, ValueError):
        return {}
    items = published.items() if isinstance(published, dict) else ()
    return {name: value for name, value in items if type(value) is int}
