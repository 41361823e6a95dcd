"""Rewrites a program so that HiGHS's tolerances, which are absolute, are small beside its figures.

HiGHS takes a reduced cost or a row's violation below 1e-7 for 0, and drops a coefficient below
1e-9. So a price that is a ten-millionth of the others is invisible to it, and a row whose
coefficients are that far apart can make its presolve cut off solutions. Every step here keeps each
solution that costs no more than the ceiling, and raises no cost. So a bound for the result holds
for those solutions, though a solution of the result may break a row by a little.
"""

import math
from typing import NamedTuple

import numpy as np

from placement.compiled import Array

# The ceiling on the objective becomes about this much.
_OBJECTIVE = 1e5
# A bound is lowered by this share of the ceiling: HiGHS's 1e-7 for each of a thousand columns.
_MARGIN = 1e-9
# A continuous column's range, and a row's largest coefficient, are brought to between 1 and this.
_LARGEST = 2.0**14
# A term that is at most this share of the largest in its row is taken out.
_SLIGHT = 1e-6


class Arrays(NamedTuple):
    """A program. Its columns have finite bounds from 0 up, and its entries are in order of row."""

    cost: Array
    lower: Array
    upper: Array
    integer: Array  # bool
    row_lower: Array
    row_upper: Array
    rows: Array
    columns: Array
    values: Array


class Scaled(NamedTuple):
    arrays: Arrays
    units: Array  # by column: what 1 stands for
    cost_unit: float
    margin: float
    floor: float  # the least that the columns' own bounds allow

    def bound(self, reported: float) -> float:
        """What holds for the program as it was written, given HiGHS's bound for this one."""
        return max(reported * self.cost_unit - self.margin, self.floor)


def scale(program: Arrays, ceiling: float) -> Scaled:
    cost = program.cost
    floor = float(np.minimum(cost, 0) @ program.upper)
    # The room is a little wider than it must be, so that rounding cannot cost the best solution.
    room = max(ceiling - floor, 0) + 1e-6 * (abs(ceiling) - floor)
    dear = np.flatnonzero(cost > 0)
    upper = _limited(program, program.upper, dear, room / cost[dear])
    upper = _within_rows(program, upper)

    units = np.where(program.integer, 1.0, _unit(upper))
    cost, upper = np.where(upper > 0, cost * units, 0), upper / units
    size = room if room < math.inf else float(np.abs(cost * upper).max(initial=0))
    cost_unit = 2.0 ** math.floor(math.log2(size / _OBJECTIVE)) if size > 1e-200 else 1.0
    program = program._replace(
        cost=cost / cost_unit,
        lower=program.lower / units,
        upper=upper,
        values=program.values * units[program.columns],
    )
    return Scaled(_scale_rows(program), units, cost_unit, _MARGIN * size, floor)


def _limited(program: Arrays, upper: Array, columns: Array, most: Array) -> Array:
    """`upper`, with each of `columns` at no more than `most`, or than its lower bound."""
    upper, most = upper.copy(), np.where(program.integer[columns], np.floor(most), most)
    np.minimum.at(upper, columns, most)
    return np.maximum(upper, program.lower)


def _within_rows(program: Arrays, upper: Array) -> Array:
    """Limit each column to what a row allows it alone, so that a forbidding term sets no scale."""
    rows, columns, values = program.rows, program.columns, program.values
    least = np.bincount(rows, np.minimum(values, 0) * upper[columns], len(program.row_upper))
    room = np.maximum(program.row_upper - least, 0) + 1e-6 * (np.abs(program.row_upper) - least)
    adding = values > 0
    return _limited(program, upper, columns[adding], room[rows[adding]] / values[adding])


def _scale_rows(program: Arrays) -> Arrays:
    """A row is widened by the most that the terms taken out of it could come to."""
    rows, values, count = program.rows, program.values, len(program.row_upper)
    reach, largest = values * program.upper[program.columns], np.zeros(count)
    np.maximum.at(largest, rows, np.abs(reach))
    kept = np.abs(reach) > _SLIGHT * largest[rows]
    lower = program.row_lower - np.bincount(rows, np.maximum(reach, 0) * ~kept, count)
    upper = program.row_upper - np.bincount(rows, np.minimum(reach, 0) * ~kept, count)
    units = _unit(largest)
    return program._replace(
        row_lower=lower / units,
        row_upper=upper / units,
        rows=rows[kept],
        columns=program.columns[kept],
        values=(values / units[rows])[kept],
    )


def _unit(sizes: Array) -> Array:
    """Powers of two, since dividing by one rounds nothing."""
    sizes = np.where(sizes > 1e-200, sizes, 1)
    return 2.0 ** np.round(np.log2(sizes / np.clip(sizes, 1, _LARGEST)))
