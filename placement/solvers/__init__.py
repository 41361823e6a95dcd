"""The solvers of chain placement, and what the solvers of all three problems share."""

from placement.solvers.registry import Registry

__all__ = ["SOLVERS"]

SOLVERS = Registry(
    "chain placement",
    __name__,
    {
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
    },
    group="sfclab.solvers",
)
