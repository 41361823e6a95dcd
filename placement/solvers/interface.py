"""What a solver is given and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass

from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.chain import Chain, Placement
from placement.objective import Objective
from placement.occupancy import Occupancy
from topologies.errors import InputError
from topologies.schema import LARGEST_FIGURE


@dataclass(frozen=True)
class SolverOptions:
    time_limit_s: float = DEFAULT_TIME_LIMIT_S
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.time_limit_s <= LARGEST_FIGURE:
            raise InputError(
                "time limit", f"should be some seconds above 0, not {self.time_limit_s}"
            )


@dataclass(frozen=True)
class Solution:
    """`lower_bound` is on what the chain adds to the objective, given the admitted chains."""

    placement: Placement
    lower_bound: float | None
    optimal: bool


@dataclass(frozen=True)
class Refusal:
    """Why a chain was not admitted. `shortfall` is in the unit of the constraint that binds."""

    constraint: str
    reason: str
    shortfall: float | None = None


ChainSolver = Callable[[Occupancy, Objective, Chain, SolverOptions], Solution | Refusal]
