"""Runs a whole sfclab command for the benchmarks, and measures it."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:])
print(os.wait4(child.pid, 0)[2].ru_maxrss, file=sys.stderr)
"""


def command(name: str, document: dict[str, Any], *arguments: object) -> tuple[Any, float, float]:
    """What it prints for `document`, its seconds, and its peak resident megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.json"
        path.write_text(json.dumps(document))
        argv = [sys.executable, "-m", "sfclab", name, str(path), "--json", *map(str, arguments)]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _LAUNCHER, *argv], capture_output=True, cwd=folder, check=True
        )
        seconds = time.perf_counter() - started
    *said, peak_kb = done.stderr.decode().splitlines()
    if not done.stdout:
        sys.exit("\n".join(said))
    return json.loads(done.stdout), seconds, int(peak_kb) / 1000
