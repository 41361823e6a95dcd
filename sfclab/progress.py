"""Progress of long steps, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_S = 1.0


class Progress:
    """Shows nothing. The command line uses `TerminalProgress`."""

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        """Yields a function to call as each of the `total` parts ends."""
        yield lambda: None


class TerminalProgress(Progress):
    """A live bar on a terminal. Elsewhere, a line for each step that took a while."""

    @contextlib.contextmanager
    def step(self, title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
        started = time.monotonic()
        if sys.stderr.isatty():
            from rich import console, progress

            columns = (
                progress.SpinnerColumn(),
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
            )
            # Seldom, because drawing takes time from the cores that carry the probes.
            with progress.Progress(
                *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=2
            ) as bar:
                task = bar.add_task(title, total=total)
                yield lambda: bar.advance(task)
        else:
            yield lambda: None
        if (elapsed_s := time.monotonic() - started) >= _QUIET_S:
            print(f"{title}: {elapsed_s:.1f} s", file=sys.stderr, flush=True)
