"""The solvers of the scheduling problem.

`interface` has their task and answer, and `shop` the problem as arrays. `auto/` is the default,
`nsga3` the published genetic algorithm, and `fits` has first, next and random fit.
"""

from placement.solvers.registry import Registry

__all__ = ["SOLVERS"]

SOLVERS = Registry(
    "scheduling",
    __name__,
    {
        "auto": "auto",
        "nsga3": "nsga3",
        "first-fit": "fits:FIRST_FIT",
        "next-fit": "fits:NEXT_FIT",
        "random-fit": "fits:RANDOM_FIT",
    },
)
