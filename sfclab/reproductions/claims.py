"""Paired comparisons, and the verdict that their confidence intervals give on a claim.

A sample has one figure for each instance, in the same order for every solver. So a difference of
two samples is paired, and what the instances have in common cancels.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import NDArray

from placement.experiments.estimates import Estimate, independent_mean

Sample = NDArray[np.float64]
Verdict = bool | None  # held, not held, or undecided
VERDICTS = {True: "held", False: "not held", None: "undecided"}


@dataclass(frozen=True)
class Claim:
    """What the paper says, in our words, with the margin that it is judged by."""

    claim: str
    found: str
    reproduced: Verdict
    reading: str | None = None  # where the paper's text allows several


def mean(sample: Sample) -> Estimate:
    return independent_mean(sample.tolist())


def ratio(sample: Sample, base: Sample) -> Estimate:
    """The geometric mean of the pairs' ratios, so that swapping the two inverts it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = mean(np.log(sample / base))
    return Estimate(*(None if each is None else math.exp(each) for each in astuple(logs)))


def excess(sample: Sample, base: Sample) -> Estimate:
    """By how many percent `sample` is above `base`."""
    return Estimate(*(None if r is None else 100 * (r - 1) for r in astuple(ratio(sample, base))))


def within(estimates: Iterable[Estimate], least: float, most: float) -> Verdict:
    """Held if every interval is inside the range, and not held if one is wholly outside it."""

    def judge(each: Estimate) -> Verdict:
        if each.low is None or each.high is None:
            return None
        if each.high < least or each.low > most:
            return False
        return True if least <= each.low and each.high <= most else None

    return every(map(judge, estimates))


def above(estimates: Iterable[Estimate], threshold: float) -> Verdict:
    """A tie is not above."""
    return within(estimates, math.nextafter(threshold, math.inf), math.inf)


def below(estimates: Iterable[Estimate], threshold: float) -> Verdict:
    return within(estimates, -math.inf, math.nextafter(threshold, -math.inf))


def about(estimate: Estimate, gain: float) -> Verdict:
    """From half of the paper's gain to twice it."""
    return within([estimate], gain / 2, 2 * gain)


def every(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return False if False in found else True if found == {True} else None


def shown(estimate: Estimate, form: str, unit: str = "") -> str:
    if estimate.mean is None:
        return "no figure"
    interval = "" if estimate.low is None else f" [{estimate.low:{form}}, {estimate.high:{form}}]"
    return f"{estimate.mean:{form}}{unit}{interval}"


def span(estimates: Sequence[Estimate], form: str, unit: str = "") -> str:
    """The least and the greatest, each with its interval."""
    known = [each for each in estimates if each.mean is not None] or [Estimate(None)]
    known.sort(key=lambda each: each.mean or 0)
    return " to ".join(dict.fromkeys(shown(each, form, unit) for each in (known[0], known[-1])))
