"""Runs a whole sfclab command for the benchmarks, and measures it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any


def command(name: str, document: dict[str, Any], *arguments: object) -> tuple[Any, float, float]:
    """What it prints for `document`, its seconds, and its peak resident megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.json"
        path.write_text(json.dumps(document))
        argv = [sys.executable, "-m", "sfclab", name, str(path), "--json", *map(str, arguments)]
        started = time.perf_counter()
        with subprocess.Popen(
            argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=folder
        ) as process:
            printed = process.stdout.read()
            usage = os.wait4(process.pid, 0)[2]
    return json.loads(printed), time.perf_counter() - started, usage.ru_maxrss / 1000
