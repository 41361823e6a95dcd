"""Runs function instances on this machine, each in a network namespace of its own."""

import contextlib
import logging
import shutil
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from controller_app.functions.builtin.configs import IdsConfig
from controller_app.functions.builtin.ids_command import ids_code, ids_command
from controller_app.functions.builtin.rulesets import IPV4_ONLY_TYPES, ROUTED_TYPES, RULESETS
from controller_app.functions.driver import INSIDE, OUTSIDE, FunctionError, Instance, ServerReport
from controller_app.functions.linux.namespaces import (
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
from controller_app.functions.running.fail_modes import FailModes
from controller_app.functions.running.health.check import LOOK_INTERVAL_S, Check
from controller_app.functions.running.program import Program

_LOG = logging.getLogger(__name__)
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

    def fail_mode(self, node: str) -> str | None:
        """Of the node's switch, as `ServerReport` has it. It may be slow."""


@dataclass
class _Running:
    instance: Instance
    namespace: Namespace
    folder: Path | None = None
    program: Program | None = None
    check: Check | None = None
    # Once a controller has been told so, it may give the ports out again, so there is no way back.
    is_reported_hung: bool = False

    def is_alive(self) -> bool:
        return not self.is_reported_hung and (self.program is None or self.program.is_alive())


class FunctionRunner:
    """A `FunctionDriver`. `popen` starts its processes, and their logs go below `folder`.

    From its first `report` on, a thread watches the instances' health.
    """

    def __init__(self, cabling: Cabling, popen: Popen, folder: Path) -> None:
        self._cabling, self._popen, self._folder = cabling, popen, folder
        self._running: dict[str, _Running] = {}
        self._lock = threading.Lock()
        self._fail_modes = FailModes(cabling.fail_mode)
        self._watching, self._released = threading.Lock(), threading.Event()

    def start(self, instance: Instance) -> None:
        # A dead instance still has its ports, which the controller may be giving out again.
        with self._turn() as afterwards:
            for key in [key for key, each in self._running.items() if not each.is_alive()]:
                self._take_down(self._running.pop(key), afterwards)
        with self._turn() as afterwards:
            if instance.id in self._running:
                return
            running = _Running(instance, Namespace.new_network())
            try:
                self._set_up(running)
                with running.namespace.entered():
                    running.check = Check(instance, running.program)
            except BaseException:
                with contextlib.suppress(CommandError, OSError):
                    self._take_down(running, afterwards)
                raise
            self._running[instance.id] = running

    def stop(self, instance_id: str) -> None:
        with self._turn() as afterwards:
            if instance_id in self._running:
                self._take_down(self._running.pop(instance_id), afterwards)

    def report(self, node: str) -> ServerReport:
        if self._watching.acquire(blocking=False):
            threading.Thread(target=self._watch, daemon=True).start()
        alive, warnings = set(), {}
        for key, each in self._running.copy().items():
            if each.instance.node != node or not each.check or not each.is_alive():
                continue
            if fault := each.check.fault:
                each.is_reported_hung = True
                _LOG.warning("%s %s on %s has failed: %s", each.instance.type, key, node, fault)
                continue
            alive.add(key)
            if warning := each.check.warning:
                warnings[key] = warning
        return ServerReport(alive, warnings, self._fail_modes.latest(node))

    def counters(self, instance_id: str) -> dict[str, int]:
        running = self._running.get(instance_id)
        if running is None or running.check is None:
            raise FunctionError("it is not running")
        with _as_function_error(), running.namespace.entered():
            return running.check.counters()

    def release(self) -> None:
        """Let go of every instance, once whoever owns `popen` has ended the processes."""
        self._released.set()
        with self._lock:
            while self._running:
                self._running.popitem()[1].namespace.close()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[contextlib.ExitStack]:
        """Changes are made one at a time. What is put on the stack is done once the next may go."""
        with _as_function_error(), contextlib.ExitStack() as afterwards, self._lock:
            yield afterwards

    def _watch(self) -> None:
        while not self._released.wait(LOOK_INTERVAL_S):
            for running in self._running.copy().values():
                try:
                    if running.check and running.is_alive():
                        with running.namespace.entered():
                            running.check.look()
                except Exception:
                    if self._running.get(running.instance.id) is running:
                        _LOG.exception("cannot check the function %s", running.instance.id)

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
                self._folder.mkdir(parents=True, exist_ok=True)
                running.folder = Path(tempfile.mkdtemp(prefix=f"{instance.id}-", dir=self._folder))
                running.program = Program(self._popen, instance, program, running.folder)
                running.program.await_ready()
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

    def _take_down(self, running: _Running, afterwards: contextlib.ExitStack) -> None:
        """Its ports are free on return. Its processes are waited for `afterwards`."""
        if running.folder is not None:
            afterwards.callback(shutil.rmtree, running.folder, ignore_errors=True)
        with contextlib.closing(running.namespace):
            if running.program is not None:
                afterwards.callback(running.program.await_end)
                running.program.begin_ending(gently=not running.is_reported_hung)
            self._cabling.detach(running.instance)


@contextlib.contextmanager
def _as_function_error() -> Iterator[None]:
    try:
        yield
    except (CommandError, OSError, ValueError) as error:
        raise FunctionError(str(error)) from error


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
