"""Place service function chains, steer packets through them, and measure them against the model.

>>> import sfclab
>>> result = sfclab.place(sfclab.load_scenario("scenario.yaml"))  # doctest: +SKIP

The names in `__all__` are the public API. They are imported when first used, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from placement.admission import place
    from placement.chain import Placement
    from placement.evaluator import Evaluation, evaluate
    from placement.result import Result
    from placement.scenario import Scenario, load_scenario
    from topologies.errors import InputError

__all__ = [
    "Evaluation",
    "InputError",
    "Placement",
    "Result",
    "Scenario",
    "evaluate",
    "load_scenario",
    "place",
]

_MODULES = {
    "Evaluation": "placement.evaluator",
    "InputError": "topologies.errors",
    "Placement": "placement.chain",
    "Result": "placement.result",
    "Scenario": "placement.scenario",
    "evaluate": "placement.evaluator",
    "load_scenario": "placement.scenario",
    "place": "placement.admission",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'sfclab' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
