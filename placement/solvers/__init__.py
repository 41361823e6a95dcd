"""The registry of solvers. Each is imported when first used, since numba is slow to load."""

from importlib import import_module

from placement.solvers.interface import ChainSolver
from topologies.errors import InputError, quoted, suggestion

__all__ = ["SOLVERS", "find_solver", "require_solver"]

SOLVERS = {
    "auto": "placement.solvers.exact",
    "exact": "placement.solvers.exact",
}


def require_solver(name: str) -> None:
    if name not in SOLVERS:
        raise InputError("solver", f"no solver {quoted(name)}{suggestion(name, SOLVERS)}")


def find_solver(name: str) -> ChainSolver:
    require_solver(name)
    solve: ChainSolver = import_module(SOLVERS[name]).solve
    return solve
