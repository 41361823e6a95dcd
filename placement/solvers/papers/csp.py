"""`csp`: the constrained shortest path that keeps one path a node (Ikhelef 2024, section 5.5.1).

The thesis runs Bellman-Ford, one round for each function. The rounds form an acyclic graph, so that
gives the same paths as `kmsph` with K = 1, whose search and departures this shares.
"""

from placement.solvers.interface import Answer, Solver, Task
from placement.solvers.kernels.k_paths import search_layers


def solve(task: Task) -> Answer:
    return search_layers(task, 1, virtual=True)


SOLVER = Solver(
    solve,
    "One constrained path for each function and server",
    "Ikhelef 2024, chapter 5",
    warm_up=solve,
)
