"""Reads an assignment problem from plain data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from placement.assignment.problem import AssignmentProblem, Figures, require_manageable
from topologies.reading.errors import InputError, join_place
from topologies.reading.schema import (
    LARGEST_FIGURE,
    Amount,
    Name,
    Schema,
    require_unique,
    require_version,
    validate,
)

FORMAT_VERSION = 1


class _Spec(Schema):
    version: int = FORMAT_VERSION
    capacity: tuple[Amount, ...]
    demand: tuple[Amount, ...]
    max_latency_ms: tuple[Amount | None, ...] | None = None
    latency_ms: Any
    server_names: tuple[Name, ...] | None = None
    function_names: tuple[Name, ...] | None = None


def problem_from(data: Mapping[str, Any]) -> AssignmentProblem:
    require_version(data, FORMAT_VERSION)
    lists = {
        k: v.tolist() if isinstance(v, np.ndarray) and v.ndim < 2 else v for k, v in data.items()
    }
    spec = validate(_Spec, lists)
    functions, servers = len(spec.demand), len(spec.capacity)
    require_manageable(functions, servers)
    for key, count, owner in (
        ("max_latency_ms", functions, "demand"),
        ("function_names", functions, "demand"),
        ("server_names", servers, "capacity"),
    ):
        listed = getattr(spec, key)
        if listed is not None and len(listed) != count:
            raise InputError(key, f"has {len(listed)} entries, and {owner} has {count}")
    for key in ("server_names", "function_names"):
        require_unique(list(getattr(spec, key) or ()), key)
    bounds = spec.max_latency_ms or (None,) * functions
    return AssignmentProblem(
        np.array(spec.capacity, float),
        np.array(spec.demand, float),
        np.array([math.inf if bound is None else bound for bound in bounds], float),
        _matrix(spec.latency_ms, functions, servers),
        spec.server_names or tuple(map(str, range(servers))),
        spec.function_names or tuple(map(str, range(functions))),
    )


def _matrix(rows: object, functions: int, servers: int) -> Figures:
    """Checked by hand, since pydantic would take a minute over five million figures."""
    if not isinstance(rows, list | tuple | np.ndarray) or len(rows) != functions:
        raise InputError("latency_ms", f"should have a row for each of the {functions} functions")
    matrix = np.empty((functions, servers))
    for index, given in enumerate(rows):
        row = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(row, list | tuple) or len(row) != servers:
            cause = f"should have a figure for each of the {servers} servers"
            raise InputError(join_place("latency_ms", index), cause)
        plain = set(map(type, row)) <= {int, float} and min(row, default=0) >= 0
        if not (plain and max(row, default=0) <= LARGEST_FIGURE and math.isfinite(sum(row))):
            row = [_latency(value, index, column) for column, value in enumerate(row)]
        matrix[index] = row
    return matrix


class _Latency(Schema):
    value_ms: Amount


def _latency(value: object, row: int, column: int) -> float:
    if value is None or value == math.inf:
        return math.inf
    if type(value) in (int, float) and 0 <= value <= LARGEST_FIGURE:  # type: ignore[operator]
        return value  # type: ignore[return-value]
    try:
        return validate(_Latency, {"value_ms": value}).value_ms
    except InputError as error:
        raise InputError(join_place("latency_ms", row, column), error.problems[0].cause) from None
