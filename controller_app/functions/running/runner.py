"""Runs function instances on this machine, each in a network namespace of its own."""

import contextlib
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from controller_app.functions.builtin.configs import IdsConfig
from controller_app.functions.builtin.ids_command import ids_code, ids_command
from controller_app.functions.builtin.rulesets import RULESETS
from controller_app.functions.driver import FunctionError, Instance, Output, ServerReport
from controller_app.functions.linux.namespaces import (
    NO_IPV6,
    NO_PATH_CHECK,
    CommandError,
    Namespace,
    Popen,
    run_command,
)
from controller_app.functions.running.entry import publish_entry, withdraw_entry
from controller_app.functions.running.fail_modes import FailModes
from controller_app.functions.running.folders import Folder, Folders
from controller_app.functions.running.health.check import LOOK_INTERVAL_S, Check
from controller_app.functions.running.program import Program, variables
from controller_app.functions.running.routing import accept_frames, accepts_frames, set_up_routing

_LOG = logging.getLogger(__name__)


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
    folder: Folder
    namespace: Namespace
    program: Program | None = None
    check: Check | None = None
    # Once a controller has been told so, it may give the ports out again, so there is no way back.
    is_reported_hung: bool = False
    is_noted_dead: bool = False

    @property
    def is_custom_router(self) -> bool:
        return self.instance.program is not None and self.instance.mode == "routed"

    def is_alive(self) -> bool:
        return not self.is_reported_hung and (self.program is None or self.program.is_alive())

    def note_death(self) -> None:
        """Once, in its output."""
        if self.check and not self.is_noted_dead and not self.is_alive():
            self.is_noted_dead, status = True, self.program and self.program.status
            self.folder.note(f"failed: {self.check.fault or f'it ended with status {status}'}")


class FunctionRunner:
    """A `FunctionDriver`. `popen` starts its processes, and their folders go below `folder`.

    From its first `report` on, a thread watches the instances' health.
    """

    def __init__(self, cabling: Cabling, popen: Popen, folder: Path) -> None:
        self._cabling, self._popen, self._folder = cabling, popen, folder
        self._running: dict[str, _Running] = {}
        self._folders, self._lock = Folders(folder), threading.Lock()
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
            running = _Running(instance, self._folders.open(instance), Namespace.new_network())
            running.folder.note(f"starting {instance.id} on {instance.node}")
            try:
                self._set_up(running)
                if not instance.is_tap:
                    self._await_ready(running)
            except BaseException as error:
                self._abandon(running, error, afterwards)
                raise
            self._running[instance.id] = running
        if instance.is_tap:
            self._await_tap(running)

    def stop(self, instance_id: str) -> None:
        try:
            with self._turn() as afterwards:
                if running := self._running.pop(instance_id, None):
                    afterwards.callback(running.folder.note, "removed")
                    self._take_down(running, afterwards)
        finally:
            with self._lock:
                if instance_id not in self._running:
                    self._folders.close(instance_id)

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

    def logs(self, instance_id: str, most_lines: int) -> Output:
        if running := self._running.get(instance_id):
            running.note_death()
        folder = self._folders.find(instance_id)
        return folder.output(most_lines) if folder else Output([], None)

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
                            self._look(running, running.check)
                except Exception:
                    if self._running.get(running.instance.id) is running:
                        _LOG.exception("cannot check the function %s", running.instance.id)

    def _look(self, running: _Running, check: Check) -> None:
        """A router that has reloaded its rules gets frames again. One that lost them must not."""
        is_cut_off = running.is_custom_router and not accepts_frames()
        check.look()
        if is_cut_off and not check.fault:
            accept_frames(self._popen)

    def _set_up(self, running: _Running) -> None:
        instance, namespace, program = running.instance, running.namespace, running.instance.program
        publish_entry(running.folder, namespace, variables(instance, running.folder))
        namespace.set_sysctls(NO_IPV6 | NO_PATH_CHECK | {"ipv4/ip_forward": 0})
        self._cabling.attach(instance, namespace)
        with namespace.entered():
            if program is None and instance.type == "ids":
                config = IdsConfig.model_validate(instance.config).model_dump()
                program = ids_command(config, ids_code(self._popen, self._folder))
            if program is None and instance.type not in RULESETS:
                raise FunctionError(f"the type {instance.type} has no command")
            if program is None:  # the rules come first, so that no packet is routed unfiltered
                run_command(self._popen, ["nft", "--file", "-"], RULESETS[instance.type](instance))
            if instance.mode == "routed":
                set_up_routing(self._popen, instance)
            if program is not None:
                running.program = Program(self._popen, instance, program, running.folder)

    def _await_ready(self, running: _Running) -> None:
        if running.program is not None:
            running.program.await_ready()
        with running.namespace.entered():
            if running.is_custom_router:  # only now, when its own rules are loaded
                accept_frames(self._popen)
            running.check = Check(running.instance, running.program)

    def _await_tap(self, running: _Running) -> None:
        """Out of turn, so that a tap that is slow to start holds up no chain's function."""
        try:
            with _as_function_error():
                self._await_ready(running)
        except BaseException as error:
            with self._turn() as afterwards:
                if self._running.get(running.instance.id) is running:
                    self._abandon(self._running.pop(running.instance.id), error, afterwards)
            raise

    def _abandon(
        self, running: _Running, error: BaseException, afterwards: contextlib.ExitStack
    ) -> None:
        status = running.program and running.program.status  # its last words are there already
        cause = f"it ended with status {status}" if status else error
        afterwards.callback(running.folder.note, f"did not start: {cause}")
        with contextlib.suppress(CommandError, OSError):
            self._take_down(running, afterwards)

    def _take_down(self, running: _Running, afterwards: contextlib.ExitStack) -> None:
        """Its ports are free on return. Its processes are waited for `afterwards`."""
        with contextlib.closing(running.namespace):
            running.note_death()
            withdraw_entry(running.folder)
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
