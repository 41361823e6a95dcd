"""The registry of solvers. Each is imported when first used, since numba is slow to load."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from placement.solvers.interface import Settings, Solver
from topologies.errors import InputError, quoted, suggestion
from topologies.schema import validate

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

__all__ = ["ENTRY_POINTS", "find_solver", "solver_names", "solver_settings"]

ENTRY_POINTS = "sfclab.solvers"

# By name, the module of this package whose `SOLVER` it is.
_BUILT_IN = {
    "auto": "auto",
    "exact": "exact",
    "milp": "milp",
    "benders": "benders",
    "layered": "layered",
    "kmsph": "kmsph",
    "csph": "csph",
    "csp": "csp",
    "knapsack-ga": "knapsack_ga",
    "exhaustive": "exhaustive",
    "bcha": "bcha",
    "gaha": "gaha",
    "ffd": "ffd",
    "pso": "pso",
    "random": "random_placement",
}


def solver_names() -> list[str]:
    return [*_BUILT_IN, *sorted(_plugins())]


@cache
def find_solver(name: str) -> Solver:
    if name in _BUILT_IN:
        built_in: Solver = import_module(f"{__name__}.{_BUILT_IN[name]}").SOLVER
        return built_in
    entry = _plugins().get(name)
    if entry is None:
        advice = suggestion(name, solver_names()) or "; `sfclab solvers` lists them"
        raise InputError("solver", f"no solver {quoted(name)}{advice}")
    try:
        solver: object = entry.load()
    except Exception as error:
        cause = f"{name} cannot be loaded from {entry.value}: {type(error).__name__}: {error}"
        raise InputError("solver", cause) from error
    if not isinstance(solver, Solver):
        raise InputError("solver", f"{name} names {entry.value}, which is not an sfclab.Solver")
    return solver


def solver_settings(name: str, given: Mapping[str, Any]) -> Settings:
    """Raises `InputError` for an unknown solver, or an option that it does not take."""
    schema = find_solver(name).settings
    if given and not schema.model_fields:
        raise InputError(f"option {next(iter(given))}", f"{name} has no options")
    return validate(schema, given, "option")


def _plugins() -> dict[str, "EntryPoint"]:
    """Other packages' solvers. None can take the place of a built-in one."""
    from importlib.metadata import entry_points

    return {e.name: e for e in entry_points(group=ENTRY_POINTS) if e.name not in _BUILT_IN}
