"""Reads an assignment problem from a CSV latency matrix: a row a function, a column a server."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from placement.assignment.problem import require_manageable
from topologies.errors import InputError
from topologies.tables import Table, read_table

_COLUMNS = {
    "demand": "demand",
    "requirement": "demand",
    "maxlatency": "max_latency_ms",
    "maxlatencyms": "max_latency_ms",
}
_NAME_COLUMNS = ("", "function", "functions", "name", "vnf")
_BLANK = ("", "-")


def _key(heading: str) -> str:
    return re.sub(r"[\s_()-]", "", heading.lower())


def read_matrix(path: Path) -> dict[str, Any]:
    """The keys of a problem file, as far as the table has them."""
    table = read_table(path)
    rows = _below_any_title(table)
    first_line, first = rows[0]
    for line, row in rows:
        if len(row) < len(first) or any(row[len(first) :]):
            cause = f"has {len(row)} cells, and line {first_line} has {len(first)}"
            raise InputError(f"{table.origin}, line {line}", cause)

    def is_text(cell: str) -> bool:
        return cell not in _BLANK and table.number(cell) is None

    # An empty corner is how a data frame is saved, with numbers for names.
    counting = [row[0] for _, row in rows[1:]] == [str(n) for n in range(len(rows) - 1)]
    named = any(is_text(row[0]) for _, row in rows[1:])
    headed = any(map(is_text, first[1:])) or _key(first[0]) in (*_NAME_COLUMNS[1:], *_COLUMNS)
    headed |= not first[0] and len(rows) > 1 and (named or counting)
    headed &= _key(first[0]) != "capacity"
    named |= _key(first[0]) in _NAME_COLUMNS if headed else is_text(first[0])
    headings, rows = (first, rows[1:]) if headed else ([""] * len(first), rows)
    special: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if (key := _COLUMNS.get(_key(heading))) and special.setdefault(key, column) != column:
            raise InputError(f"{table.origin}, line {first_line}", f"has two columns for {key}")
    columns = [
        column
        for column in range(named, len(headings))
        if column not in special.values()
        and (headings[column] or any(row[column] for _, row in rows))
    ]
    capacities = [(line, row) for line, row in rows if _key(row[0]) == "capacity"]
    if len(capacities) > 1:
        raise InputError(
            f"{table.origin}, line {capacities[1][0]}", "is a second row of capacities"
        )
    rows = [(line, row) for line, row in rows if _key(row[0]) != "capacity"]
    require_manageable(len(rows), len(columns))

    data: dict[str, Any] = {"latency_ms": _latencies(table, rows, columns)}
    for line, row in capacities:
        data["capacity"] = [table.require_number(row[column], line, column) for column in columns]
    for key, column in special.items():
        optional = _BLANK if key == "max_latency_ms" else ()
        data[key] = [
            None if row[column] in optional else table.require_number(row[column], line, column)
            for line, row in rows
        ]
    if named:
        data["function_names"] = [row[0] for _, row in rows]
    if headed:
        data["server_names"] = [headings[column] for column in columns]
    return data


def _below_any_title(table: Table) -> list[tuple[int, list[str]]]:
    """A title is text alone on its row, above rows that have more."""
    for position, (_, row) in enumerate(table.rows):
        if any(row[1:]) or table.number(row[0]) is not None:
            return table.rows[position:]
    raise InputError(table.origin, "has no figures; separate them by commas, semicolons or tabs")


def _latencies(table: Table, rows: list[tuple[int, list[str]]], columns: list[int]) -> Any:
    matrix = np.empty((len(rows), len(columns)))
    known: dict[str, float] = dict.fromkeys(_BLANK, math.inf)
    for index, (line, row) in enumerate(rows):
        if len(known) > 100_000:
            known = dict.fromkeys(_BLANK, math.inf)
        for column in columns:
            if row[column] not in known:
                known[row[column]] = table.require_number(row[column], line, column)
        matrix[index] = [known[row[column]] for column in columns]
    return matrix


def with_figures(data: dict[str, Any], given: Mapping[str, list[float] | None]) -> dict[str, Any]:
    """Add what the user gave beside the table. One figure stands for all."""
    functions, servers = data["latency_ms"].shape
    for key, figures in given.items():
        count = servers if key == "capacity" else functions
        if figures is not None:
            data[key] = figures * count if len(figures) == 1 else figures
    for key, where, count in (("capacity", "a row", servers), ("demand", "a column", functions)):
        if key not in data:
            raise InputError(key, f"is not in the table; add {where} `{key}`, or give --{key}")
        if len(data[key]) != count:
            raise InputError(key, f"has {len(data[key])} figures, and the table needs {count}")
    return data
