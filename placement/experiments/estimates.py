"""Means with 95% confidence intervals, for independent samples and for correlated ones."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

BATCHES = 20
# Two-sided 95%, by the number of samples, which is one more than the degrees of freedom.
_STUDENT_T = {
    **{2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306},
    **{10: 2.262, 12: 2.201, 15: 2.145, 20: 2.093, 30: 2.045, 40: 2.023, 100: 1.984},
}
_BATCH_COUNTS = (40, 20, 10, 5)
_MOST_CORRELATION = 0.1
_NORMAL_Z = 1.96


@dataclass(frozen=True)
class Estimate:
    """`mean` is None with no samples, and the interval with too few."""

    mean: float | None
    low: float | None = None
    high: float | None = None


def independent_mean(samples: Sequence[float]) -> Estimate:
    """By Student's t, rounded up to the table's. There is no mean if a sample is not finite."""
    values = np.asarray(samples, dtype=float)
    if not values.size or not np.isfinite(values).all():
        return Estimate(None)
    mean = float(values.mean())
    if values.size == 1:
        return Estimate(mean)
    t = _STUDENT_T[max(count for count in _STUDENT_T if count <= values.size)]
    reach = t * float(values.std(ddof=1)) / math.sqrt(values.size)
    return Estimate(mean, mean - reach, mean + reach)


def correlated_mean(samples: Sequence[float]) -> Estimate:
    """By batch means, with batches twice as long as the first whose means seem independent."""
    values = np.asarray(samples, dtype=float)
    mean = float(values.mean()) if values.size else None
    counts = [count for count in _BATCH_COUNTS if 2 * count <= values.size]
    if mean is None or not counts:
        return Estimate(mean)
    settled = False
    for count in counts:
        means = np.array([part.mean() for part in np.array_split(values, count)]) - mean
        if settled:
            break
        settled = means[1:] @ means[:-1] <= _MOST_CORRELATION * (means @ means)
    reach = _STUDENT_T[count] * float(means.std(ddof=1)) / math.sqrt(count)
    return Estimate(mean, mean - reach, mean + reach)


class BatchMeans:
    """In constant memory. Consecutive samples are alike, but long runs are nearly independent."""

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
        reach = _STUDENT_T[BATCHES] * error
        return Estimate(mean, mean - reach, mean + reach)

    def proportion(self) -> Estimate:
        """For samples of 0 and 1. At least as wide as Wilson's, as batches can all be alike."""
        mean, low, high = astuple(self.estimate())
        if low is None:
            return Estimate(mean)
        count, z = sum(self._counts), _NORMAL_Z
        centre = (mean + z * z / (2 * count)) / (1 + z * z / count)
        reach = z * math.sqrt(mean * (1 - mean) * count + z * z / 4) / (count + z * z)
        return Estimate(mean, max(min(low, centre - reach), 0), min(max(high, centre + reach), 1))
