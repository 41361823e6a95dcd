"""Turns a sweep file into cells. All are checked before any runs, and each needs no file."""

import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from controller_app.functions.catalogue import load_catalogue
from placement.experiments.generation import generate
from placement.experiments.instances import FAMILIES
from placement.model.scenario import Scenario, load_scenario, scenario_from
from placement.solvers import SOLVERS
from sfclab.measuring.plan import plan_for
from sfclab.sweeps.cells import Cell
from sfclab.sweeps.overrides import SECTIONS, in_scenario, overridden
from sfclab.sweeps.sweep_file import (
    ARGUMENTS,
    MeasureArguments,
    ScenarioEntry,
    SolverEntry,
    SweepFile,
    read_sweep_file,
)
from topologies.formats import is_file
from topologies.reading.documents import read_document
from topologies.reading.errors import InputError, Problem, quoted, require_known, suggestion
from topologies.reading.schema import validate

MOST_CELLS = 100_000
_SIZES = ("chains", "topology", "functions", "load")


@dataclass(frozen=True)
class Point:
    """`id` follows from all that the cell is given, so an edit changes only those it touches."""

    id: str
    labels: dict[str, Any]  # scenario, solver, each parameter, seed
    cell: Cell
    # What `id` was in a release that gave the same result: while the default datapath was
    # `userspace`, or before the figures that only the testbed uses were read from MiniEdit.
    former_id: str | None = None


@dataclass(frozen=True)
class Grid:
    sweep: SweepFile
    points: list[Point]

    @property
    def axes(self) -> list[str]:
        return list(self.points[0].labels)


def load_grid(path: Path) -> Grid:
    sweep = read_sweep_file(path)
    parameters = sweep.parameters or {}
    axes = (sweep.scenarios, sweep.solvers, *parameters.values(), sweep.seeds)
    if (count := math.prod(map(len, axes))) > MOST_CELLS:
        raise InputError(str(path), f"has {count:,} cells, and the limit is {MOST_CELLS:,}")
    _require_distinct([_scenario_label(entry) for entry in sweep.scenarios], "scenarios")
    _require_distinct([_solver_label(entry) for entry in sweep.solvers], "solvers")
    _require_distinct(sweep.seeds, "seeds")
    for key, values in parameters.items():
        _require_distinct(values, f"parameters.{key}")
        if not any(_applies(sweep, key, *pair) for pair in product(sweep.scenarios, sweep.solvers)):
            raise InputError(f"parameters.{key}", _why_unused(sweep, key))

    config = None
    if sweep.config is not None:
        load_catalogue(path.parent / sweep.config)
        config = read_document(path.parent / sweep.config)
    scenarios, points = _Scenarios(path.parent), []
    for (position, entry), solver in product(enumerate(sweep.scenarios), sweep.solvers):
        own = {
            key: values for key, values in parameters.items() if _applies(sweep, key, entry, solver)
        }
        for *picked, seed in product(*own.values(), sweep.seeds):
            chosen = dict(zip(own, picked, strict=True))
            with _naming(f"scenarios[{position}]"):
                text, digest, offline_digest = scenarios.resolve(entry, chosen, seed)
            with _naming(f"solvers[{sweep.solvers.index(solver)}]"):
                settings = SOLVERS.settings(solver.name, solver.options | _part(chosen, "options"))
            arguments = _arguments(sweep, chosen) | {"seed": seed}
            arguments["options"] = settings.model_dump(mode="json", exclude_unset=True)
            given = [sweep.command, digest, solver.name, arguments, config]
            labels: dict[str, Any] = {
                "scenario": _scenario_label(entry),
                "solver": _solver_label(solver),
            }
            labels |= {key: chosen.get(key) for key in parameters} | {"seed": seed}
            cell = Cell(sweep.command, text, solver.name, arguments, config)
            former_id = None
            if "datapath" in arguments.keys() - chosen.keys():
                former_id = _digest([*given[:3], arguments | {"datapath": "userspace"}, config])
            elif sweep.command != "measure" and offline_digest != digest:
                former_id = _digest([sweep.command, offline_digest, *given[2:]])
            points.append(Point(_digest(given), labels, cell, former_id))
    return Grid(sweep, points)


class _Scenarios:
    """Makes each variant of a scenario once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._made: dict[str, tuple[str, str, str]] = {}

    def resolve(
        self, entry: ScenarioEntry, chosen: dict[str, Any], seed: int
    ) -> tuple[str, str, str]:
        """Its JSON, with every default filled in, and its `_digests`."""
        if entry.generate:
            drawn = {"seed": seed} | entry.model_dump(exclude_none=True) | _part(chosen, "generate")
            entry = validate(ScenarioEntry, drawn)
        overrides = {path: value for path, value in chosen.items() if in_scenario(path)}
        key = repr((entry, overrides))
        if key not in self._made:
            data, folder = self._read(entry)
            for path, value in overrides.items():
                with _naming(path):
                    data = overridden(data, path, value)
            scenario = scenario_from(data, folder)
            self._made[key] = json.dumps(scenario.document()), *_digests(scenario)
        return self._made[key]

    def _read(self, entry: ScenarioEntry) -> tuple[dict[str, Any], Path]:
        if entry.file is not None:
            path = self._folder / entry.file
            # Chains written out in full, so that a path finds those of a file, and their functions.
            chains = [chain.document() for chain in load_scenario(path).chains]
            return dict(read_document(path)) | {"chains": chains}, path.parent
        family = require_known("family", str(entry.generate), FAMILIES, "generate")
        sizes = entry.model_dump(include={*_SIZES, "seed"})
        if entry.topology and is_file(entry.topology, self._folder):
            sizes["topology"] = str((self._folder / entry.topology).absolute())
        return generate(family, **sizes), self._folder


def _digests(scenario: Scenario) -> tuple[str, str]:
    """Of what can change a result, and of what can change one that needs no testbed."""
    document, network = scenario.document(), scenario.network
    ends = (chain.ends(network) for chain in scenario.chains)
    if not any(end.is_host for sources, last in ends for end in (*sources, last)):
        _drop(document["network"]["hosts"], "delay_ms", "bandwidth_mbps")
    whole = _digest(json.dumps(document))
    _drop(document["network"]["links"], "loss", "jitter_ms", "buffer_packets")
    return whole, _digest(json.dumps(document))


def _drop(entries: Sequence[dict[str, Any]], *keys: str) -> None:
    for entry, key in product(entries, keys):
        entry.pop(key, None)


def _applies(sweep: SweepFile, key: str, scenario: ScenarioEntry, solver: SolverEntry) -> bool:
    kind, _, name = key.partition(".")
    if kind == "options":
        return name in SOLVERS.find(solver.name).settings.model_fields
    if kind == "generate":
        return name in _SIZES and scenario.generate is not None
    return in_scenario(key) or key in ARGUMENTS[sweep.command].model_fields


def _why_unused(sweep: SweepFile, key: str) -> str:
    kind, _, name = key.partition(".")
    if kind == "options":
        return f"none of the solvers has the option {quoted(name)}; `sfclab solvers` lists them"
    if kind == "generate":
        return f"should end in one of {', '.join(_SIZES)}, and needs a generated scenario"
    known = [*ARGUMENTS[sweep.command].model_fields, *(f"{each}." for each in SECTIONS)]
    listed = ", ".join([*known, "options.", "generate."])
    return f"is no parameter of {sweep.command}{suggestion(key, known) or f'; there are {listed}'}"


def _arguments(sweep: SweepFile, chosen: dict[str, Any]) -> dict[str, Any]:
    schema = ARGUMENTS[sweep.command]
    given = {key: value for key, value in chosen.items() if key in schema.model_fields}
    arguments = validate(schema, given, "parameters")
    if isinstance(arguments, MeasureArguments):
        if arguments.load == "idle":  # so that a sweep may have both loads and a dilation
            arguments = arguments.model_copy(update={"dilation": None})
        plan_for(arguments.load, arguments.duration_s, arguments.dilation)
    dumped = arguments.model_dump(mode="json")
    if not dumped.get("target_gap"):  # a cell is known by its arguments, and older ones lack it
        dumped.pop("target_gap", None)
    return dumped


def _part(chosen: dict[str, Any], kind: str) -> dict[str, Any]:
    prefix = f"{kind}."
    return {key.removeprefix(prefix): v for key, v in chosen.items() if key.startswith(prefix)}


def _scenario_label(entry: ScenarioEntry) -> str:
    sizes = entry.model_dump(include={*_SIZES, "seed"}, exclude_none=True)
    return entry.label or _with_settings(entry.file or str(entry.generate), sizes)


def _solver_label(entry: SolverEntry) -> str:
    return entry.label or _with_settings(entry.name, entry.options)


def _with_settings(name: str, settings: dict[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def _require_distinct(values: Sequence[object], place: str) -> None:
    seen = set()
    for index, value in enumerate(values):
        if repr(value) in seen:
            raise InputError(f"{place}[{index}]", f"{quoted(value)} is given twice")
        seen.add(repr(value))


def _digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True, default=str).encode()).hexdigest()[:16]


@contextmanager
def _naming(place: str) -> Iterator[None]:
    """Says which part of the sweep a fault in a scenario or a solver comes from."""
    try:
        yield
    except InputError as error:
        first, *more = (
            Problem(": ".join(filter(None, [place, each.place])), each.cause)
            for each in error.problems
        )
        raise InputError(*first, more) from None
