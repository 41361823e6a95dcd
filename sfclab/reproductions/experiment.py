"""What an experiment is, and what it finds."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from sfclab.reproductions.trials import Trial


@dataclass(frozen=True)
class Row:
    """`paper` is None where the text gives no figure, and the others where a run gave none."""

    case: float | str
    algorithm: str
    paper: float | None
    ours: float | None
    auto: float | None


@dataclass(frozen=True)
class Table:
    quantity: str
    along: str  # what its cases are
    rows: list[Row]


@dataclass(frozen=True)
class Claim:
    """What the paper says, in our words, with the margin that it is judged by."""

    claim: str
    found: str
    reproduced: bool | None  # None if the runs cannot tell


@dataclass(frozen=True)
class Findings:
    method: str
    tables: list[Table]
    claims: list[Claim]


@dataclass(frozen=True)
class Size:
    full: bool
    seed: int

    def pick(self, quick: Any, full: Any) -> Any:
        return full if self.full else quick

    def seeds(self, quick: int, full: int) -> range:
        return range(self.seed, self.seed + self.pick(quick, full))


class Outcomes:
    """What the trials gave. A key of `trials` is a case and a name; several are repeats."""

    def __init__(self, repeats: Mapping[Any, list[dict[str, Any]]]) -> None:
        self._repeats = repeats

    def __contains__(self, key: Hashable) -> bool:
        return key in self._repeats

    def __getitem__(self, key: Hashable) -> list[dict[str, Any]]:
        return self._repeats[key]

    def cases(self) -> list[Any]:
        return list(dict.fromkeys(key[0] for key in self._repeats))

    def mean(self, case: Hashable, name: str, figure: str) -> float:
        """NaN if no repeat has the figure."""
        values = [each[figure] for each in self[case, name] if each[figure] is not None]
        return fmean(values) if values else float("nan")


Trials = dict[tuple[Any, str], list[Trial]]


@dataclass(frozen=True)
class Experiment:
    """`require` raises if the machine lacks something. `alone` findings measure latency."""

    subject: str
    trials: Callable[[Size], Trials]
    findings: Callable[[Size, Outcomes], Findings]
    require: Callable[[], object] = lambda: None
    alone: bool = False


def span(values: list[float], form: str) -> str:
    least, most = (format(end(values), form) for end in (min, max))
    return least if least == most else f"{least} to {most}"
