"""What an experiment is, and what it finds."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from placement.experiments.estimates import Estimate
from sfclab.reproductions.claims import Claim, Sample, mean
from sfclab.reproductions.trials import Trial


@dataclass(frozen=True)
class Row:
    """`paper` is None where the text gives no figure."""

    case: float | str
    algorithm: str
    paper: float | None
    ours: Estimate
    auto: Estimate


@dataclass(frozen=True)
class Table:
    quantity: str
    along: str  # what its cases are
    rows: list[Row]
    reading: str | None = None  # where the paper's text allows several


@dataclass(frozen=True)
class Findings:
    method: str
    tables: list[Table]
    claims: list[Claim]


@dataclass(frozen=True)
class Size:
    full: bool
    seed: int
    repeats: int | None = None

    def pick(self, quick: Any, full: Any) -> Any:
        return full if self.full else quick

    def seeds(self, full: int = 3) -> range:
        """One for each instance that a mean is taken over."""
        return range(self.seed, self.seed + (self.repeats or self.pick(1, full)))


class Outcomes:
    """What the trials gave. A key of `trials` is a case and a name; several are repeats."""

    def __init__(self, repeats: Mapping[Any, list[dict[str, Any]]]) -> None:
        self._repeats = repeats

    def __contains__(self, key: Hashable) -> bool:
        return key in self._repeats

    def __iter__(self) -> Iterator[Any]:
        return iter(self._repeats)

    def __getitem__(self, key: Hashable) -> list[dict[str, Any]]:
        return self._repeats[key]

    def cases(self) -> list[Any]:
        return list(dict.fromkeys(key[0] for key in self._repeats))

    def sample(self, case: Hashable, name: str, figure: str) -> Sample:
        """NaN for a repeat that lacks the figure."""
        return np.array([each[figure] for each in self[case, name]], dtype=float)

    def mean(self, case: Hashable, name: str, figure: str) -> Estimate:
        return mean(self.sample(case, name, figure))


Trials = dict[tuple[Any, str], list[Trial]]


@dataclass(frozen=True)
class Experiment:
    """`require` raises if the machine lacks something. `alone` findings measure latency."""

    subject: str
    trials: Callable[[Size], Trials]
    findings: Callable[[Size, Outcomes], Findings]
    require: Callable[[], object] = lambda: None
    alone: bool = False
