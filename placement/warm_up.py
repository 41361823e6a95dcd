"""Compiles or loads a solver's kernels on a tiny task, before any time limit starts."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from placement.admission import new_task
from placement.compiled import NotCompiledError, cached_only
from placement.model.occupancy import Occupancy
from placement.model.scenario import Scenario, load_scenario
from placement.solvers import SOLVERS
from placement.solvers.registry import WARMING_UP
from placement.threads import thread_count


class Use(NamedTuple):
    """A solver on one kind of task. `auto` has more kernels for a batch and shared instances."""

    solver: str
    batch: bool = False
    shared: bool = False
    plainly: bool = False  # it solves, and so meets its kernels in another order than its warm-up


_DIAGNOSIS = Use("exact")  # it finds the cause of any solver's refusals


def warm_up(solver: str, scenario: Scenario | None = None, *, batch: bool = False) -> None:
    """Have the solver compile or load its kernels now, and not in a real task's time."""
    several = batch and scenario is not None and len(scenario.chains) > 1
    shared = scenario is not None and bool(scenario.network.shared_instances)
    _make_ready(_DIAGNOSIS, _use(solver, several, shared))


def warm_up_controller(solver: str, scenario: Scenario) -> None:
    """For any request that may come. `auto` repairs and re-optimises, whatever the solver."""
    shared = bool(scenario.network.shared_instances)
    uses = (_use(name, batch, shared) for name in ("auto", solver) for batch in (True, False))
    _make_ready(_DIAGNOSIS, *uses)


def every_use() -> list[Use]:
    """Together they reach every kernel of the built-in solvers. The slowest to compile lead."""
    others = (Use(name) for name in SOLVERS.built_in if name not in ("exact", "auto"))
    return [_DIAGNOSIS, Use("auto", batch=True), *others, Use("auto", shared=True)]


@cache
def rehearse(use: Use) -> None:
    solver = SOLVERS.find(use.solver)
    if (prepare := solver.solve if use.plainly else solver.warm_up) is not None:
        scenario = _tiny(use.batch, use.shared)
        occupancy = Occupancy(scenario.network)
        prepare(new_task(occupancy, scenario.objective, scenario.chains, use.solver, WARMING_UP))


def _use(solver: str, batch: bool, shared: bool) -> Use:
    if solver == "auto" and not (batch or shared):
        return _DIAGNOSIS  # to which it hands a single chain
    return Use(solver, batch and SOLVERS.find(solver).joint, shared and solver == "auto")


@cache
def _make_ready(*uses: Use) -> None:
    missing = []
    for use in dict.fromkeys(uses):
        try:
            with cached_only():
                rehearse(use)
        except NotCompiledError:
            missing.append(use)
    alone = missing == [_DIAGNOSIS]
    with _compiling_elsewhere([_DIAGNOSIS._replace(plainly=True)] if alone else missing[1:]):
        for use in missing:
            rehearse(use)


@contextlib.contextmanager
def _compiling_elsewhere(uses: Sequence[Use]) -> Iterator[None]:
    """In other processes, since numba holds the GIL. What they leave undone, the caller does."""
    if not uses:
        yield
        return
    import subprocess

    from placement.compiled.store import can_keep

    with contextlib.ExitStack() as held:
        for use in uses[: thread_count(None) - 1] if can_keep() else ():
            program = (
                f"import gc, sys; gc.disable(); sys.path[:] = {list(map(str, sys.path))!r}\n"
                f"from {__name__} import Use, rehearse; rehearse({use!r})"
            )
            with contextlib.suppress(OSError):
                quiet = subprocess.DEVNULL
                argv = [sys.executable, "-c", program]
                process = subprocess.Popen(argv, stdin=quiet, stdout=quiet, stderr=quiet)
                held.callback(process.wait)
                held.callback(process.kill)
        yield


@cache
def _tiny(batch: bool, shared: bool) -> Scenario:
    request = {"source": "A", "destination": "A", "bandwidth_mbps": 1, "functions": ["f"]}
    return load_scenario(
        {
            "network": {
                "nodes": [{"name": "A", "server": {"cpu": 3}}],
                "shared_instances": [{"type": "f" if shared else "g", "capacity_mbps": 2}],
            },
            "chains": [request | {"name": name} for name in ("ab" if batch else "a")],
            "objective": {"cost_scale": 1, "latency_scale_ms": 1},
        }
    )
