"""How many threads a solver gets, and how it runs jobs on them."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from topologies.reading.errors import InputError

_T = TypeVar("_T")
_MOST_THREADS = 1024


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_count(asked: int | None) -> int:
    """By default all cores, but one in a worker process, whose siblings have the others."""
    if asked is not None and not (isinstance(asked, int) and 1 <= asked <= _MOST_THREADS):
        cause = f"should be a whole number from 1 to {_MOST_THREADS}, not {asked}"
        raise InputError("threads", cause)
    eventlet, processes = sys.modules.get("eventlet.patcher"), sys.modules.get("multiprocessing")
    if eventlet and eventlet.is_monkey_patched("thread"):
        return 1  # its threads are coroutines, which would only take turns
    return asked or (1 if processes and processes.parent_process() else core_count())


def side_by_side(
    jobs: Sequence[Callable[[], _T]], threads: int, abandon: Callable[[], None]
) -> list[_T]:
    """The jobs' results, in order. After an error or Ctrl-C, `abandon` must make them end soon."""
    if threads == 1 or len(jobs) == 1:
        return [job() for job in jobs]
    from concurrent.futures import ThreadPoolExecutor, as_completed

    with ThreadPoolExecutor(threads, "sfclab-search") as pool:
        try:
            futures = [pool.submit(job) for job in jobs]
            for future in as_completed(futures):
                future.result()
        except BaseException:
            abandon()
            raise
    return [future.result() for future in futures]
