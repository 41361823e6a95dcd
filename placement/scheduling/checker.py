"""Scores and checks any schedule. It shares nothing with the solvers but the problem."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from placement.scheduling.problem import Request, SchedulingProblem
from topologies.reading.errors import InputError, quoted, suggestion
from topologies.reading.schema import NUMBER, Name, Schema, validate


class Entry(Schema):
    """When and where one function runs. `position` counts from 0 in its request."""

    request: Name
    position: Annotated[int, Field(ge=0), NUMBER]
    type: Name | None = None
    machine: Name
    start_ms: Annotated[float, NUMBER]
    end_ms: Annotated[float, NUMBER] | None = None


@dataclass(frozen=True)
class ScheduleScore:
    """The paper's three objectives, and their weighted sum."""

    transmission_ms: float
    idle_capacity: float
    processing_ms: float
    fitness: float
    makespan_ms: float
    machines: int
    violations: tuple[str, ...]


@dataclass(frozen=True)
class _Run:
    start_ms: float
    end_ms: float
    name: str
    machine: str
    demand_kbit: float


def check_schedule(
    problem: SchedulingProblem, entries: Iterable[Entry | Mapping[str, Any]]
) -> ScheduleScore:
    """Score any schedule: its three objectives, `fitness`, `makespan_ms` and `violations`.

    Args:
        problem: From `load_scheduling_problem`.
        entries: For each function: its `request`, its `position` there from 0, its `machine` and
            its `start_ms`.

    Raises `InputError` for an entry that names what the problem does not have.
    """
    violations: list[str] = []
    runs = _runs(problem, entries, violations)
    transmission_ms = 0.0
    for request in problem.requests:
        transmission_ms += sum(_hand_overs_ms(problem, request, runs, violations))

    by_machine = defaultdict(list)
    for run in sorted(runs.values(), key=lambda run: run.start_ms):
        by_machine[run.machine].append(run)
    idle_capacity = 0.0
    for machine in (machine for machine in problem.machines if machine.name in by_machine):
        latest, *others = by_machine[machine.name]
        for run in others:
            if _earlier(run.start_ms, latest.end_ms):
                violations.append(f"{run.name} overlaps {latest.name} on {machine.name}")
            latest = max(latest, run, key=lambda run: run.end_ms)
        used = sum(r.demand_kbit * (r.end_ms - r.start_ms) for r in by_machine[machine.name])
        idle_capacity += problem.capacity_kbit(machine) * latest.end_ms - used

    ends_ms, weights = [run.end_ms for run in runs.values()], problem.weights
    processing_ms = math.fsum(ends_ms)
    return ScheduleScore(
        transmission_ms,
        idle_capacity,
        processing_ms,
        fitness=weights.transmission * transmission_ms
        + weights.idle_capacity * idle_capacity
        + weights.processing * processing_ms,
        makespan_ms=max(ends_ms, default=0),
        machines=len(by_machine),
        violations=tuple(violations),
    )


def _earlier(a_ms: float, b_ms: float) -> bool:
    return a_ms < b_ms - 1e-12 * abs(b_ms) - 1e-9


def _runs(
    problem: SchedulingProblem, entries: Iterable[Entry | Mapping[str, Any]], violations: list[str]
) -> dict[tuple[str, int], _Run]:
    requests = {request.name: request for request in problem.requests}
    machines = {machine.name: machine for machine in problem.machines}
    runs = {}
    for index, given in enumerate(entries):
        place = f"schedule[{index}]"
        entry = given if isinstance(given, Entry) else validate(Entry, given, place)
        for key, name, known in (
            ("request", entry.request, requests.keys()),
            ("machine", entry.machine, machines.keys()),
        ):
            if name not in known:
                cause = f"no {key} {quoted(name)}{suggestion(name, known)}"
                raise InputError(f"{place}.{key}", cause)
        steps, machine = requests[entry.request].functions, machines[entry.machine]
        if entry.position >= len(steps):
            raise InputError(f"{place}.position", f"should be below {len(steps)}")
        step, name = steps[entry.position], f"{entry.request}[{entry.position}]"
        end_ms = entry.start_ms + step.time_ms / machine.speed
        if not problem.can_run(machine, step):
            violations.append(f"{name} is on {machine.name}, which cannot run it")
        if entry.end_ms is not None and not math.isclose(entry.end_ms, end_ms, abs_tol=1e-9):
            violations.append(f"{name} ends at {end_ms:g} ms, not at {entry.end_ms:g} ms")
        if (entry.request, entry.position) in runs:
            violations.append(f"{name} is scheduled twice")
        run = _Run(entry.start_ms, end_ms, name, machine.name, step.demand_kbit)
        runs[entry.request, entry.position] = run
    return runs


def _hand_overs_ms(
    problem: SchedulingProblem,
    request: Request,
    runs: Mapping[tuple[str, int], _Run],
    violations: list[str],
) -> Iterator[float]:
    """When each function's output reaches the next one's machine. Checks the request's order."""
    before = None
    for position in range(len(request.functions)):
        run, ready_ms = runs.get((request.name, position)), request.arrival_ms
        if run is None:
            violations.append(f"{request.name}[{position}] is not scheduled")
            continue
        cause = "the request arrives"
        if before is not None:
            delay_ms = before.demand_kbit * problem.ms_per_kbit(before.machine, run.machine)
            ready_ms, cause = before.end_ms + delay_ms, f"the output of {before.name} arrives"
            yield ready_ms
        if _earlier(run.start_ms, ready_ms):
            violations.append(
                f"{run.name} starts at {run.start_ms:g} ms, before {cause} at {ready_ms:g} ms"
            )
        before = run
