"""The admitted chains' latency bounds as arrays, so that all are checked at once."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from placement.model.footprint import Footprint

WAIT = np.dtype([("slot", np.int64), ("queue", np.int64), ("numerator", np.float64)])


class BoundArrays(NamedTuple):
    """A slot for each source of each chain, as they were admitted. They are never changed."""

    names: list[str]
    waits: NDArray[np.void]  # in the order of their slots
    allowance_ms: NDArray[np.float64]  # the bound less the fixed terms


_NONE = BoundArrays([], np.empty(0, WAIT), np.empty(0))


class Bounds:
    """Changing the arrays takes a pass over all chains, so it waits until they are read."""

    def __init__(self, arrays: BoundArrays = _NONE) -> None:
        self._arrays = arrays
        self._removed: set[str] = set()
        self._added: dict[str, Footprint] = {}

    def add(self, taken: Footprint) -> None:
        self._added[taken.chain.name] = taken

    def remove(self, name: str) -> None:
        if self._added.pop(name, None) is None:
            self._removed.add(name)

    def arrays(self) -> BoundArrays:
        if self._removed or self._added:
            self._arrays, self._removed, self._added = self._updated(), set(), {}
        return self._arrays

    def _slots_removed(self) -> Iterator[int]:
        names = self._arrays.names
        for name in self._removed:
            slot = names.index(name)
            while slot < len(names) and names[slot] == name:
                yield slot
                slot += 1

    def _updated(self) -> BoundArrays:
        names, waits, allowance_ms = self._arrays
        slots, gone = waits["slot"], sorted(self._slots_removed())
        walks = [(taken.chain, walk) for taken in self._added.values() for walk in taken.walks]
        kept = list(zip([0, *(slot + 1 for slot in gone)], [*gone, len(names)], strict=True))
        runs = [waits[bisect_left(slots, first) : bisect_left(slots, end)] for first, end in kept]
        added = [
            (slot, *wait)
            for slot, (_, walk) in enumerate(walks, start=len(names) - len(gone))
            for wait in walk.numerator.items()
            if wait[1]
        ]
        # As bytes, since numpy copies records one field at a time.
        parts = [each.view(np.uint8) for each in (*runs, np.array(added, WAIT))]
        joined, start = np.concatenate(parts).view(WAIT), len(runs[0])
        for shift, run in enumerate(runs[1:], start=1):
            joined["slot"][start : start + len(run)] -= shift
            start += len(run)
        remaining: list[str] = []
        for first, end in kept:
            remaining += names[first:end]
        allowances = [
            (chain.max_latency_ms or 0) - sum(walk.fixed_ms.values()) for chain, walk in walks
        ]
        return BoundArrays(
            [*remaining, *(chain.name for chain, _ in walks)],
            joined,
            np.concatenate([*(allowance_ms[first:end] for first, end in kept), allowances]),
        )
