"""The solvers of one problem. Each is imported when first used, since some are slow to load."""

import time
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

from placement.solvers.interface import Settings, Solver, SolverOptions
from topologies.reading.errors import InputError, quoted, suggestion
from topologies.reading.schema import validate

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


class Registry:
    """`built_in` has for each name a module of `package`, or `module:NAME` if not its `SOLVER`.

    Other packages add theirs to the entry point `group`, but cannot replace a built-in one.
    """

    def __init__(
        self, problem: str, package: str, built_in: Mapping[str, str], group: str | None = None
    ) -> None:
        self.problem, self._package, self._built_in, self._group = problem, package, built_in, group
        self._found: dict[str, Solver] = {}
        self._warm: set[str] = set()

    @property
    def built_in(self) -> list[str]:
        return list(self._built_in)

    def names(self) -> list[str]:
        return [*self._built_in, *sorted(self._plugins())]

    def find(self, name: str) -> Solver:
        if name not in self._found:
            self._found[name] = self._load(name)
        return self._found[name]

    def settings(self, name: str, given: Mapping[str, Any]) -> Settings:
        """Raises `InputError` for an unknown solver, or an option that it does not take."""
        schema = self.find(name).settings
        if not given:
            return _defaults(schema)
        if not schema.model_fields:
            raise InputError(f"option {next(iter(given))}", f"{name} has no options")
        return validate(schema, given, "option")

    def budget(self, name: str, options: SolverOptions) -> dict[str, Any]:
        """The fields of a `Run` whose time starts now."""
        return {
            "settings": self.settings(name, options.settings),
            "deadline": time.monotonic() + options.time_limit_s,
            "seed": options.seed,
            "iterations": options.iterations,
        }

    def run(
        self, name: str, options: SolverOptions, task: Callable[..., Any], tiny: Callable[..., Any]
    ) -> Any:
        """The answer to `task`, after a warm-up on `tiny`. Each makes a task from a `budget`."""
        solver = self.find(name)
        self.settings(name, options.settings)
        if solver.warm_up and name not in self._warm:
            solver.warm_up(tiny(**self.budget(name, WARMING_UP)))
            self._warm.add(name)
        return solver.solve(task(**self.budget(name, options)))

    def _load(self, name: str) -> Solver:
        if name in self._built_in:
            module, _, key = self._built_in[name].partition(":")
            built_in: Solver = getattr(import_module(f"{self._package}.{module}"), key or "SOLVER")
            return built_in
        entry = self._plugins().get(name)
        if entry is None:
            advice = suggestion(name, self.names()) or "; `sfclab solvers` lists them"
            raise InputError("solver", f"no solver {quoted(name)}{advice}")
        try:
            solver: object = entry.load()
        except Exception as error:
            cause = f"{name} cannot be loaded from {entry.value}: {type(error).__name__}: {error}"
            raise InputError("solver", cause) from error
        if not isinstance(solver, Solver):
            raise InputError("solver", f"{name} names {entry.value}, which is not an sfclab.Solver")
        return solver

    def _plugins(self) -> dict[str, "EntryPoint"]:
        from importlib.metadata import entry_points

        entries = entry_points(group=self._group) if self._group else ()
        return {entry.name: entry for entry in entries if entry.name not in self._built_in}


@cache
def _defaults(schema: type[Settings]) -> Settings:
    return validate(schema, {}, "option")


WARMING_UP = SolverOptions(time_limit_s=600, iterations=1)
