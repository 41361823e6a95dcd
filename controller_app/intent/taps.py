"""Restarts taps in the background, so that no chain waits for one or fails with it."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from controller_app.functions.driver import FunctionError, Instance

_LOG = logging.getLogger(__name__)
_FIRST_RETRY_S, _LAST_RETRY_S = 5.0, 60.0
_WARN_FOR_S = 60.0  # after a tap is back
_PATIENCE_S = 0.5


@dataclass
class _Tap:
    instance: Instance
    starting: threading.Thread | None = None
    outage: str | None = None  # why it is not running
    retry_at: float = 0
    retry_s: float = _FIRST_RETRY_S
    warn_until: float = 0


class Taps:
    """`runs` and `start` raise `FunctionError`. `start` is called from threads of its own."""

    def __init__(
        self,
        runs: Callable[[Instance], bool],
        start: Callable[[Instance], None],
        clock: Callable[[], float],
    ) -> None:
        self._runs, self._start, self._clock = runs, start, clock
        self._taps: dict[str, _Tap] = {}

    def add(self, instance: Instance) -> None:
        self._taps.setdefault(instance.id, _Tap(instance))

    def discard(self, instance_id: str) -> None:
        self._taps.pop(instance_id, None)

    def note_lost(self, instance_id: str) -> None:
        if tap := self._taps.get(instance_id):
            tap.outage = "it has died or hung"

    def is_in_hand(self, instance_id: str) -> bool:
        """Whether it is being restarted, or waits for that."""
        tap = self._taps.get(instance_id)
        return tap is not None and (tap.outage is not None or tap.starting is not None)

    def warning(self, instance_id: str) -> str | None:
        tap = self._taps.get(instance_id)
        if tap and (outage := tap.outage):
            return f"is not running, and the chain's traffic passes unseen: {outage}"
        if tap and self._clock() < tap.warn_until:
            return "was restarted within the last minute, and has missed packets"
        return None

    def revive(self, is_connected: Callable[[str], bool]) -> None:
        started = []
        for tap in self._taps.values():
            if tap.starting or not is_connected(tap.instance.node):
                continue
            try:
                if self._runs(tap.instance):
                    self._note_back(tap)
                elif self._clock() >= tap.retry_at:
                    tap.starting = threading.Thread(target=self._restart, args=(tap,), daemon=True)
                    started.append(tap.starting)
                    started[-1].start()
            except FunctionError as error:
                tap.outage = str(error)
        deadline = time.monotonic() + _PATIENCE_S
        for thread in started:
            thread.join(max(deadline - time.monotonic(), 0))

    def _restart(self, tap: _Tap) -> None:
        try:
            self._start(tap.instance)
        except FunctionError as error:
            _LOG.warning("a tap did not start on %s: %s", tap.instance.node, error)
            tap.outage, tap.retry_at = str(error), self._clock() + tap.retry_s
            tap.retry_s = min(2 * tap.retry_s, _LAST_RETRY_S)
        else:
            self._note_back(tap)
        finally:
            tap.starting = None

    def _note_back(self, tap: _Tap) -> None:
        if tap.outage is not None:
            tap.warn_until = self._clock() + _WARN_FOR_S
        tap.outage, tap.retry_at, tap.retry_s = None, 0, _FIRST_RETRY_S
