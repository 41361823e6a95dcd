"""The solvers of the assignment problem.

`interface` has their task and answer. `auto/` is the default, a local search with bounds. `ilp` is
the integer program, and `osvnfp` the published particle swarm.
"""

from placement.solvers.registry import Registry

__all__ = ["SOLVERS"]

SOLVERS = Registry("assignment", __name__, {"auto": "auto", "ilp": "ilp", "osvnfp": "osvnfp"})
