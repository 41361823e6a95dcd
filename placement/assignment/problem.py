"""An assignment problem, and the order of its criteria."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from placement.model.scenario import Scenario
from topologies.brief import brief
from topologies.reading.errors import InputError, require_known

CRITERIA = ("assigned", "latency", "servers")
MOST_PAIRS = 25_000_000
# Capacities and bounds are compared with this much room, as a share of themselves.
TOLERANCE = 1e-9

Figures = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class AssignmentProblem:
    """An infinite latency bars a pair, and an infinite bound is no limit."""

    capacity: Figures  # [server]
    demand: Figures  # [function]
    max_latency_ms: Figures  # [function]
    latency_ms: Figures  # [function, server]
    server_names: tuple[str, ...]
    function_names: tuple[str, ...]
    scenario: Scenario | None = None  # that it was made from

    __repr__ = brief("function_names", "server_names")

    def room(self) -> Figures:
        """A new array of what a solver may fill, which is well within the checker's tolerance."""
        return self.capacity * (1 + TOLERANCE / 4)

    @cached_property
    def costs(self) -> Figures:
        """The latencies, but infinite where the function would not fit even alone."""
        fits = self.demand[:, np.newaxis] <= self.capacity * (1 + TOLERANCE / 2)
        fits &= self.latency_ms <= self.max_latency_ms[:, np.newaxis] * (1 + TOLERANCE / 2)
        return np.where(fits, self.latency_ms, np.inf)


def parse_order(order: str | Sequence[str]) -> tuple[str, ...]:
    """Criteria that are not named follow in the paper's order."""
    names = [
        name.strip().lower() for name in (order.split(",") if isinstance(order, str) else order)
    ]
    names = [name.removesuffix("_ms") for name in names]
    for position, name in enumerate(names):
        require_known("criterion", name, CRITERIA, "order")
        if name in names[:position]:
            raise InputError("order", f"names {name} twice")
    return tuple(dict.fromkeys([*names, *CRITERIA]))


def require_manageable(functions: int, servers: int) -> None:
    if functions * servers > MOST_PAIRS:
        cause = f"has {functions * servers:,} pairs, and the limit is {MOST_PAIRS:,}"
        raise InputError("latency_ms", cause)
