"""The check that every solver's bound passes, whichever problem it is for."""

import math

from placement.solvers.interface import SolverError

# A bound may pass the value of an answer by this share of it, which is put down to rounding.
BOUND_TOLERANCE = 1e-6
# A value that is the difference of two larger sums is known only to this share of them.
_CANCELLATION = 1e-12


def contradicts(lower_bound: float, value: float, beside: float = 0.0) -> bool:
    """Whether an answer of that `value` disproves the bound. It is added to a total of `beside`."""
    return lower_bound > value + BOUND_TOLERANCE * abs(value) + _CANCELLATION * abs(beside)


def checked_bound(
    solver: str,
    bound: float,
    value: float,
    name: str = "objective",
    *,
    upper: bool = False,
    beside: float = 0.0,
) -> float:
    """The bound, or `value` if the bound passes it by no more than rounding.

    Raises:
        SolverError: The solver's own answer, whose `name` is `value`, disproves its bound.
    """
    sign, kind = (-1, "upper") if upper else (1, "lower")
    if not math.isfinite(bound):
        raise SolverError(f"the solver {solver} gave {bound} as its {kind} bound")
    if contradicts(sign * bound, sign * value, beside):
        raise SolverError(
            f"the solver {solver} gave {bound:.9g} as its {kind} bound on {name}, but its own "
            f"answer has {value:.9g}; that is a fault in the solver, so try another"
        )
    return value if sign * bound > sign * value else bound
