"""`kmsph`: K constrained shortest paths over virtual links (Ikhelef 2024, Algorithm 2).

Departures: paths weigh what they add to the objective, not cost alone, and must also keep the
latency bounds and affinity rules. The thesis has a full mesh; where two nodes have no link, their
virtual link is the shortest path. `k_paths` has the search.
"""

from pydantic import Field

from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.kernels.k_paths import search_layers


class KmsphSettings(Settings):
    k: int = Field(default=50, ge=1, description="Paths kept for each function and server")


def solve(task: Task) -> Answer:
    return search_layers(task, task.settings.k, virtual=True)


SOLVER = Solver(
    solve,
    "K best constrained paths, with one virtual link for each segment",
    "Ikhelef 2024, chapter 6",
    settings=KmsphSettings,
    warm_up=solve,
)
