"""Place service function chains, steer packets through them, and measure them against the model.

>>> import sfclab
>>> result = sfclab.place(sfclab.load_scenario("scenario.yaml"))  # doctest: +SKIP

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from sfclab.testbed import Probes, RefusedError, Testbed, measure, open_testbed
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

_MODULES = {
    "Answer": "placement.solvers.interface",
    "Assignment": "placement.assignment.solving",
    "Capture": "emulation.capture",
    "Evaluation": "placement.model.evaluator",
    "Front": "placement.experiments.pareto",
    "InputError": "topologies.reading.errors",
    "InputWarning": "topologies.reading.errors",
    "MachineError": "emulation.machine",
    "Measurement": "sfclab.measuring.results",
    "Placement": "placement.model.chain",
    "Probes": "sfclab.testbed",
    "RefusedError": "sfclab.testbed",
    "Result": "placement.model.result",
    "Scenario": "placement.model.scenario",
    "Schedule": "placement.scheduling.solving",
    "Settings": "placement.solvers.interface",
    "Simulation": "placement.experiments.simulation",
    "Solver": "placement.solvers.interface",
    "Task": "placement.solvers.interface",
    "Testbed": "sfclab.testbed",
    "TopologySummary": "topologies.summary",
    "assign": "placement.assignment.solving",
    "check_assignment": "placement.assignment.checker",
    "check_schedule": "placement.scheduling.checker",
    "evaluate": "placement.model.evaluator",
    "generate": "placement.experiments.generation",
    "load_assignment_problem": "placement.assignment.loading",
    "load_scenario": "placement.model.scenario",
    "load_scheduling_problem": "placement.scheduling.problem",
    "load_topology": "topologies.summary",
    "measure": "sfclab.testbed",
    "open_testbed": "sfclab.testbed",
    "pareto": "placement.experiments.pareto",
    "place": "placement.batch",
    "schedule": "placement.scheduling.solving",
    "simulate": "placement.experiments.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sfclab' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
