"""The solvers of the scheduling problem."""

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
