"""`auto`: improves each criterion in turn until it meets a proven bound, or its time is up.

`packer` and `moves` repack functions, `siting` chooses servers, and `bounds` says when to stop. A
small problem that is still open then goes to `ilp`.
"""

import math
from dataclasses import replace
from itertools import takewhile

import numpy as np

from placement.assignment.solvers import ilp
from placement.assignment.solvers.auto import bounds
from placement.assignment.solvers.auto.packer import Packer, greedy
from placement.assignment.solvers.auto.siting import Siting
from placement.assignment.solvers.interface import AssignmentAnswer, AssignmentTask, Hosts, meets
from placement.compiled import Array
from placement.solvers.interface import Solver

__all__ = ["SOLVER"]

# The integer program gets problems of at most this many useful pairs.
_SMALL = 3000
_ROUNDS_IF_SMALL = 12
_NODES_PER_ROUND = 1000
_MOVES = 100  # for each function, in a first round
_LEAST_MOVES = 20_000
_EXCHANGES_PER_ROUND = 10
# A criterion that is not the last gives up after so many rounds without a gain.
_PATIENCE = 8


class _Search:
    def __init__(self, task: AssignmentTask) -> None:
        self._task, self._problem, self._rng = task, task.problem, task.generator()
        # Assigning nothing is best in latency and in servers. So what comes before `assigned`
        # only says which pairs may be used.
        self._costs, before = task.problem.costs, task.order[: task.order.index("assigned")]
        if before:
            usable = (self._costs == 0) & ("servers" not in before)
            self._costs = np.where(usable, 0.0, np.inf)
        self.bounds: dict[str, float] = dict.fromkeys(before, 0)
        self._everywhere = np.ones(len(task.problem.capacity), np.bool_)
        self._moves = max(_MOVES * len(self._costs), _LEAST_MOVES)
        self.best = np.full(len(self._costs), -1)

    def run(self) -> AssignmentAnswer:
        task = self._task
        if not np.isfinite(self._costs).any():
            return AssignmentAnswer(self.best, task.values(self.best))
        steps = {"assigned": self._assign, "latency": self._quicken, "servers": self._consolidate}
        names = [name for name in task.order if name not in self.bounds]
        for name, share in zip(names, (0.4, 0.7, 1)[-len(names) :], strict=True):
            steps[name](task.share(share * (0.5 if self._is_small() else 1)))
        proven = self._proven()
        if len(proven) < 3 and self._is_small():
            pairs = np.isfinite(self._useful_costs())
            nodes = task.iterations and task.iterations * _NODES_PER_ROUND
            answer = ilp.optimise(replace(task, iterations=nodes), pairs, self.best, proven)
            self.best = answer.hosts
            for name, bound in answer.bounds.items():
                self.bounds[name] = (min if name == "assigned" else max)(self.bounds[name], bound)
        return AssignmentAnswer(self.best, self.bounds)

    def _value(self, name: str) -> float:
        return self._task.values(self.best)[name]

    def _met(self, name: str) -> bool:
        return meets(self._value(name), self.bounds[name])

    def _proven(self) -> tuple[str, ...]:
        """The first criteria, as far as each meets its bound."""
        return tuple(takewhile(self._met, self._task.order))

    def _is_small(self) -> bool:
        return bool(np.isfinite(self._useful_costs()).sum() <= _SMALL)

    def _offer(self, hosts: Hosts | None) -> bool:
        if hosts is None or not self._task.better(hosts, self.best):
            return False
        self.best = hosts
        return True

    def _useful_costs(self) -> Array:
        """Without the pairs that would make the latency worse than it is, if that counts first."""
        order, count = self._task.order, int(self._value("assigned"))
        settled = "assigned" in self.bounds and self._met("assigned")
        if order.index("servers") < order.index("latency") or not settled:
            return self._costs
        least, latency_ms = self._costs.min(axis=1), self._value("latency")
        slack_ms = latency_ms * (1 + 1e-12) - bounds.least_latency_alone(self._costs, count)
        replaced = np.minimum(least, np.sort(least)[max(count, 1) - 1])
        return np.where(self._costs <= (replaced + slack_ms)[:, np.newaxis], self._costs, np.inf)

    def _assign(self, turn: AssignmentTask) -> None:
        demand, costs = self._problem.demand, self._costs
        most = self.bounds["assigned"] = bounds.most_assigned(self._problem, costs)
        anywhere = np.where(np.isfinite(costs), 0.0, np.inf)
        by_size = np.argsort(demand, kind="stable")
        by_size = by_size[np.isfinite(costs.min(axis=1)[by_size])]
        for order in (np.concatenate([by_size[:most][::-1], by_size[most:]]), by_size):
            self._offer(greedy(turn, costs, order))
            self._offer(greedy(turn, anywhere, order))
        if self._met("assigned"):
            return
        count = int(self._value("assigned"))
        priced = bounds.most_assigned_by_prices(turn.share(0.25), self._problem, costs, count)
        most = self.bounds["assigned"] = min(most, priced)

        packer, stride, failures = Packer(turn, anywhere, self._rng), most - count, 0
        for _ in turn.rounds():
            waiting = by_size[self.best[by_size] < 0][: most - int(self._value("assigned"))]
            if not len(waiting) or failures >= _PATIENCE:
                break
            hosts = self.best.copy()
            hosts[waiting[:stride]] = costs[waiting[:stride]].argmin(axis=1)
            moves = self._moves * 2 ** min(failures, 4)
            if self._offer(packer.pack(turn, hosts, self._everywhere, moves, 1, math.inf)):
                failures = 0
            else:
                stride, failures = (stride + 1) // 2, failures + (stride == 1)

    def _quicken(self, turn: AssignmentTask) -> None:
        costs, count = self._costs, int(self._value("assigned"))
        self.bounds["latency"] = bounds.least_latency_alone(costs, count)
        if self._met("latency"):
            return
        packer, patient = Packer(turn, costs, self._rng), turn.order[-1] == "latency"
        stalled, speed = 0, math.inf
        for number in turn.rounds():
            is_open = self._like_the_best() if "servers" in self.bounds else self._everywhere
            moves = self._moves * 2 ** min(number, 8)
            if turn.iterations is None:
                moves = int(min(moves, 0.7 * speed * turn.seconds_left))
            heat, left_s = self._rng.uniform(0.15, 0.5), turn.seconds_left
            goal = self.bounds["latency"] * (1 + 1e-12)
            packed = packer.pack(turn, self.best, is_open, moves, heat, goal)
            speed = moves / max(left_s - turn.seconds_left, 1e-6)
            gained = self._offer(packed)
            if packed is None:
                gained = self._offer(packer.polish(turn, self.best, moves))
            if number == 1 and not self._met("latency"):
                found = self._value("latency")
                priced = bounds.least_latency(turn.share(0.25), self._problem, costs, count, found)
                self.bounds["latency"] = max(self.bounds["latency"], priced)
            stalled = 0 if gained else stalled + 1
            if self._met("latency") or (stalled >= _PATIENCE and not patient):
                break
            if stalled >= 3 and self._is_small():
                break

    def _like_the_best(self) -> Array:
        """As many servers as are in use, with one exchanged if that looks likely to be quicker."""
        capacity, placed = self._problem.capacity, np.flatnonzero(self.best >= 0)
        is_open = np.isin(np.arange(len(capacity)), self.best)
        used, costs = np.flatnonzero(is_open), self._costs[placed]
        if len(used) < len(capacity) and self._rng.random() < 0.7:
            old = self._rng.choice(used)
            spare = capacity[used].sum() - self._problem.demand[placed].sum()
            now = costs[np.arange(len(placed)), self.best[placed], np.newaxis]
            gains = np.maximum(now - costs, 0).sum(axis=0)
            gains *= self._rng.uniform(0.7, 1, len(capacity))
            gains[is_open | (capacity < capacity[old] - spare)] = 0
            if gains.any():
                is_open[old], is_open[gains.argmax()] = False, True
        return is_open

    def _consolidate(self, turn: AssignmentTask) -> None:
        costs, count, goal = self._useful_costs(), int(self._value("assigned")), math.inf
        fewest = self.bounds["servers"] = bounds.fewest_servers(self._problem, costs, count)
        if self._met("servers"):
            return
        if "latency" in self.bounds:
            goal = self._value("latency") * (1 + 1e-13)
        else:
            costs = np.where(np.isfinite(costs), 0.0, np.inf)
        packer, siting = Packer(turn, costs, self._rng), Siting(self._problem, costs, self._rng)
        demand = np.sort(self._problem.demand)[:count].sum()
        for _ in turn.rounds(_ROUNDS_IF_SMALL if self._is_small() else None):
            exchanges = 0
            while exchanges < _EXCHANGES_PER_ROUND and turn.seconds_left:
                if not siting.is_open.any() or siting.is_open.sum() >= self._value("servers"):
                    if self._value("servers") <= fewest:
                        return
                    siting.start_from(self.best)
                    siting.close_one()
                troubled = siting.stranded()
                if not troubled.any() and self._problem.capacity[siting.is_open].sum() >= demand:
                    packed = packer.pack(turn, self.best, siting.is_open, self._moves, 0.15, goal)
                    if self._offer(packed):
                        siting.start_from(self.best)
                        continue
                    troubled = packer.overflowing()
                siting.exchange(troubled)
                exchanges += 1


def solve(task: AssignmentTask) -> AssignmentAnswer:
    return _Search(task).run()


SOLVER = Solver(
    solve,
    "The default: local search, with a proven bound on each criterion",
    "sfclab",
    iteration="rounds for each criterion",
    warm_up=solve,
)
