"""The fail mode of each server's switch, known without waiting for Open vSwitch."""

import threading
import time
from collections.abc import Callable

_FRESH_S, _FIRST_READING_S = 2.0, 0.2


class FailModes:
    """`read` takes a node. It may be slow, and raises `RuntimeError` or `OSError` if it fails."""

    def __init__(self, read: Callable[[str], str | None]) -> None:
        self._read = read
        self._modes: dict[str, str | None] = {}
        self._stale_at: dict[str, float] = {}

    def latest(self, node: str) -> str | None:
        """If that is stale, it is read again for the next caller."""
        if time.monotonic() >= self._stale_at.get(node, 0):
            self._stale_at[node] = float("inf")
            reading = threading.Thread(target=self._refresh, args=(node,), daemon=True)
            reading.start()
            reading.join(0 if node in self._modes else _FIRST_READING_S)
        return self._modes.get(node)

    def _refresh(self, node: str) -> None:
        try:
            self._modes[node] = self._read(node)
        except (RuntimeError, OSError, ValueError):
            self._modes[node] = None
        finally:
            self._stale_at[node] = time.monotonic() + _FRESH_S
