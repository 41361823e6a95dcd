"""Draws a campaign's faults from its seed, in episodes of one to four that overlap."""

import random
from typing import NamedTuple

from .kinds import CONTROL_PLANE, DATA_PLANE, EXCLUSIVE, Kind

_SIZES = (1, 2, 3, 3, 4, 4, 4, 4)
_SPREAD_S = 3


class Step(NamedTuple):
    kind: Kind
    after_s: float
    seed: int


class _Deck:
    """Deals every kind once before any comes again, so that all get their share."""

    def __init__(self, kinds: tuple[Kind, ...], rng: random.Random) -> None:
        self._kinds, self._rng = kinds, rng
        self._left: list[Kind] = []

    def deal(self, beside: set[Kind]) -> Kind:
        while True:
            for kind in self._left:
                if kind not in beside and not any(pair <= beside | {kind} for pair in EXCLUSIVE):
                    self._left.remove(kind)
                    return kind
            self._left += self._rng.sample(self._kinds, len(self._kinds))


def plan(faults: int, seed: int) -> list[list[Step]]:
    """Every third episode leaves the data plane alone, beginning with the first."""
    rng = random.Random(seed)
    control, data = _Deck(CONTROL_PLANE, rng), _Deck(DATA_PLANE, rng)
    episodes: list[list[Step]] = []
    while faults:
        steps: list[Step] = []
        for position in range(min(rng.choice(_SIZES), faults)):
            is_control = len(episodes) % 3 == 0 or (position > 0 and rng.random() < 0.4)
            kind = (control if is_control else data).deal({step.kind for step in steps})
            steps.append(Step(kind, rng.uniform(0, _SPREAD_S), rng.getrandbits(32)))
        episodes.append(steps)
        faults -= len(steps)
    return episodes
