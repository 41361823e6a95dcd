"""One run of one solver on one generated instance, which a worker can be sent."""

import json
import time
from dataclasses import asdict, dataclass
from typing import Any

from placement.assignment.loading import load_assignment_problem
from placement.assignment.solving import assign
from placement.batch import place
from placement.experiments.generation import generate
from placement.experiments.simulation import simulate
from placement.model.scenario import Scenario, load_scenario
from placement.scheduling.problem import load_scheduling_problem
from placement.scheduling.solving import schedule
from placement.warm_up import warm_up
from sfclab.sweeps.overrides import overridden

_OWN_KEYS = ("set", "first")


@dataclass(frozen=True)
class Trial:
    """It holds JSON, so that experiments that ask for the same trial can be given one run."""

    command: str
    instance: str
    solver: str
    arguments: str


def trial(command: str, instance: dict[str, Any], solver: str, **arguments: Any) -> Trial:
    """`instance` has the arguments of `generate`, and under `set` any keys to change, by path.

    With `first`, each chain keeps only so many functions, so that lengths are compared on the same
    chains. Drawn anew, their end points would matter more than their length.
    """
    return Trial(command, json.dumps(instance), solver, json.dumps(arguments, sort_keys=True))


def scenario_of(instance: dict[str, Any]) -> Scenario:
    document = generate(**{key: value for key, value in instance.items() if key not in _OWN_KEYS})
    if count := instance.get("first"):
        for chain in document["chains"]:
            del chain["functions"][count:]
    for path, value in instance.get("set", {}).items():
        document = overridden(document, path, value)
    return load_scenario(document)


def run_trial(given: Trial) -> dict[str, Any]:
    run = _COMMANDS[given.command]
    return run(json.loads(given.instance), given.solver, json.loads(given.arguments))


def _place(instance: dict[str, Any], solver: str, arguments: dict[str, Any]) -> dict[str, Any]:
    scenario = scenario_of(instance)
    warm_up(solver, scenario, batch=True)
    started, cpu_started = time.monotonic(), time.process_time()
    result = place(scenario, solver, **arguments)
    seconds, accepted = time.monotonic() - started, len(result.placements)
    cpu_seconds = time.process_time() - cpu_started
    propagation_ms = result.evaluation.latency_terms_ms["propagation"]
    return result.document() | {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "accepted": accepted,
        "mean_propagation_ms": propagation_ms / accepted if accepted else None,
        "placements": result.placements,
    }


def _simulate(instance: dict[str, Any], solver: str, arguments: dict[str, Any]) -> dict[str, Any]:
    outcome = simulate(scenario_of(instance), solver, **arguments)
    return {
        "accepted_percent": 100 * outcome.accepted / outcome.requests,
        "cost": outcome.cost.mean,
        "path_length": outcome.path_length.mean,
    }


def _assign(instance: dict[str, Any], solver: str, arguments: dict[str, Any]) -> dict[str, Any]:
    document = assign(load_assignment_problem(generate(**instance)), solver, **arguments).document()
    figures = {key: document[key] for key in ("assigned", "latency_ms", "servers")}
    return figures | {"proven": document["latency_ms"] == document["bounds"]["latency_ms"]}


def _schedule(instance: dict[str, Any], solver: str, arguments: dict[str, Any]) -> dict[str, Any]:
    return asdict(
        schedule(load_scheduling_problem(generate(**instance)), solver, **arguments).score
    )


_COMMANDS = {"place": _place, "simulate": _simulate, "assign": _assign, "schedule": _schedule}
