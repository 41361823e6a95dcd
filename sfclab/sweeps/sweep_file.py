"""The sweep file, as written. `sfclab.sweeps.grid` turns it into cells."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from placement.budget import DEFAULT_REQUESTS, DEFAULT_TIME_LIMIT_S
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError
from topologies.reading.schema import (
    NUMBER,
    ONE_OR_MORE,
    Name,
    Positive,
    Schema,
    require_version,
    validate,
)

FORMAT_VERSION = 1

Command = Literal["place", "simulate", "measure"]
_Whole = Annotated[int, NUMBER]
_Text = Annotated[str, Field(min_length=1)]


class ScenarioEntry(Schema):
    """A file, or a family of `generate`. Text alone is a file."""

    file: _Text | None = None
    generate: Name | None = None
    chains: _Whole | None = None
    topology: _Text | None = None
    functions: _Whole | None = None
    load: Positive | None = None
    seed: _Whole | None = None  # without it, each of the sweep's seeds draws another scenario
    label: Name | None = None

    @model_validator(mode="after")
    def _one_source(self) -> "ScenarioEntry":
        if (self.file is None) == (self.generate is None):
            raise InputError("", "should have either `file` or `generate`")
        for key in sorted(self.model_fields_set - {"file", "label"}) if self.file else ():
            raise InputError(key, "goes with `generate`, and not with `file`")
        return self


class SolverEntry(Schema):
    """Text alone is a name."""

    name: Name
    options: dict[str, Any] = Field(default_factory=dict)
    label: Name | None = None


def _shorthand(key: str) -> BeforeValidator:
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str) else given)


class SweepFile(Schema):
    version: int = FORMAT_VERSION
    command: Command = "place"
    scenarios: Annotated[
        tuple[Annotated[ScenarioEntry, _shorthand("file")], ...], Field(min_length=1), ONE_OR_MORE
    ]
    solvers: Annotated[
        tuple[Annotated[SolverEntry, _shorthand("name")], ...], Field(min_length=1), ONE_OR_MORE
    ] = (SolverEntry(name="auto"),)
    seeds: Annotated[tuple[_Whole, ...], Field(min_length=1), ONE_OR_MORE] = (0,)
    parameters: dict[str, Annotated[tuple[Any, ...], Field(min_length=1), ONE_OR_MORE]] | None = (
        None
    )
    config: _Text | None = None


class SolverArguments(Schema):
    time_limit_s: Positive = DEFAULT_TIME_LIMIT_S
    iterations: Annotated[int, Field(ge=1, le=10**9), NUMBER] | None = None


class PlaceArguments(SolverArguments):
    target_gap: Annotated[float, Field(ge=0, lt=1), NUMBER] = 0  # `gap` is a metric


class SimulateArguments(SolverArguments):
    requests: Annotated[int, Field(ge=1), NUMBER] = DEFAULT_REQUESTS
    warm_up_requests: Annotated[int, Field(ge=0), NUMBER] | None = None
    rate: Positive | None = None
    lifetime: Positive | tuple[Positive, Positive] | None = None


class MeasureArguments(SolverArguments):
    load: Literal["idle", "declared"] = "idle"
    duration_s: Positive | None = None
    dilation: Positive | None = None
    links: Literal["userspace", "netem"] = "userspace"
    datapath: Literal["auto", "xdp", "userspace", "kernel"] = "auto"


ARGUMENTS: dict[Command, type[SolverArguments]] = {
    "place": PlaceArguments,
    "simulate": SimulateArguments,
    "measure": MeasureArguments,
}


def read_sweep_file(path: Path) -> SweepFile:
    data = read_document(path)
    if not isinstance(data, Mapping) or "network" in data:
        cause = "should be a sweep: a mapping with `scenarios`, such as `scenarios: [web.yaml]`"
        raise InputError(str(path), cause)
    require_version(data, FORMAT_VERSION)
    sweep = validate(SweepFile, data)
    if sweep.config is not None and sweep.command != "measure":
        raise InputError("config", "goes with `command: measure`")
    return sweep
