"""One sweep from end to end: the cells that are not yet done, and then its files."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any

from emulation.machine import require_machine
from sfclab.progress import Progress
from sfclab.report.folder import check_folder
from sfclab.sweeps import cluster, journal
from sfclab.sweeps.cells import run_cell
from sfclab.sweeps.grid import load_grid
from sfclab.sweeps.outputs import FILES, write_outputs
from sfclab.workers import Failure, run_jobs, worker_count
from topologies.reading.errors import InputError, collected, warn


def run_sweep(
    path: Path, folder: Path, *, workers: int | None, scheduler: str | None, progress: Progress
) -> dict[str, Any]:
    """Returns the manifest, with the `rows`. The files are written after an interruption too."""
    if scheduler is not None and workers is not None:
        raise InputError("--workers", "goes without --scheduler, whose cluster has its own")
    count = worker_count(workers)
    with progress.step("Checking the cells"), collected() as warnings:
        grid = load_grid(path)
    _say(warnings)
    check_folder(folder, (*FILES, journal.FILE), keep=path)
    with contextlib.ExitStack() as held:
        run: Any
        if scheduler is not None:
            run = partial(cluster.run_on_cluster, held.enter_context(cluster.connected(scheduler)))
        elif grid.sweep.command == "measure":
            require_machine()
            run = partial(run_jobs, run_cell, workers=1)
        else:
            run = partial(run_jobs, run_cell, workers=count)
        log = held.enter_context(journal.open_journal(folder))
        for point in grid.points:
            log.inherit(point.id, point.former_id)
        due = {point.id: point.cell for point in grid.points if not log.is_done(point.id)}
        resumed = sum(point.id not in due for point in grid.points)
        title = f"Running {len(due)} cells" + f", after {resumed} done before" * bool(resumed)
        keys = list(due)
        try:
            with (
                progress.step(title, len(due)) as advance,
                contextlib.closing(run(list(due.values()))) as outcomes,
            ):
                for position, outcome in outcomes:
                    failed = isinstance(outcome, Failure)
                    log.add(keys[position], {"error": outcome.message} if failed else outcome)
                    advance()
        finally:
            summary = write_outputs(grid, log.records, folder, resumed=resumed, scheduler=scheduler)
    _say([each for key in keys for each in log.records[key].get("warnings", ())])
    return summary


def _say(warnings: list[str]) -> None:
    for each in dict.fromkeys(warnings):
        warn("", each)
