"""Compiles or loads a solver's kernels on a tiny task, before any time limit starts."""

from functools import cache

from placement.admission import new_task
from placement.model.occupancy import Occupancy
from placement.model.scenario import Scenario, load_scenario
from placement.solvers import SOLVERS
from placement.solvers.registry import WARMING_UP


def warm_up(solver: str, scenario: Scenario | None = None, *, batch: bool = False) -> None:
    """Have the solver compile or load its kernels now, and not in a real task's time.

    `auto` needs more of them for a `batch`, and for shared instances.
    """
    _warm_up("exact", False, False)  # it finds the cause of any solver's refusals
    several = batch and scenario is not None and len(scenario.chains) > 1
    shared = scenario is not None and bool(scenario.network.shared_instances)
    _warm_up(solver, several and SOLVERS.find(solver).joint, shared and solver == "auto")


@cache
def _warm_up(solver: str, batch: bool, shared: bool) -> None:
    request = {"source": "A", "destination": "A", "bandwidth_mbps": 1, "functions": ["f"]}
    scenario = load_scenario(
        {
            "network": {
                "nodes": [{"name": "A", "server": {"cpu": 3}}],
                "shared_instances": [{"type": "f" if shared else "g", "capacity_mbps": 2}],
            },
            "chains": [request | {"name": name} for name in ("ab" if batch else "a")],
            "objective": {"cost_scale": 1, "latency_scale_ms": 1},
        }
    )
    if (prepare := SOLVERS.find(solver).warm_up) is not None:
        occupancy = Occupancy(scenario.network)
        prepare(new_task(occupancy, scenario.objective, scenario.chains, solver, WARMING_UP))
