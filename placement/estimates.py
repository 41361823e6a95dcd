"""Means with 95% confidence intervals, for samples that are correlated, in constant memory."""

import math
from dataclasses import astuple, dataclass

BATCHES = 20
_STUDENT_T = 2.093  # two-sided 95%, with BATCHES - 1 degrees of freedom
_NORMAL_Z = 1.96


@dataclass(frozen=True)
class Estimate:
    """`mean` is None with no samples, and the interval with too few."""

    mean: float | None
    low: float | None = None
    high: float | None = None


class BatchMeans:
    """Consecutive samples are alike, but long runs of them are nearly independent."""

    def __init__(self) -> None:
        self._sums, self._counts = [0.0] * BATCHES, [0] * BATCHES

    def add(self, batch: int, value: float) -> None:
        self._sums[batch] += value
        self._counts[batch] += 1

    def estimate(self) -> Estimate:
        """Batches may differ in size, so this is the interval of a ratio of sums."""
        count = sum(self._counts)
        mean = sum(self._sums) / count if count else math.inf
        if not math.isfinite(mean):
            return Estimate(None)
        if sum(map(bool, self._counts)) < BATCHES // 2:
            return Estimate(mean)
        residuals = (s - mean * n for s, n in zip(self._sums, self._counts, strict=True))
        error = math.sqrt(sum(r * r for r in residuals) * BATCHES / (BATCHES - 1)) / count
        return Estimate(mean, mean - _STUDENT_T * error, mean + _STUDENT_T * error)

    def proportion(self) -> Estimate:
        """For samples of 0 and 1. At least as wide as Wilson's, as batches can all be alike."""
        mean, low, high = astuple(self.estimate())
        if low is None:
            return Estimate(mean)
        count, z = sum(self._counts), _NORMAL_Z
        centre = (mean + z * z / (2 * count)) / (1 + z * z / count)
        reach = z * math.sqrt(mean * (1 - mean) * count + z * z / 4) / (count + z * z)
        return Estimate(mean, max(min(low, centre - reach), 0), min(max(high, centre + reach), 1))
