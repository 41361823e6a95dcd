"""Place service function chains, steer packets through them, and measure them against the model.

`load_scenario` and `place` need no root, and `measure` and `open_testbed` do. `cli/` is the command
line, `measuring/` compares the testbed with the model, `report/` writes the results, and `sweeps/`
and `reproductions/` run many experiments.

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sfclab.shadowing import require_unshadowed

if TYPE_CHECKING:
    from emulation.capture import Capture
    from emulation.machine import MachineError
    from placement.assignment.checker import check_assignment
    from placement.assignment.loading import load_assignment_problem
    from placement.assignment.solving import Assignment, assign
    from placement.batch import place
    from placement.experiments.generation import generate
    from placement.experiments.pareto import Front, pareto
    from placement.experiments.simulation import Simulation, simulate
    from placement.model.chain import Placement
    from placement.model.evaluator import Evaluation, evaluate
    from placement.model.result import Result
    from placement.model.scenario import Scenario, load_scenario
    from placement.scheduling.checker import check_schedule
    from placement.scheduling.problem import load_scheduling_problem
    from placement.scheduling.solving import Schedule, schedule
    from placement.solvers.interface import Answer, Settings, Solver, Task
    from sfclab.measuring.results import Measurement
    from sfclab.testbed import measure, open_testbed
    from sfclab.testbed.handle import Probes, RefusedError, Testbed
    from topologies.reading.errors import InputError, InputWarning
    from topologies.summary import TopologySummary, load_topology

__all__ = [
    "Answer",
    "Assignment",
    "Capture",
    "Evaluation",
    "Front",
    "InputError",
    "InputWarning",
    "MachineError",
    "Measurement",
    "Placement",
    "Probes",
    "RefusedError",
    "Result",
    "Scenario",
    "Schedule",
    "Settings",
    "Simulation",
    "Solver",
    "Task",
    "Testbed",
    "TopologySummary",
    "assign",
    "check_assignment",
    "check_schedule",
    "evaluate",
    "generate",
    "load_assignment_problem",
    "load_scenario",
    "load_scheduling_problem",
    "load_topology",
    "measure",
    "open_testbed",
    "pareto",
    "place",
    "schedule",
    "simulate",
]

_EXPORTS = {
    "emulation.capture": "Capture",
    "emulation.machine": "MachineError",
    "placement.assignment.checker": "check_assignment",
    "placement.assignment.loading": "load_assignment_problem",
    "placement.assignment.solving": "Assignment assign",
    "placement.batch": "place",
    "placement.experiments.generation": "generate",
    "placement.experiments.pareto": "Front pareto",
    "placement.experiments.simulation": "Simulation simulate",
    "placement.model.chain": "Placement",
    "placement.model.evaluator": "Evaluation evaluate",
    "placement.model.result": "Result",
    "placement.model.scenario": "Scenario load_scenario",
    "placement.scheduling.checker": "check_schedule",
    "placement.scheduling.problem": "load_scheduling_problem",
    "placement.scheduling.solving": "Schedule schedule",
    "placement.solvers.interface": "Answer Settings Solver Task",
    "sfclab.measuring.results": "Measurement",
    "sfclab.testbed": "measure open_testbed",
    "sfclab.testbed.handle": "Probes RefusedError Testbed",
    "topologies.reading.errors": "InputError InputWarning",
    "topologies.summary": "TopologySummary load_topology",
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sfclab' has no attribute {name!r}")
    require_unshadowed(_MODULES[name].partition(".")[0])
    value = globals()[name] = getattr(import_module(_MODULES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
