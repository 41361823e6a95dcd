"""Place service function chains, steer packets through them, and measure them against the model.

>>> import sfclab
>>> result = sfclab.place(sfclab.load_scenario("scenario.yaml"))  # doctest: +SKIP

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from placement.batch import place
    from placement.chain import Placement
    from placement.evaluator import Evaluation, evaluate
    from placement.instances import generate
    from placement.pareto import Front, pareto
    from placement.result import Result
    from placement.scenario import Scenario, load_scenario
    from placement.simulation import Simulation, simulate
    from placement.solvers.interface import Answer, Settings, Solver, Task
    from topologies.errors import InputError

__all__ = [
    "Answer",
    "Evaluation",
    "Front",
    "InputError",
    "Placement",
    "Result",
    "Scenario",
    "Settings",
    "Simulation",
    "Solver",
    "Task",
    "evaluate",
    "generate",
    "load_scenario",
    "pareto",
    "place",
    "simulate",
]

_MODULES = {
    "Answer": "placement.solvers.interface",
    "Evaluation": "placement.evaluator",
    "Front": "placement.pareto",
    "InputError": "topologies.errors",
    "Placement": "placement.chain",
    "Result": "placement.result",
    "Scenario": "placement.scenario",
    "Settings": "placement.solvers.interface",
    "Simulation": "placement.simulation",
    "Solver": "placement.solvers.interface",
    "Task": "placement.solvers.interface",
    "evaluate": "placement.evaluator",
    "generate": "placement.instances",
    "load_scenario": "placement.scenario",
    "pareto": "placement.pareto",
    "place": "placement.batch",
    "simulate": "placement.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sfclab' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
