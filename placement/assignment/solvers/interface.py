"""What a solver of the assignment problem is given and what it answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from placement.assignment.problem import TOLERANCE, AssignmentProblem
from placement.solvers.interface import Run

Hosts = Any  # an array with a server for each function, or -1
# A value within this share of its bound is optimal.
PRECISION = 1e-8


def meets(value: float, bound: float) -> bool:
    return math.isclose(value, bound, rel_tol=PRECISION)


@dataclass(frozen=True)
class AssignmentTask(Run):
    problem: AssignmentProblem
    order: tuple[str, ...]

    def values(self, hosts: Hosts) -> dict[str, float]:
        placed = np.flatnonzero(hosts >= 0)
        return {
            "assigned": len(placed),
            "latency": math.fsum(self.problem.costs[placed, hosts[placed]].tolist()),
            "servers": len(np.unique(hosts[placed])),
        }

    def better(self, hosts: Hosts, than: Hosts) -> bool:
        """Whether `hosts` fits, and comes first in the order."""
        problem, placed = self.problem, hosts >= 0
        loads = np.bincount(hosts[placed], problem.demand[placed], len(problem.capacity))
        new, old = self.values(hosts), self.values(than)
        if new["latency"] == math.inf or (loads > problem.capacity * (1 + TOLERANCE / 2)).any():
            return False
        for name in self.order:
            if not math.isclose(new[name], old[name], rel_tol=1e-12):
                return (new[name] < old[name]) != (name == "assigned")
        return False


@dataclass(frozen=True)
class AssignmentAnswer:
    """A criterion's bound holds where the criteria before it are as good as in `hosts`."""

    hosts: Hosts
    bounds: Mapping[str, float] = field(default_factory=dict)
