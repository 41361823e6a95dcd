"""Runs jobs in processes of this machine, so that one that crashes takes no other with it."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from placement.threads import core_count
from topologies.reading.errors import InputError

_JobT = TypeVar("_JobT")
_OutcomeT = TypeVar("_OutcomeT")
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Failure:
    """What a job gave in place of an outcome."""

    message: str


def worker_count(asked: int | None) -> int:
    if asked is None:
        return core_count()
    if not 1 <= asked <= _MOST_WORKERS:
        raise InputError("--workers", f"should be from 1 to {_MOST_WORKERS}, not {asked}")
    return asked


def attempt(work: Callable[[_JobT], _OutcomeT], job: _JobT) -> _OutcomeT | Failure:
    try:
        return work(job)
    except Exception as error:
        own = type(error).__module__.partition(".")[0] in ("topologies", "placement", "emulation")
        return Failure(str(error) if own else f"{type(error).__name__}: {error}")


def run_jobs(
    work: Callable[[_JobT], _OutcomeT], jobs: Sequence[_JobT], workers: int
) -> Generator[tuple[int, _OutcomeT | Failure], None, None]:
    """Each job's position and outcome, as it ends. Closing the iterator ends the workers."""
    context, waiting = multiprocessing.get_context("spawn"), iter(enumerate(jobs))
    processes: dict[Any, Any] = {}  # by the pipe to each
    busy: dict[Any, int] = {}

    def start() -> Any:
        ours, theirs = context.Pipe()
        processes[ours] = context.Process(target=_serve, args=(work, theirs))
        processes[ours].start()
        theirs.close()
        return ours

    def feed(pipe: Any | None) -> None:
        for position, job in waiting:
            pipe = pipe or start()
            busy[pipe] = position
            with contextlib.suppress(OSError):  # it has died, which its pipe will show
                pipe.send(job)
            break

    try:
        for _ in range(workers):
            feed(None)
        while busy:
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                position = busy.pop(pipe)
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    processes[pipe].join()
                    outcome = Failure(f"its process ended with status {processes[pipe].exitcode}")
                feed(pipe if processes[pipe].is_alive() else None)
                yield position, outcome
    finally:
        for pipe, process in processes.items():
            process.kill()
            process.join()
            pipe.close()


def _serve(work: Callable[[Any], Any], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and ends this
    threading.Thread(target=_follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(attempt(work, pipe.recv()))


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
