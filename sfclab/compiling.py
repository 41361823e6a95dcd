"""Compiles ahead all that would be compiled on first use: the solvers, and the testbed's loops."""

import contextlib
import gc
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from placement.assignment import solvers as assignment
from placement.assignment.loading import load_assignment_problem
from placement.assignment.solving import assign
from placement.compiled import NotCompiledError, cached_only
from placement.compiled.store import can_keep
from placement.scheduling import solvers as scheduling
from placement.scheduling.problem import load_scheduling_problem
from placement.scheduling.solving import schedule
from placement.solvers.interface import MissingExtraError
from placement.warm_up import every_use, rehearse
from sfclab.progress import Progress
from sfclab.workers import Failure, run_jobs, worker_count
from topologies.reading.errors import InputError


class _Part(NamedTuple):
    name: str
    compile: Callable[[], object]
    # In `cached_only`, it raises `NotCompiledError` if there is work. By default it is `compile`.
    check: Callable[[], object] | None = None


class Compilation(NamedTuple):
    compiled: list[str]  # the parts that were not ready
    failed: dict[str, str]  # the cause, by part


def compile_everything(progress: Progress) -> Compilation:
    """On all cores. Parts that share a kernel wait for the one that comes to it first."""
    missing = [part for part in _parts() if not _is_ready(part)]
    if missing and not can_keep():
        raise InputError("NUMBA_CACHE_DIR", "set it to a folder that you can write to")
    failed = {}
    with progress.step("Compiling", len(missing)) as advance:
        for position, outcome in run_jobs(_compile, missing, worker_count(None)):
            if isinstance(outcome, Failure):
                failed[missing[position].name] = outcome.message
            advance()
    return Compilation([part.name for part in missing if part.name not in failed], failed)


def _parts() -> list[_Part]:
    parts = [
        _Part(f"place: {use.solver}{kind}", partial(rehearse, use))
        for use in every_use()
        for kind in [", a batch" * use.batch + ", shared instances" * use.shared]
    ]
    if sys.platform == "linux":
        ids = _Part("ids", partial(_ids, subprocess.Popen), partial(_ids, _start_nothing))
        parts[2:2] = [_Part("the delay line", _delay_line), ids]
    parts += [_Part(f"assign: {n}", partial(_assign, n)) for n in assignment.SOLVERS.built_in]
    parts += [_Part(f"schedule: {n}", partial(_schedule, n)) for n in scheduling.SOLVERS.built_in]
    return parts


def _is_ready(part: _Part) -> bool:
    try:
        with cached_only():
            (part.check or part.compile)()
    except NotCompiledError:
        return False
    return True


def _compile(part: _Part) -> None:
    gc.set_threshold(100_000)  # as in the command line's own process
    part.compile()


def _delay_line() -> None:
    from emulation.delay_line.control import compile_loops

    compile_loops()


def _ids(popen: Any) -> None:
    from controller_app.functions.builtin.ids_command import ids_code

    with tempfile.TemporaryDirectory() as folder:
        ids_code(popen, Path(folder))


def _start_nothing(*arguments: object, **options: object) -> NoReturn:
    raise NotCompiledError("ids")


def _assign(solver: str) -> None:
    problem = load_assignment_problem({"capacity": [1], "demand": [1], "latency_ms": [[1]]})
    assign(problem, solver, iterations=1)


def _schedule(solver: str) -> None:
    request = {"name": "a", "functions": [{"type": "f", "time_ms": 1}]}
    problem = load_scheduling_problem({"machines": [{"name": "vm"}], "requests": [request]})
    with contextlib.suppress(MissingExtraError):
        schedule(problem, solver, iterations=1)
