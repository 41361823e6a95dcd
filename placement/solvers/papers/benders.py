"""`benders`: combinatorial Benders decomposition for one chain (Ikhelef 2024, Algorithm 1).

The master problem knows no capacities. Each capacity that its answer breaks gives a cut: not all of
a smallest set of the functions or crossings that break it may stay.

Departures: the cut says "at least 1", where 3.13 has 0, and each broken capacity gives its own. The
thesis has no queues; here the master sees each as if it had one user, and further cuts tell it what
a set of users costs together. An answer that breaks a latency bound is cut off whole.

HiGHS takes neither lazy cuts nor a branching rule, so the master is solved afresh each round. The
heuristic of section 3.3.4 runs as a dive before each: while the relaxation overloads something, the
variables there that do not fit are set to 0. (The thesis sets them all to 0, and has CPLEX explore
the other branch.) The overloads give cuts early, and the end of the dive a first answer.
"""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from placement.compiled import Array
from placement.model.chain import Placement
from placement.model.occupancy import TOLERANCE
from placement.solvers.exact import refuse_shared_instances
from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.kernels.terms import STORES
from placement.solvers.papers.milp import PRECISION
from placement.solvers.program.formulation import Formulation, ThesisSettings
from placement.solvers.program.highs import Outcome
from placement.solvers.program.proof import Proof


class BendersSettings(ThesisSettings):
    branching: bool = Field(default=True, description="Use the heuristic of section 3.3.4")


class _Decomposition:
    def __init__(self, task: Task) -> None:
        self.task, self.master = task, Formulation(task, task.settings)
        self.program = self.master.program
        self.program.lower[self.master.admitted] = 1
        # By queue: what its users cost each other, and the chains that were admitted before.
        self._crowding = self.program.columns(
            np.ones(len(self.master.state.queues)), 0, integer=False
        )
        self.best: dict[str, Placement] = {}
        self.proof = Proof()

    def examine(self, values: Array) -> None:
        """The subproblem: cut off an answer of the master, and keep it if it is the best."""
        found = self.master.placements(values)
        chosen = np.zeros(len(values))
        chosen[self.master.columns_of(found)] = 1
        if len(self._cut_overloads(chosen)):
            return
        self.master.exclude(found)
        value = self.task.added_objective(found)
        if value < self.proof.least:
            self.best = found
        self.proof.add_solution(value)
        if self.task.objective.counts_latency:
            for queue, users in self._users(chosen):
                self._price_crowding(queue, users)

    def solve(self, upper: Array | None = None, *, relaxed: bool = False) -> Outcome:
        seconds, least = self.task.seconds_left, self.proof.least
        return self.program.solve(seconds, ceiling=least, upper=upper, relaxed=relaxed)

    def dive(self) -> None:
        upper = self.program.upper.copy()
        while True:
            values = self.solve(upper, relaxed=True).values
            if values is None:
                return
            misfits = self._cut_overloads(values)
            if not len(misfits):
                break
            upper[misfits] = 0
        # What is left of the hosts fits however it is rounded.
        upper[self.master.hosts] *= values[self.master.hosts] > 1e-6
        values = self.solve(upper).values
        if values is not None:
            self.examine(values)

    def _users(self, values: Array) -> Iterator[tuple[int, Array]]:
        uses = self.master.uses[values[self.master.uses["column"]] > 1e-6]
        for queue in np.unique(uses["queue"]).tolist():
            yield queue, uses[uses["queue"] == queue]

    def _cut_overloads(self, values: Array) -> Array:
        """Returns the columns that do not fit, when those of the largest value come first."""
        state, misfits = self.master.state, []
        for queue, users in self._users(values):
            users = users[np.argsort(-values[users["column"]], kind="stable")]
            # Where a delay must be finite, a full queue is too much.
            finite = self.master.needs_room(users).all()
            limits = {"load": state.queues["spare"][queue] - 2 * TOLERANCE * finite}
            if queue < len(state.servers):
                limits |= {store: state.servers[f"free_{store}"][queue] for store in STORES}
            for store, limit in limits.items():
                over = np.cumsum(users[store]) > limit + TOLERANCE
                if over.any():
                    misfits += users["column"][over].tolist()
                    largest = users[np.argsort(-users[store], kind="stable")]
                    count = np.argmax(np.cumsum(largest[store]) > limit + TOLERANCE) + 1
                    self.program.put(self.program.rows(upper=count - 1), largest["column"][:count])
        return np.array(misfits, int)

    def _price_crowding(self, queue: int, users: Array) -> None:
        spare, others = self.master.state.queues[["spare", "others"]][queue]
        left = spare - users["load"].sum()
        if left <= TOLERANCE:
            return
        paid_ms = (users["numerator"] * users["inflation"]).sum() / spare + others / spare
        extra_ms = (users["numerator"].sum() + others) / left - paid_ms
        extra = self.task.objective.latency_weight * extra_ms
        if extra > PRECISION * 1e-3 * self.proof.least or not self.best:
            column = self._crowding[queue]
            self.program.upper[column] = max(self.program.upper[column], extra)
            row = self.program.rows(lower=extra * (1 - len(users)))
            self.program.put(row, column)
            self.program.put(row, users["column"], -extra)


def solve(task: Task) -> Answer:
    refuse_shared_instances("benders", task)
    state = _Decomposition(task)
    for _ in task.rounds():
        if task.settings.branching:
            state.dive()
        outcome = state.solve()
        state.proof.add_bound(outcome.bound)
        if outcome.values is not None:
            state.examine(outcome.values)
        if state.proof.is_over(max(PRECISION, task.gap)) or not outcome.finished:
            break
    if task.settings.restricted:
        return Answer(state.best)
    return Answer(state.best, state.proof.lower_bound, state.proof.is_complete(PRECISION))


SOLVER = Solver(
    solve,
    "Combinatorial Benders decomposition for one chain, on HiGHS",
    "Ikhelef 2024, section 3.3",
    settings=BendersSettings,
    iteration="master problems",
    warm_up=solve,
)
