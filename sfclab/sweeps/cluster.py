"""Runs a sweep's cells on a Dask cluster."""

import contextlib
import logging
import pickle
import secrets
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

from emulation.machine import MachineError
from placement.solvers.interface import MissingExtraError
from sfclab.sweeps.cells import Cell, run_cell
from sfclab.workers import Failure, attempt
from topologies.reading.errors import InputError, warn

_CONNECT_TIMEOUT_S = 10
_MOST_SUBMITTED = 4096


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise MissingExtraError("dask") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (ValueError, TypeError) as error:
        cause = f"should be an address such as tcp://127.0.0.1:8786 ({error})"
        raise InputError("--scheduler", cause) from None
    except OSError:
        raise MachineError(f"no Dask scheduler answers at {address}") from None
    with client:
        if not client.nthreads():
            warn("--scheduler", "has no workers yet; the sweep waits for some")
        yield client


def run_on_cluster(client: Any, cells: Sequence[Cell]) -> Iterator[tuple[int, Any]]:
    """As `run_jobs`. Dask runs a lost worker's cells again, unless one kills several."""
    from distributed import as_completed

    run, waiting = secrets.token_hex(4), enumerate(cells)
    positions, ending = {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for position, cell in islice(waiting, count):
            future = client.submit(_work, cell, key=f"sfclab-{run}-{position}", priority=-position)
            positions[future.key] = position
            ending.add(future)

    submit(_MOST_SUBMITTED)
    for future in ending:
        try:
            outcome = future.result()
        except (CancelledError, OSError):
            raise MachineError(
                "the Dask scheduler has gone; run the sweep again to go on"
            ) from None
        except Exception as error:
            outcome = Failure(f"{type(error).__name__}: {error}")
        yield positions.pop(future.key), outcome
        future.release()
        submit(1)


def _work(cell: Cell) -> Any:
    """A measurement gets a process of its own, so that no other thread upsets its timing."""
    if cell.command != "measure":
        return attempt(run_cell, cell)
    argv = [sys.executable, "-m", __name__]
    done = subprocess.run(argv, input=pickle.dumps(cell), stdout=subprocess.PIPE)
    if done.returncode:
        return Failure(f"its process ended with status {done.returncode}")
    return pickle.loads(done.stdout)


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(attempt(run_cell, pickle.load(sys.stdin.buffer))))
