"""Reads an assignment problem from any of its three kinds of file."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from placement.assignment.from_scenario import problem_of
from placement.assignment.matrix_file import read_matrix, with_figures
from placement.assignment.problem import AssignmentProblem
from placement.assignment.problem_file import problem_from
from placement.model.scenario import Scenario, scenario_from
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError
from topologies.reading.tables import TABLE_SUFFIXES

_Figures = float | Sequence[float] | None


def load_assignment_problem(
    source: str | PathLike[str] | Mapping[str, Any] | Scenario,
    *,
    capacity: _Figures = None,
    demand: _Figures = None,
    max_latency_ms: _Figures = None,
) -> AssignmentProblem:
    """Read and check a problem for `assign`. Raises `InputError`.

    Args:
        source: A problem's file or data, a scenario, or a CSV matrix of latencies in ms.
        capacity: Of each server, in any unit.
        demand: Of each function, in the same unit.
        max_latency_ms: Of each function.

    The last three are for a CSV matrix, and replace what it says. One figure stands for all.
    """
    given = {
        key: None if value is None else list(value) if isinstance(value, Sequence) else [value]
        for key, value in zip(
            ("capacity", "demand", "max_latency_ms"),
            (capacity, demand, max_latency_ms),
            strict=True,
        )
    }
    data: object = source
    folder = Path()
    if not isinstance(source, Mapping | Scenario):
        if Path(source).suffix.lower() in TABLE_SUFFIXES:
            return problem_from(with_figures(read_matrix(Path(source)), given))
        data, folder = read_document(Path(source)), Path(source).parent
    for key, figures in given.items():
        if figures is not None:
            raise InputError(key, "can be given only beside a CSV matrix")
    if isinstance(data, Scenario):
        return problem_of(data)
    if not isinstance(data, Mapping):
        cause = "should be a mapping with `capacity`, `demand` and `latency_ms`, or a scenario"
        raise InputError(str(source), f"{cause}; the name of a matrix must end in .csv")
    return problem_of(scenario_from(data, folder)) if "network" in data else problem_from(data)
