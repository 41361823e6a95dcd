"""What a solver of the scheduling problem is given and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from placement.scheduling.problem import SchedulingProblem
from placement.solvers.interface import Run


@dataclass(frozen=True)
class SchedulingTask(Run):
    problem: SchedulingProblem


class Plan(NamedTuple):
    """Arrays by function. The functions of all requests are numbered in one run."""

    machines: Any
    starts_ms: Any


@dataclass(frozen=True)
class SchedulingAnswer:
    """`lower_bound` is on the fitness, and `iterations` says how many were done."""

    plans: Sequence[Plan]
    lower_bound: float | None = None
    iterations: int | None = None
    optimal: bool = False  # proven, though perhaps not by the bound
