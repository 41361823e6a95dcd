"""Looks at one instance, again and again, and says what is wrong with it."""

import contextlib

from controller_app.functions.driver import Instance
from controller_app.functions.linux import netlink
from controller_app.functions.running.health.frames import DIRECTIONS, port_counters
from controller_app.functions.running.health.kernel import BuiltInSetUp, CustomSetUp
from controller_app.functions.running.health.processes import ProcessWatch
from controller_app.functions.running.program import Program

LOOK_INTERVAL_S = 0.5
# A warning takes this many looks that find frames lost, and lapses after this many that find none.
_LOOKS_TO_WARN, _LOOKS_TO_LAPSE = 4, 20
_PASSES_NOTHING = "receives frames, but sends none and counts none as dropped"
_PARTLY_STOPPED = "has a process that is stopped"


class Check:
    """It is made, and called, inside the network namespace of an instance that is ready.

    A `fault` is certain, and a restart would mend it. A `warning` may be the function's policy.
    """

    def __init__(self, instance: Instance, program: Program | None) -> None:
        self.fault: str | None = None
        self.warning: str | None = None
        self._program, self._is_tap, routed = program, instance.is_tap, instance.mode == "routed"
        self._built_in = None if program else BuiltInSetUp(routed=routed)
        self._custom, self._processes = CustomSetUp(routed=routed), ProcessWatch()
        self._counters: dict[str, int] = {}
        self._dropped = self._losing_looks = self._quiet_looks = 0
        self.look()

    def counters(self) -> dict[str, int]:
        return self._own_counters() | port_counters()

    def look(self) -> None:
        """What cannot be read is no evidence: a custom function may have renamed its interfaces."""
        before = self._counters
        with contextlib.suppress(OSError):
            self._counters = port_counters()
        risen = {name for name, count in self._counters.items() if count > before.get(name, 0)}
        passing = [port for port, way in DIRECTIONS.items() if f"{way}packets_out" in risen]
        arriving = [port for port, way in DIRECTIONS.items() if f"{way}packets_in" in risen]
        losing = [port for port in arriving if port not in passing]
        with contextlib.suppress(OSError):
            self.fault = self._fault([port for port in passing if port in arriving], losing)
            self._count_losses(has_sent=bool(passing), has_received=bool(arriving))
        if self._losing_looks >= _LOOKS_TO_WARN and not self._is_tap:
            self.warning = _PASSES_NOTHING
        else:
            self.warning = _PARTLY_STOPPED if self._processes.has_stopped_process else None

    def _fault(self, passing: list[str], losing: list[str]) -> str | None:
        if self._built_in is not None:
            return self._built_in.fault(is_losing_frames=bool(losing))
        if self._program is None or self._program.has_exited():
            return self._custom.fault()
        return self._processes.fault(self._program.processes(), passing, losing)

    def _count_losses(self, *, has_sent: bool, has_received: bool) -> None:
        self._quiet_looks = 0 if has_received else self._quiet_looks + 1
        if has_sent or self._quiet_looks >= _LOOKS_TO_LAPSE:
            self._losing_looks = 0
        elif has_received:
            before, self._dropped = self._dropped, self._own_counters().get("dropped", 0)
            self._losing_looks = self._losing_looks + 1 if self._dropped == before else 0

    def _own_counters(self) -> dict[str, int]:
        return self._program.published_counters() if self._program else netlink.named_counters()
