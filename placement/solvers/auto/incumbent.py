"""A feasible placement of some of a batch, changed one chain at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from placement.model.chain import Chain, Placement
from placement.model.evaluator import appraise
from placement.solvers import exact, fan_in
from placement.solvers.interface import Task
from placement.solvers.kernels.k_paths import search_layers

# Enough for nearly every chain's optimum, though not always for its proof.
_EXACT_STEPS = 3
_PATHS_KEPT = 10


class Incumbent:
    """It has an occupancy of its own, and every change passes the evaluator."""

    def __init__(self, task: Task, placements: Mapping[str, Placement] | None = None) -> None:
        """Of `placements`, those that fit are taken, while there is time."""
        self.task = replace(task, occupancy=task.occupancy.copy())
        self.placements: dict[str, Placement] = {}
        self.value = 0.0
        for chain in task.chains:
            if placements and chain.name in placements and task.seconds_left:
                self.put(chain, placements[chain.name])

    @property
    def rank(self) -> tuple[int, float]:
        """Smaller is better."""
        return -len(self.placements), self.value

    def refused(self) -> list[Chain]:
        return [chain for chain in self.task.chains if chain.name not in self.placements]

    def put(self, chain: Chain, placement: Placement | None) -> bool:
        if placement is None:
            return False
        task = self.task
        appraisal = appraise(task.occupancy, task.objective, chain, placement, admit=True)
        if not appraisal.violations:
            self.placements[chain.name] = placement
            self.value += appraisal.added_objective
        return not appraisal.violations

    def take(self, chain: Chain) -> Placement:
        placement = self.placements.pop(chain.name)
        self.task.occupancy.remove(chain.name)
        self.value -= self.task.appraise(chain, placement).added_objective
        return placement

    def insert_quickly(self, chain: Chain, k: int) -> bool:
        task = replace(self.task, chains=(chain,))
        if isinstance(chain.source, tuple):
            answer = fan_in.solve_quickly(replace(task, iterations=1))
        else:
            answer = search_layers(task, k, virtual=False)
        return self.put(chain, answer.placements.get(chain.name))

    def insert_at(self, chain: Chain, nodes: Sequence[str]) -> bool:
        """For a chain with several sources, whose functions go to those nodes."""
        task = replace(self.task, chains=(chain.allowing([[n] for n in nodes]),), iterations=1)
        return self.put(chain, fan_in.solve_quickly(task).placements.get(chain.name))

    def insert(self, chain: Chain) -> bool:
        """At its best place beside the others."""
        task = replace(self.task, chains=(chain,), iterations=_EXACT_STEPS)
        if isinstance(chain.source, tuple):
            return self.put(chain, fan_in.solve_quickly(task).placements.get(chain.name))
        if not chain.shared_types(task.network):
            answer = exact.solve(task)
            if answer.placements or answer.optimal:
                return self.put(chain, answer.placements.get(chain.name))
        return self.insert_quickly(chain, _PATHS_KEPT)
