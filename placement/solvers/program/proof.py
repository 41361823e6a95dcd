"""What a series of solves proves, when answers are cut off in between."""

import math

from placement.solvers.proofs import contradicts


class Proof:
    """HiGHS's bound covers the solutions that are still in the program and below the ceiling.

    The others were scored, or are dearer than one that was, so none is below `least`.
    """

    def __init__(self, least: float = math.inf) -> None:
        self.least = least
        self._rest = -math.inf
        self._disproved = False

    def add_bound(self, bound: float) -> None:
        self._rest = max(self._rest, bound)

    def add_solution(self, value: float) -> None:
        """The true value of a solution that has been in the program for every solve so far.

        If that is below HiGHS's bound, its arithmetic has failed, and it proves nothing here.
        """
        self._disproved |= contradicts(self._rest, value)
        self.least = min(self.least, value)

    def is_over(self, precision: float) -> bool:
        """Whether another solve would add nothing."""
        return self._disproved or self.is_complete(precision)

    def is_complete(self, precision: float) -> bool:
        """Whether nothing beats `least` by that share; or, with no solution, that there is none."""
        slack = precision * abs(self.least) if self.least < math.inf else 0
        return not self._disproved and self._rest >= self.least - slack

    @property
    def lower_bound(self) -> float | None:
        bound = min(self._rest, self.least)
        return bound if math.isfinite(bound) and not self._disproved else None
