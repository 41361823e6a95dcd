"""The solvers of chain placement, and what the solvers of all three problems share.

`interface` says what a solver is, and `registry` finds one by name. `auto/` and `exact/` are ours,
with `fan_in/` for several sources, and `papers/` has the published ones. They build on `kernels/`,
the model compiled with numba, and on `program/`, the model as a mixed-integer program.
`diagnosis` finds the constraint that keeps a chain out.
"""

from placement.solvers.registry import Registry

__all__ = ["SOLVERS"]

SOLVERS = Registry(
    "chain placement",
    __name__,
    {
        "auto": "auto",
        "exact": "exact",
        "milp": "papers.milp",
        "benders": "papers.benders",
        "layered": "papers.layered",
        "kmsph": "papers.kmsph",
        "csph": "papers.csph",
        "csp": "papers.csp",
        "knapsack-ga": "papers.knapsack_ga",
        "exhaustive": "papers.exhaustive",
        "bcha": "papers.bcha",
        "gaha": "papers.gaha",
        "ffd": "papers.ffd",
        "pso": "papers.pso",
        "random": "papers.random_placement",
    },
    group="sfclab.solvers",
)
