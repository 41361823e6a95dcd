"""Runs a population-based solver on made-up scores, and shows each individual that it tries."""

import math
from collections import Counter
from unittest import mock

import numpy as np

from placement.model.objective import Objective
from placement.solvers.interface import Task
from placement.solvers.kernels.scoring import SCORE
from placement.solvers.papers.population import Population


def scores_of(costs, latencies=0, violations=0):
    scores = np.zeros(len(costs), SCORE)
    scores["cost"] = scores["objective"] = costs
    scores["latency"], scores["violations"] = latencies, violations
    return scores


class Landscape(Population):
    """`cost` takes a list of genes, and gives None if they are infeasible.

    `tried` has each batch that was scored. A draw or a repair gives `fresh`.
    """

    def __init__(self, module, start, servers, cost, *, seed=0, rounds=1, fresh=None, **options):
        self.task = Task(
            occupancy=None,
            objective=Objective(alpha=1, cost_scale=1, latency_scale_ms=1),
            chains=(),
            settings=module.SOLVER.settings(**options),
            deadline=math.inf,
            iterations=rounds,
        )
        self.module, self.start, self.cost, self.fresh = module, np.array(start), cost, fresh
        self.rng, self.ranges = np.random.default_rng(seed), np.full(len(start[0]), servers)
        self.best_objective, self.tried, self.repairs = math.inf, [], 0

    def solve(self):
        with mock.patch.object(self.module, "Population", return_value=self):
            self.module.solve(self.task)
        return self.tried

    def score(self, individuals):
        self.tried.append(individuals.tolist())
        costs = [self.cost(genes) for genes in self.tried[-1]]
        self.best_objective = min([self.best_objective, *(c for c in costs if c is not None)])
        return scores_of([c or 0 for c in costs], violations=[c is None for c in costs])

    def populate(self, size):
        assert size == len(self.start)
        return self.start.copy()

    def repair(self, genes):
        self.repairs += 1
        return None if self.fresh is None else np.array(self.fresh)

    def answer(self):
        return None


def differences(one, other):
    return [index for index, (a, b) in enumerate(zip(one, other, strict=True)) if a != b]


def assert_drawn_by(outcomes, weights):
    """Each outcome's count is within four standard deviations of what its weight gives."""
    counts, total = Counter(outcomes), sum(weights.values())
    assert counts.total() >= 500
    assert counts.keys() <= weights.keys()
    for outcome, weight in weights.items():
        expected = counts.total() * weight / total
        spread = math.sqrt(expected * (1 - weight / total))
        assert abs(counts[outcome] - expected) <= 4 * spread, (outcome, counts[outcome], expected)
