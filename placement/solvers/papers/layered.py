"""`layered`: the shortest path through the layered graph (Ikhelef 2024, chapter 4 and 7.2).

It is optimal for cost on a network with capacity to spare. It does not see the chain's own load, so
elsewhere its answer may not fit, and the chain is then refused.

Departures: arcs weigh what they add to the objective, not cost alone. A server or link that cannot
take even one function or segment is left out, and so is a path that breaks the latency bound.
"""

from pydantic import Field

from placement.solvers.interface import Answer, Settings, Solver, Task
from placement.solvers.kernels.k_paths import search_layers


class LayeredSettings(Settings):
    virtual_links: bool = Field(
        default=False, description="Chapter 4's graph: servers are joined by one virtual link"
    )


def solve(task: Task) -> Answer:
    return search_layers(task, 1, virtual=task.settings.virtual_links, blind=True)


SOLVER = Solver(
    solve,
    "Shortest path through the layered graph; ignores the chain's own load",
    "Ikhelef 2024, chapter 4 and section 7.2",
    settings=LayeredSettings,
    warm_up=solve,
)
