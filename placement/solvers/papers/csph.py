"""`csph`: K constrained shortest paths over real links (Ikhelef 2024, Algorithm 3, CSPH-PG).

Departures: paths weigh what they add to the objective, not cost alone, and must also keep the
latency bounds and affinity rules. `k_paths` has the search.
"""

from pydantic import Field

from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.kernels.k_paths import search_layers


class CsphSettings(Settings):
    k: int = Field(default=10, ge=1, description="Paths kept for each segment and node")


def solve(task: Task) -> Answer:
    return search_layers(task, task.settings.k, virtual=False)


SOLVER = Solver(
    solve,
    "K best constrained paths, with any path for each segment",
    "Ikhelef 2024, chapter 7",
    settings=CsphSettings,
    warm_up=solve,
)
