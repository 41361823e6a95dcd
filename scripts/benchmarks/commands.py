"""For the benchmarks: runs a whole sfclab command and measures it, and judges targets."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:])
print(os.wait4(child.pid, 0)[2].ru_maxrss, file=sys.stderr)
"""
_SAMPLE_EVERY_S = 2


def command(
    name: str,
    document: dict[str, Any],
    *arguments: object,
    environment: dict[str, str] | None = None,
) -> tuple[Any, float, float]:
    """What it prints for `document`, its seconds, and its peak resident megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.json"
        path.write_text(json.dumps(document))
        argv = [sys.executable, "-m", "sfclab", name, str(path), "--json", *map(str, arguments)]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _LAUNCHER, *argv],
            capture_output=True,
            cwd=folder,
            env=environment,
            check=True,
        )
        seconds = time.perf_counter() - started
    *said, peak_kb = done.stderr.decode().splitlines()
    if not done.stdout:
        sys.exit("\n".join(said))
    return json.loads(done.stdout), seconds, int(peak_kb) / 1000


def watched(
    arguments: list[str], environment: dict[str, str] | None = None
) -> tuple[float, float, str]:
    """Its seconds, the peak of its processes' summed megabytes, and its standard error."""
    argv = [sys.executable, "-m", "sfclab", *arguments]
    streams: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    started, peak, errors = time.monotonic(), 0.0, ""
    with (
        tempfile.TemporaryDirectory() as elsewhere,  # or `-m` would find the checkout first
        subprocess.Popen(argv, env=environment, cwd=elsewhere, text=True, **streams) as process,
    ):
        while process.returncode is None:
            peak = max(peak, sum(map(_megabytes, family(process.pid))))
            with contextlib.suppress(subprocess.TimeoutExpired):
                errors = process.communicate(timeout=_SAMPLE_EVERY_S)[1]
        return time.monotonic() - started, peak, errors


def family(pid: int) -> Iterator[int]:
    """A process, and all below it."""
    yield pid
    with contextlib.suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            with contextlib.suppress(OSError):
                for child in listing.read_text().split():
                    yield from family(int(child))


def _megabytes(pid: int) -> float:
    """Its proportional set size."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024
    return 0


class Targets:
    """Collects them as they are judged. `report` prints them, and gives the exit status."""

    def __init__(self) -> None:
        self._judged: list[tuple[bool, str]] = []

    def holds(self, claim: str, met: bool) -> None:
        self._judged.append((bool(met), claim))

    def at_most(self, name: str, value: float, limit: float, form: str = ".4g") -> None:
        self.holds(f"{name}: {value:{form}}, against at most {limit:{form}}", value <= limit)

    def at_least(self, name: str, value: float, limit: float, form: str = ".4g") -> None:
        self.holds(f"{name}: {value:{form}}, against at least {limit:{form}}", value >= limit)

    def report(self) -> int:
        print(
            "",
            *(f"{'met' if met else 'MISSED':<7}{claim}" for met, claim in self._judged),
            sep="\n",
        )
        return int(not all(met for met, _ in self._judged))
