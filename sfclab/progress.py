"""Progress of long steps, on standard error."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

_QUIET_S = 2.0
_LINE_EVERY_S = 10.0


class Progress:
    """Shows nothing. The command line uses `TerminalProgress`."""

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """Yields a function to call as each of the `total` parts ends."""
        yield lambda: None


class TerminalProgress(Progress):
    """A live bar on a terminal, and a line now and then in a log. A quick step leaves no trace."""

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        started = time.monotonic()
        with (_bar if sys.stderr.isatty() else _lines)(title, total) as advance:
            yield advance
        if (elapsed_s := time.monotonic() - started) >= _QUIET_S:
            print(f"{title}: done in {elapsed_s:.0f} s", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _bar(title: str, total: int | None) -> Iterator[Callable[[], None]]:
    from rich import console, progress

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
    )
    # Drawn seldom, because drawing takes time from the cores that carry the probes.
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=2
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)


@contextlib.contextmanager
def _lines(title: str, total: int | None) -> Iterator[Callable[[], None]]:
    done, ended = 0, threading.Event()

    def advance() -> None:
        nonlocal done
        done += 1

    def report() -> None:
        wait_s = _QUIET_S
        while not ended.wait(wait_s):
            print(
                f"{title}: {f'{done / total:.0%}' if total else '...'}", file=sys.stderr, flush=True
            )
            wait_s = _LINE_EVERY_S

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield advance
    finally:
        ended.set()
        reporter.join()
