"""Where a population lives: it scores individuals, draws feasible ones, and remembers the best."""

import math
from collections.abc import Iterator

import numpy as np

from placement.compiled import Array
from placement.solvers.interface import Answer, Task
from placement.solvers.kernels.arrays import laid_placements, new_board, new_routes
from placement.solvers.kernels.rng import new_dice
from placement.solvers.kernels.sampling import Drawing, fit_chains
from placement.solvers.kernels.scoring import SCORE, score_all, set_up

_MOST_FIRST_STARTS = 40
_MOST_STARTS = 10
# Kernels cannot read a clock, so each call gets about this many functions times nodes to draw,
_DRAWS_PER_CALL = 100_000
# or this many segments to lay.
_SEGMENTS_PER_CALL = 100_000


class Habitat:
    """An individual is a row of genes: a server for each function, then a way for each segment.

    A gene counts from 0, and is below its entry in `ranges`. Without `ways` there are none for the
    segments, which take shortest paths. Every individual holds the same chains, the `members`.
    """

    def __init__(self, task: Task, *, ways: int = 0, virtual: bool = False) -> None:
        self.task, self.rng = task, task.generator()
        self.board = board = new_board(task, virtual=virtual)
        self.routes = new_routes(board)
        set_up(board, self.routes)
        self._functions, self._segments = len(board.functions), len(board.segments)
        hosting = [index for index, node in enumerate(task.network.nodes) if node.server]
        self._nodes = np.array(hosting or [0])
        self.ranges = np.array(
            [len(self._nodes)] * self._functions + [ways] * (self._segments if ways else 0), int
        )
        self.members = np.arange(len(task.chains))
        self._drawing = Drawing(new_dice(self.rng), max(ways, 1), np.empty(len(board.servers), int))
        self.best_objective = math.inf
        self._best: Array | None = None

    def genes_for(self, hosts: Array) -> Array:
        return np.searchsorted(self._nodes, hosts)

    def score(self, population: Array) -> Array:
        """A SCORE for each row. A row that time ran out for counts as infeasible."""
        scores = np.zeros(len(population), SCORE)
        scores["violations"] = 1
        step = _SEGMENTS_PER_CALL // self._segments + 1
        for start in range(0, len(population), step):
            if start and not self.task.seconds_left:
                break
            hosts, ways = self._decode(population[start : start + step])
            rows = scores[start : start + step]
            score_all(self.board, self.routes, self.members, hosts, ways, rows)
        objectives = np.where(scores["violations"] == 0, scores["objective"], np.inf)
        if len(objectives) and objectives.min() < self.best_objective:
            self.best_objective = objectives.min()
            self._best = population[objectives.argmin()].copy()
        return scores

    def populate(self, size: int) -> Array:
        """Feasible individuals: `size` of them, or fewer if time is short, or none.

        The random start that admits most chains settles the members. A later start that cannot
        hold them all is replaced by a copy of the first.
        """
        everyone, first = self.members, None
        order, self.members = everyone, everyone[:0]
        for attempt in range(_MOST_FIRST_STARTS):
            genes, laid = self._fit(None, order)
            if laid.sum() > len(self.members):
                first, self.members = genes, order[laid]
            if laid.all() or self.task.seconds_left < 0.01 * attempt or not self.task.seconds_left:
                break
            order = np.concatenate([order[~laid], order[laid]])
            if attempt % 2:
                order = self.rng.permutation(everyone)
        if first is None:
            return np.empty((0, len(self.ranges)), int)
        population, turn = [first], self.task.share(0.5)
        while len(population) < size and turn.seconds_left:
            drawn = self.draw()
            population.append(first if drawn is None else drawn)
        return np.array(population)

    def draw(self) -> Array | None:
        for _ in range(_MOST_STARTS):
            if (genes := self.repair(None)) is not None or not self.task.seconds_left:
                return genes
        return None

    def repair(self, genes: Array | None) -> Array | None:
        repaired, laid = self._fit(genes, self.members)
        return repaired if laid.all() else None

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
        return Answer(laid_placements(self.task, self.board))

    def _decode(self, population: Array) -> tuple[Array, Array]:
        hosts = np.ascontiguousarray(self._nodes[population[:, : self._functions]])
        if len(self.ranges) == self._functions:
            return hosts, np.zeros((len(population), self._segments), int)
        return hosts, population[:, self._functions :].copy()

    def _fit(self, genes: Array | None, order: Array) -> tuple[Array, Array]:
        """The genes, and for each chain in `order` whether it was laid."""
        hosts, ways = np.zeros(self._functions, int), np.full(self._segments, -1)
        if genes is not None:
            (hosts,), (ways,) = self._decode(genes[np.newaxis])
        step = _DRAWS_PER_CALL * len(self.task.chains) // (self.board.allowed.size + 1) + 1
        for start in range(0, len(order), step):
            if start and not self.task.seconds_left:
                break
            chains = order[start : start + step]
            fit_chains(self.board, self.routes, self._drawing, chains, hosts, ways, start == 0)
        genes = np.concatenate([self.genes_for(hosts), ways.clip(0)])[: len(self.ranges)]
        return genes, self.board.chains["laid"][order] > 0
