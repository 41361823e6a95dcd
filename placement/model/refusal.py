"""A chain that is not admitted, and why."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Refusal:
    """Why a chain was not admitted. `shortfall` is in the unit of the constraint that binds."""

    constraint: str
    reason: str
    shortfall: float | None = None
