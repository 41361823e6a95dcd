"""What `sfclab agent` runs on a lab server."""

import contextlib
import logging
import socket
from collections.abc import Iterator

from controller_app.functions.builtin.configs import BUILTIN_TYPES
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import FunctionDriver, FunctionError, Instance
from controller_app.functions.linux.bridge import Bridge, VethCabling
from controller_app.functions.linux.sandbox import Sandbox
from controller_app.functions.running.runner import FunctionRunner
from topologies.reading.errors import InputError, quoted, require_known

_LOG = logging.getLogger(__name__)
_STEERED_BY = ("mode", "translates_destination")


class _OwnCommands(FunctionRunner):
    """Runs only the commands in its own catalogue, whatever a controller sends."""

    def __init__(self, cabling: VethCabling, sandbox: Sandbox, catalogue: Catalogue) -> None:
        super().__init__(cabling, sandbox.popen, sandbox.folder / "functions")
        self._catalogue = catalogue

    def start(self, instance: Instance) -> None:
        program = self._catalogue.function_types.get(instance.type)
        if program is None and (instance.program or instance.type not in BUILTIN_TYPES):
            raise FunctionError(f"the agent's --config has no type {quoted(instance.type)}")
        if program is not None and instance.program is None and instance.type in BUILTIN_TYPES:
            raise FunctionError(f"only the agent's --config defines {quoted(instance.type)}")
        for key in _STEERED_BY if program and instance.program else ():
            if getattr(program, key) != getattr(instance.program, key):
                raise FunctionError(
                    f"the agent's --config and the controller's differ in {instance.type}.{key}"
                )
        super().start(instance.model_copy(update={"program": program}))
        _LOG.info("started %s %s", instance.type, instance.id)

    def stop(self, instance_id: str) -> None:
        super().stop(instance_id)
        _LOG.info("stopped %s", quoted(instance_id))


@contextlib.contextmanager
def lab_server(name: str, database: str | None, catalogue: Catalogue) -> Iterator[FunctionDriver]:
    """Its functions end with it, even by `kill -9`, so none runs that no controller can reach."""
    with contextlib.ExitStack() as held:
        sandbox = held.enter_context(contextlib.closing(Sandbox()))
        bridge = Bridge(name, database, sandbox.popen)
        known = bridge.vsctl("list-br").split()
        require_known("bridge", name, known, "--bridge")
        # A name that only one socket can have, and that goes with its process.
        lock = held.enter_context(socket.socket(socket.AF_UNIX))
        try:
            lock.bind(f"\0sfclab-agent {bridge.vsctl('get', 'Bridge', name, '_uuid').strip()}")
        except OSError:
            raise InputError("--bridge", f"{name} has another agent") from None
        cabling = VethCabling(bridge, sandbox.popen)
        cabling.sweep()
        held.callback(cabling.sweep)
        runner = _OwnCommands(cabling, sandbox, catalogue)
        held.callback(runner.release)
        yield runner
