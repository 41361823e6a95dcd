"""The solvers of the assignment problem."""

from placement.solvers.registry import Registry

__all__ = ["SOLVERS"]

SOLVERS = Registry("assignment", __name__, {"auto": "auto", "ilp": "ilp", "osvnfp": "osvnfp"})
