"""Chooses which servers are open: enough capacity, and one in reach of every function.

It is a weighted search for a set cover. A function that keeps causing trouble gains weight, until a
server is opened for it.
"""

import numpy as np

from placement.assignment.problem import AssignmentProblem
from placement.compiled import Array


class Siting:
    def __init__(self, problem: AssignmentProblem, costs: Array, rng: np.random.Generator) -> None:
        self._reach = np.isfinite(costs)
        self._capacity, self._rng = problem.capacity, rng
        self._demand = problem.demand + 0.1 * (problem.demand.mean() or 1)
        self._weights = np.ones(len(costs))
        self._scale = float(self._demand.mean())
        self.is_open = np.zeros(costs.shape[1], np.bool_)
        self._choices = np.zeros(len(costs), int)
        self._placed = np.zeros(len(costs), np.bool_)
        self._latest = -1

    def start_from(self, hosts: Array) -> None:
        self._placed = hosts >= 0
        self.is_open = np.isin(np.arange(len(self.is_open)), hosts)
        self._choices = self._reach[:, self.is_open].sum(axis=1)

    def stranded(self) -> Array:
        return self._placed & (self._choices == 0)

    def close_one(self) -> None:
        """The one that is missed least. The last one opened stays."""
        candidates = np.flatnonzero(self.is_open & (np.arange(len(self.is_open)) != self._latest))
        if not len(candidates):
            candidates = np.flatnonzero(self.is_open)
        self._flip(candidates[self._worth(1)[candidates].argmin()])

    def exchange(self, troubled: Array) -> None:
        """Open a server for one of the `troubled` functions, and close another."""
        self._weights += 0.3 * troubled / np.sqrt(max(troubled.sum(), 1))
        closed = ~self.is_open & (np.arange(len(self.is_open)) != self._latest)
        if troubled.any():
            helpful = closed & self._reach[self._rng.choice(np.flatnonzero(troubled))]
            closed = helpful if helpful.any() else closed
        if closed.any():
            candidates = np.flatnonzero(closed)
            self._flip(candidates[self._worth(0)[candidates].argmax()])
            self.close_one()

    def _worth(self, choices: int) -> Array:
        """By server: its capacity, and its use to functions that have at most so many others."""
        worth = self._capacity + self._scale * self._rng.random(len(self._capacity)) / 2
        for others, share in ((0, 1.0), (1, 0.1)):
            rows = np.flatnonzero(self._placed & (self._choices == choices + others))
            worth = worth + share * (self._demand * self._weights)[rows] @ self._reach[rows]
        return worth

    def _flip(self, server: int) -> None:
        self.is_open[server] ^= True
        self._choices += self._reach[:, server] * (1 if self.is_open[server] else -1)
        self._latest = server
