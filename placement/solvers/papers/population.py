"""What the population-based solvers share: scoring, feasible random starts, and the best so far."""

import math
from collections.abc import Iterator

import numpy as np

from placement.compiled import Array
from placement.solvers.interface import Answer, Task
from placement.solvers.kernels.arrays import new_routes, new_state, placements_of
from placement.solvers.kernels.rng import new_rng
from placement.solvers.kernels.sampling import Sampler, fit_chains
from placement.solvers.kernels.scoring import SCORE, Scorer, score_all, set_up

_MOST_FIRST_STARTS = 40
_MOST_STARTS = 10
# Kernels cannot read a clock, so each call gets about this many functions times nodes to draw,
_DRAWS_PER_CALL = 100_000
# or this many segments to route.
_SEGMENTS_PER_CALL = 100_000


class Population:
    """An individual is a row of genes: a server for each function, then a way for each segment.

    A gene counts from 0, and is below its entry in `ranges`. Without `ways` there are none for the
    segments, which take shortest paths. Every individual holds the same chains, the `members`.
    """

    def __init__(
        self, task: Task, *, ways: int = 0, virtual: bool = False, counting: bool = False
    ) -> None:
        """Without `counting`, a score only tells whether there are violations."""
        self.task, self.rng = task, task.generator()
        self.state = state = new_state(task, virtual=virtual)
        self.routes = new_routes(state)
        set_up(state, self.routes)
        self._functions, self._segments = len(state.functions), len(state.segments)
        hosting = [index for index, node in enumerate(task.network.nodes) if node.server]
        self._nodes = np.array(hosting or [0])
        self.ranges = np.array(
            [len(self._nodes)] * self._functions + [ways] * (self._segments if ways else 0), int
        )
        self.members = np.arange(len(task.chains))
        self._sampler = Sampler(new_rng(self.rng), max(ways, 1), np.empty(len(state.servers), int))
        scratch = np.empty(self._functions, int), np.zeros(self._segments, int)
        self._scorer = Scorer(self._nodes, counting, *scratch, np.empty(len(state.servers)))
        self.best_objective = math.inf
        self._best: Array | None = None

    def genes_for(self, hosts: Array) -> Array:
        return np.searchsorted(self._nodes, hosts)

    def score(self, individuals: Array) -> Array:
        """A SCORE for each row. A row that time ran out for counts as infeasible."""
        scores = np.zeros(len(individuals), SCORE)
        individuals = np.ascontiguousarray(individuals, np.int64)
        step = _SEGMENTS_PER_CALL // self._segments + 1
        for start in range(0, len(individuals), step):
            if start and not self.task.seconds_left:
                scores["violations"][start:] = 1
                break
            genes, rows = individuals[start : start + step], scores[start : start + step]
            best = score_all(self.state, self.routes, self._scorer, self.members, genes, rows)
            if best >= 0 and (objective := rows["objective"][best]) < self.best_objective:
                self.best_objective, self._best = objective, genes[best].copy()
        return scores

    def populate(self, size: int) -> Array:
        """Feasible individuals: `size` of them, or fewer if time is short, or none.

        The random start that admits most chains settles the members. A later start that cannot
        hold them all is replaced by a copy of the first.
        """
        everyone, first = self.members, None
        order, self.members = everyone, everyone[:0]
        for attempt in range(_MOST_FIRST_STARTS):
            genes, placed = self._fit(None, order)
            if placed.sum() > len(self.members):
                first, self.members = genes, order[placed]
            if placed.all() or self.task.seconds_left <= 0.01 * attempt:
                break
            order = np.concatenate([order[~placed], order[placed]])
            if attempt % 2:
                order = self.rng.permutation(everyone)
        if first is None:
            return np.empty((0, len(self.ranges)), int)
        individuals, turn = [first], self.task.share(0.5)
        while len(individuals) < size and turn.seconds_left:
            drawn = self.draw()
            individuals.append(first if drawn is None else drawn)
        return np.array(individuals)

    def draw(self) -> Array | None:
        for _ in range(_MOST_STARTS):
            if (genes := self.repair(None)) is not None or not self.task.seconds_left:
                return genes
        return None

    def repair(self, genes: Array | None) -> Array | None:
        repaired, placed = self._fit(genes, self.members)
        return repaired if placed.all() else None

    def rounds(self, patience: int) -> Iterator[int]:
        """The task's, until so many in a row have found nothing better."""
        best, gained = math.inf, 0
        for number in self.task.rounds():
            if self.best_objective < best:
                best, gained = self.best_objective, number
            elif number - gained >= patience:
                return
            yield number

    def answer(self) -> Answer:
        """The best feasible individual that was ever scored."""
        if self._best is None:
            return Answer()
        self.score(self._best[np.newaxis])
        return Answer(placements_of(self.task, self.state))

    def _fit(self, genes: Array | None, order: Array) -> tuple[Array, Array]:
        """The genes, and for each chain in `order` whether it was placed."""
        hosts, ways = np.zeros(self._functions, int), np.full(self._segments, -1)
        if genes is not None:
            hosts, ways = self._nodes[genes[: self._functions]], np.zeros(self._segments, int)
            ways[: len(genes) - self._functions] = genes[self._functions :]
        step = _DRAWS_PER_CALL * len(self.task.chains) // (self.state.allowed.size + 1) + 1
        for start in range(0, len(order), step):
            if start and not self.task.seconds_left:
                break
            chains = order[start : start + step]
            fit_chains(self.state, self.routes, self._sampler, chains, hosts, ways, start == 0)
        genes = np.concatenate([self.genes_for(hosts), ways.clip(0)])[: len(self.ranges)]
        return genes, self.state.chains["placed"][order] > 0


def joined(scores: Array, more: Array) -> Array:
    """As bytes, since numpy is slow to find a common type for records."""
    return np.frombuffer(bytearray(scores.tobytes() + more.tobytes()), SCORE)
