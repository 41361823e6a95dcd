"""A scheduling problem, as it stands in its file."""

import math
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import Field, model_validator

from topologies.brief import brief
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError, join_place, quoted, require_known, suggestion
from topologies.reading.schema import (
    Amount,
    Divisor,
    Name,
    Schema,
    require_unique,
    require_version,
    validate,
)

FORMAT_VERSION = 1
MOST_MACHINES, MOST_FUNCTIONS = 500, 20_000


class Machine(Schema):
    name: Name
    types: tuple[Name, ...] | None = None
    capacity_kbit: Amount | None = None
    speed: Divisor = 1


class Step(Schema):
    """One function of a request. `time_ms` is on a machine of speed 1."""

    type: Name
    time_ms: Divisor
    demand_kbit: Amount = 1


class Request(Schema):
    name: Name
    functions: tuple[Step, ...] = Field(min_length=1)
    arrival_ms: Amount = 0


class Link(Schema):
    a: Name
    b: Name
    rate_mbps: Divisor


class Weights(Schema):
    """Equation 11."""

    transmission: Amount = 0.4
    idle_capacity: Amount = 0.3
    processing: Amount = 0.3


class SchedulingProblem(Schema):
    version: int = FORMAT_VERSION
    machines: tuple[Machine, ...] = Field(min_length=1, max_length=MOST_MACHINES)
    requests: tuple[Request, ...] = Field(min_length=1)
    rate_mbps: Divisor | None = None
    links: tuple[Link, ...] = ()
    weights: Weights = Field(default_factory=Weights)

    __repr__ = brief("machines", "requests")

    @model_validator(mode="after")
    def _consistent(self) -> "SchedulingProblem":
        names = [machine.name for machine in self.machines]
        require_unique(names, "machines")
        require_unique([request.name for request in self.requests], "requests")
        if (count := sum(len(request.functions) for request in self.requests)) > MOST_FUNCTIONS:
            raise InputError("requests", f"have {count} functions; the limit is {MOST_FUNCTIONS}")
        self._check_links(names)
        for index, request in enumerate(self.requests):
            for position, step in enumerate(request.functions):
                if not any(self.can_run(machine, step) for machine in self.machines):
                    place = join_place("requests", index, "functions", position)
                    raise InputError(place, self._why_none_can(step))
        return self

    def _check_links(self, names: list[str]) -> None:
        known, joined = dict.fromkeys(names), set()
        for index, link in enumerate(self.links):
            for key, end in (("a", link.a), ("b", link.b)):
                require_known("machine", end, known, join_place("links", index, key))
            if link.a == link.b or frozenset((link.a, link.b)) in joined:
                cause = "joins a machine to itself, or two that are already joined"
                raise InputError(join_place("links", index), cause)
            joined.add(frozenset((link.a, link.b)))
        if joined and self.rate_mbps is None and len(joined) < math.comb(len(names), 2):
            raise InputError("rate_mbps", "is required, since `links` does not join every pair")

    def _why_none_can(self, step: Step) -> str:
        if any(each.types is None or step.type in each.types for each in self.machines):
            return f"no machine that runs {quoted(step.type)} holds {step.demand_kbit:g} kbit"
        types = [kind for machine in self.machines for kind in machine.types or ()]
        return f"no machine runs the type {quoted(step.type)}{suggestion(step.type, types)}"

    @cached_property
    def _largest_demand_kbit(self) -> float:
        return max(step.demand_kbit for request in self.requests for step in request.functions)

    @cached_property
    def _rates_mbps(self) -> dict[tuple[str, str], float]:
        return {ends: e.rate_mbps for e in self.links for ends in ((e.a, e.b), (e.b, e.a))}

    def capacity_kbit(self, machine: Machine) -> float:
        stated = machine.capacity_kbit
        return self._largest_demand_kbit if stated is None else stated

    def can_run(self, machine: Machine, step: Step) -> bool:
        runs = machine.types is None or step.type in machine.types
        return runs and step.demand_kbit <= self.capacity_kbit(machine)

    def ms_per_kbit(self, a: str, b: str) -> float:
        """To send from one machine to another."""
        return 0.0 if a == b else 1 / self._rates_mbps.get((a, b), self.rate_mbps or math.inf)


def load_scheduling_problem(source: str | PathLike[str] | Mapping[str, Any]) -> SchedulingProblem:
    """Read and check a problem for `schedule`. Raises `InputError`.

    Args:
        source: A YAML or JSON file with `machines` and `requests`, or the same data as a mapping.
    """
    data = source if isinstance(source, Mapping) else read_document(Path(source))
    if not isinstance(data, Mapping):
        raise InputError(str(source), "should be a mapping with the keys `machines` and `requests`")
    require_version(data, FORMAT_VERSION)
    return validate(SchedulingProblem, data)
