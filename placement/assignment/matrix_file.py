"""Reads an assignment problem from a CSV latency matrix: a row a function, a column a server."""

import math
import re
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from placement.assignment.problem import require_manageable
from topologies.reading.errors import InputError, quoted
from topologies.reading.headings import Heading, Role, Vocabulary
from topologies.reading.tables import Table, read_table
from topologies.reading.units import PLAIN, TIME, AmbiguousError, Kind, has_unit, read_quantity

_NAMES = "function_names"
_HEADINGS = Vocabulary(
    {
        _NAMES: Role("function functions name vnf"),
        "demand": Role("demand requirement", PLAIN),
        "max_latency_ms": Role("maxlatency", TIME),
    }
)
# In lower case only, since a server may be in the US.
_UNIT = re.compile(r"\s*[(\[]([nu\xb5\u03bcm]?s)[)\]]$")
_SIMPLE = re.compile(r"[0-9]+(\.[0-9]+)?")
_BLANK = ("", "-")

_Rows = list[tuple[int, list[str]]]


def _key(heading: str) -> str:
    return re.sub(r"[\s_()-]", "", _UNIT.sub("", heading).lower())


def _role(table: Table, heading: str) -> Heading | None:
    try:
        return _HEADINGS.read(heading)
    except ValueError as error:
        raise InputError(table.origin, str(error)) from None


def _unit(headings: list[str] | None, column: int) -> str:
    found = _UNIT.search(headings[column]) if headings else None
    return found[1] if found else ""


def _number(table: Table, cell: str, kind: Kind = TIME, unit: str = "") -> float | None:
    """None if it is not one. Where nothing says otherwise, one mark is a decimal one."""
    if cell.lower() in ("inf", "+inf", "infinity"):
        return math.inf
    if not unit and _SIMPLE.fullmatch(cell) and ("." not in cell or table.delimiter == ","):
        return float(cell)  # a large matrix has millions
    try:
        try:
            return table.quantity(cell, kind, unit)
        except AmbiguousError:
            if table.delimiter == ",":
                raise
            return read_quantity(cell.replace(",", "."), kind, unit=unit, decimal=".")
    except ValueError:
        return None


def _require_number(
    table: Table, cell: str, line: int, column: int, kind: Kind = PLAIN, unit: str = ""
) -> float:
    value = _number(table, cell, kind, unit)
    if value is None or value < 0:
        place = f"{table.origin}, line {line}, column {column + 1}"
        raise InputError(place, f"should be a number of 0 or more, not {quoted(cell)}")
    return value


def _is_text(table: Table, cell: str) -> bool:
    return cell not in _BLANK and _number(table, cell) is None


def read_matrix(path: Path) -> dict[str, Any]:
    """The keys of a problem file, as far as the table has them."""
    table = read_table(path)
    headings, rows = _split_headings(table, _below_any_title(table))
    roles = _roles(table, headings, rows)
    width = len(headings or rows[0][1])

    def holds_latencies(column: int) -> bool:
        """Not if it is all notes, or empty with no heading."""
        cells = (row[column] for _, row in rows if row[column] not in _BLANK)
        if (first := next(cells, None)) is None:
            return bool(headings and headings[column])
        return not all(_is_text(table, cell) for cell in chain([first], cells))

    columns = [c for c in range(width) if c not in roles.values() and holds_latencies(c)]
    data: dict[str, Any] = {"server_names": [headings[c] for c in columns]} if headings else {}
    functions = []
    for line, row in rows:
        label = _key(row[roles[_NAMES]]) if _NAMES in roles else ""
        place = f"{table.origin}, line {line}"
        if label in ("total", "sum"):
            raise InputError(place, "looks like a total, and would be a function; remove it")
        if label != "capacity":
            functions.append((line, row))
        elif "capacity" in data:
            raise InputError(place, "is a second row of capacities")
        else:
            data["capacity"] = [_require_number(table, row[c], line, c) for c in columns]
    require_manageable(len(functions), len(columns))

    data["latency_ms"] = _latencies(table, functions, {c: _unit(headings, c) for c in columns})
    for key, column in roles.items():
        role = _role(table, headings[column]) if headings else None
        unit = role.unit if role else ""
        data[key] = [
            _attribute(table, key, row[column], line, column, unit) for line, row in functions
        ]
    return data


def _attribute(
    table: Table, key: str, cell: str, line: int, column: int, unit: str
) -> str | float | None:
    if key == "max_latency_ms" and (cell in _BLANK or _number(table, cell) == math.inf):
        return None
    if not cell:
        what = "name" if key == _NAMES else key
        cause = f"has no {what}; only a row that is named `capacity` needs none"
        raise InputError(f"{table.origin}, line {line}, column {column + 1}", cause)
    if key == "max_latency_ms":
        return _require_number(table, cell, line, column, TIME, unit)
    return cell if key == _NAMES else _require_number(table, cell, line, column)


def _split_headings(table: Table, rows: _Rows) -> tuple[list[str] | None, _Rows]:
    (first_line, first), *rest = rows
    for line, row in rest:
        if len(row) < len(first) or any(row[len(first) :]):
            cause = f"has {len(row)} cells, and line {first_line} has {len(first)}"
            raise InputError(f"{table.origin}, line {line}", cause)
    # A data frame is saved with an empty corner, and perhaps with numbers for names.
    labels = [row[0] for _, row in rest]
    labelled = any(_is_text(table, x) for x in labels) or labels == [*map(str, range(len(labels)))]
    headed = any(_is_text(table, cell) for cell in first[1:]) or bool(_role(table, first[0]))
    headed |= bool(rest) and not first[0] and labelled
    return (first, rest) if headed and _key(first[0]) != "capacity" else (None, rows)


def _roles(table: Table, headings: list[str] | None, rows: _Rows) -> dict[str, int]:
    """The columns that are not servers, by their key in a problem file."""
    roles: dict[str, int] = {}
    for column, heading in enumerate(headings or ()):
        if (role := _role(table, heading)) and roles.setdefault(role.key, column) != column:
            raise InputError(table.origin, f"has two columns for {role.key}")
    cornered = headings is not None and not headings[0] and any(row[0] for _, row in rows)
    # One slip among figures must not turn a server into the names.
    worded = 2 * sum(_is_text(table, row[0]) for _, row in rows) > len(rows)
    if 0 not in roles.values() and (
        cornered or worded or any(_key(r[0]) == "capacity" for _, r in rows)
    ):
        roles.setdefault(_NAMES, 0)
    return roles


def _below_any_title(table: Table) -> _Rows:
    """A title is text alone on its row, above rows that have more."""
    for position, (_, row) in enumerate(table.rows):
        if any(row[1:]) or _number(table, row[0]) is not None:
            return table.rows[position:]
    raise InputError(table.origin, "has no figures; separate them by commas, semicolons or tabs")


def _latencies(table: Table, rows: _Rows, units: dict[int, str]) -> Any:
    """`units` has each column of latencies, with the unit that its heading states."""
    matrix = np.empty((len(rows), len(units)))
    factors = [float(TIME.factor(unit or "ms") or 1) for unit in units.values()]
    known: dict[str, float] = dict.fromkeys(_BLANK, math.inf)
    for index, (line, row) in enumerate(rows):
        if len(known) > 100_000:
            known = dict.fromkeys(_BLANK, math.inf)
        for column in units:
            if row[column] not in known:
                known[row[column]] = _require_number(table, row[column], line, column, TIME)
        matrix[index] = [known[row[column]] for column in units]
    for position, (column, factor) in enumerate(zip(units, factors, strict=True)):
        if factor != 1:
            matrix[[not has_unit(row[column]) for _, row in rows], position] *= factor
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
