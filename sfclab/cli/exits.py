"""Exit statuses, and the errors that lead to each without a traceback."""

import contextlib
import sys
from collections.abc import Iterator

from emulation.machine import MachineError
from topologies.reading.errors import InputError

REFUSED, BAD_INPUT, MACHINE_LACKS = 1, 2, 3


def complain(message: object) -> None:
    print(f"error: {message}", file=sys.stderr)


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        from controller_app.functions.linux.namespaces import CommandError
        from controller_app.intent.store import StoreError
        from controller_app.openflow.preparation import MissingFrameworkError
        from placement.solvers.interface import MissingExtraError, SolverError
        from sfclab.client import ApiError, UnreachableError

        if isinstance(error, InputError):
            status = BAD_INPUT
        elif isinstance(error, SolverError):
            status = REFUSED
        elif isinstance(error, ApiError):
            status = api_status(error.status)
        elif isinstance(
            error,
            MachineError
            | CommandError
            | MissingExtraError
            | MissingFrameworkError
            | StoreError
            | UnreachableError,
        ):
            status = MACHINE_LACKS
        else:
            raise
        complain(error)
        raise SystemExit(status) from None


def api_status(http_status: int) -> int:
    return REFUSED if http_status in (409, 429) or http_status >= 500 else BAD_INPUT
