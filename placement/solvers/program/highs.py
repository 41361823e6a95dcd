"""A mixed-integer program in HiGHS, written in whole arrays of columns and rows at a time."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike

from placement.budget import LEFT_RUNNING
from placement.compiled import Array
from placement.solvers.program.scaling import Arrays, scale

# HiGHS stops when its bound is within this share of its answer.
_GAP = 1e-9
_OVERTIME_S = 0.5
_SOLVED = (
    highspy.HighsModelStatus.kOptimal,
    highspy.HighsModelStatus.kInfeasible,
    highspy.HighsModelStatus.kInterrupt,
)


@dataclass(frozen=True)
class Outcome:
    values: Array | None  # by column, if a solution was found
    bound: float  # on the solutions up to the ceiling; infinite if there are none
    finished: bool


class Program:
    """Minimises. Columns and rows are known by their numbers, and can be added between solves."""

    def __init__(self, seed: int) -> None:
        self._seed = seed % 2**31
        self.cost, self.lower, self.upper = np.empty(0), np.empty(0), np.empty(0)
        self._integer = np.empty(0, np.bool_)
        self._row_bounds: list[Array] = []
        self._row_count = 0
        self._entries: list[list[Array]] = []

    def columns(self, cost: ArrayLike, upper: ArrayLike = 1, *, integer: bool = True) -> Array:
        """One for each cost, in its shape. `upper` is finite. An infinite cost fixes it at 0."""
        costs, uppers = np.broadcast_arrays(np.asarray(cost, float), upper)
        usable = np.isfinite(costs)
        numbers = len(self.cost) + np.arange(costs.size).reshape(costs.shape)
        self.cost = np.append(self.cost, np.where(usable, costs, 0))
        self.lower = np.append(self.lower, np.zeros(costs.size))
        self.upper = np.append(self.upper, np.where(usable, uppers, 0))
        self._integer = np.append(self._integer, np.full(costs.size, integer))
        return numbers

    def rows(self, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> Array:
        bounds = np.array(np.broadcast_arrays(lower, upper), float)
        numbers = self._row_count + np.arange(bounds[0].size).reshape(bounds.shape[1:])
        self._row_count += numbers.size
        self._row_bounds.append(bounds.reshape(2, -1))
        return numbers

    def put(self, rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1) -> None:
        """Add coefficients. The three are broadcast together."""
        self._entries.append([each.ravel() for each in np.broadcast_arrays(rows, columns, values)])

    def solve(
        self,
        seconds: float,
        *,
        ceiling: float = math.inf,
        cost: Array | None = None,
        upper: Array | None = None,
        start: tuple[Array, Array] | None = None,
        nodes: int | None = None,
        relaxed: bool = False,
        gap: float = 0.0,
    ) -> Outcome:
        """`cost` and `upper` stand in for the columns' own. `start` is binaries and their values.

        Solutions that cost more than `ceiling` may be passed over. The bound is lowered by a
        billionth of the ceiling, or else of the largest cost, so a tight one needs a tight ceiling.
        It counts as finished once its bound is within the share `gap` of a solution or the ceiling.
        """
        if seconds <= 0:
            return Outcome(None, -math.inf, False)
        deadline = time.monotonic() + seconds
        program = self._arrays(
            self.cost if cost is None else cost, self.upper if upper is None else upper
        )
        scaled = scale(program, ceiling)
        highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        options = {
            "output_flag": False,
            "threads": 1,
            "random_seed": self._seed,
            "mip_rel_gap": _GAP,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": 1e-7,
            "mip_max_nodes": nodes or highspy.kHighsIInf,
        }
        for name, value in options.items():
            highs.setOptionValue(name, value)
        _pass(highs, scaled.arrays, relaxed)
        if start is not None:
            highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1].astype(float))
        seconds = max(deadline - time.monotonic(), 1e-3)
        highs.setOptionValue("time_limit", seconds)

        def close_enough(bound: float, best: float) -> bool:
            # Unlike HiGHS's own option, this prunes nothing, so the bound holds as it is.
            value = min(scaled.bound(best), ceiling)
            return gap > 0 and scaled.bound(bound) >= value * (1 - 0.999 * gap)

        if unfinished := _run(highs, seconds, scaled.units, close_enough):
            return unfinished

        status, info = highs.getModelStatus(), highs.getInfo()
        if status == highspy.HighsModelStatus.kInfeasible:
            return Outcome(None, math.inf, True)
        found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        values = np.array(highs.getSolution().col_value) * scaled.units if found else None
        stopped = (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kSolutionLimit)
        bound = -math.inf
        if status in (*_SOLVED, *stopped) and not relaxed and math.isfinite(info.mip_dual_bound):
            bound = scaled.bound(info.mip_dual_bound - _GAP * abs(info.mip_dual_bound))
        return Outcome(values, bound, status in _SOLVED)

    def _arrays(self, cost: Array, upper: Array) -> Arrays:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        kept = (values != 0) & (upper[columns.astype(int)] > 0)
        places = rows[kept].astype(int) * len(cost) + columns[kept].astype(int)
        places, position = np.unique(places, return_inverse=True)
        rows, columns = np.divmod(places, len(cost))
        sums = np.bincount(position, values[kept], len(places)).astype(float)
        row_lower, row_upper = np.concatenate(self._row_bounds, axis=1)
        return Arrays(
            cost, self.lower, upper, self._integer, row_lower, row_upper, rows, columns, sums
        )


def _pass(highs: Any, program: Arrays, relaxed: bool) -> None:
    row_count = len(program.row_lower)
    highs.passModel(
        *(len(program.cost), row_count, len(program.values)),
        *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(program.cost, program.lower, program.upper, program.row_lower, program.row_upper),
        np.searchsorted(program.rows, np.arange(row_count)).astype(np.int32),
        program.columns.astype(np.int32),
        program.values,
        (program.integer & (not relaxed)).astype(np.int32),
    )


def _run(
    highs: Any, seconds: float, units: Array, close_enough: Callable[[float, float], bool]
) -> Outcome | None:
    """Returns what HiGHS had found, if it has to be left running.

    It has a thread of its own, since some of its steps pass the time limit by many seconds, and
    since Python would see no Ctrl-C. One that is left ends when it next looks up. It is no daemon,
    because the process would abort if it called back while Python was shutting down.
    """
    so_far, left = [Outcome(None, -math.inf, False)], threading.Event()

    def note(event: Any) -> None:
        so_far[0] = Outcome(np.array(event.data_out.mip_solution) * units, -math.inf, False)

    def interrupt(event: Any) -> None:
        bounds = event.data_out.mip_dual_bound, event.data_out.mip_primal_bound
        event.data_in.user_interrupt = left.is_set() or close_enough(*bounds)

    highs.cbMipImprovingSolution.subscribe(note)
    highs.cbMipInterrupt.subscribe(interrupt)
    runner = threading.Thread(target=highs.run, name=LEFT_RUNNING, daemon=False)
    runner.start()
    try:
        runner.join(min(seconds + _OVERTIME_S, threading.TIMEOUT_MAX))
        late = runner.is_alive()
    finally:
        left.set()
    return so_far[0] if late else None
