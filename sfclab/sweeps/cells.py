"""Runs one cell of a sweep, in whichever process and on whichever machine it is sent to."""

import contextlib
import errno
import json
import os
import platform
import socket
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from placement.batch import place
from placement.experiments.simulation import simulate
from placement.model.scenario import Scenario, load_scenario
from placement.warm_up import warm_up
from sfclab.report.figures import route_text
from sfclab.report.spreadsheet import MEASURED_COLUMNS, measured_rows
from topologies.reading.errors import collected

_PACKAGES = ("sfclab", "highspy", "mininet", "networkx", "numba", "numpy", "os-ken", "topohub")
_PLACED = (
    *("status", "objective", "lower_bound", "gap", "cost", "latency_ms"),
    *("servers_used", "mean_link_utilisation"),
)
# An abstract socket is a lock that is the machine's, and that ends with its process.
_TESTBED_LOCK = "\0sfclab-sweep-testbed"

_Rows = tuple[dict[str, Any], list[dict[str, Any]]]


@dataclass(frozen=True)
class Cell:
    command: str
    scenario: str  # as JSON
    solver: str
    arguments: dict[str, Any]
    config: Any


def run_cell(cell: Cell) -> dict[str, Any]:
    """Plain data: the cell's `metrics`, a row for each of its `chains`, and how it ran."""
    with collected() as warnings, contextlib.ExitStack() as held:
        scenario = load_scenario(json.loads(cell.scenario))
        if cell.command == "measure":
            held.enter_context(only_testbed())
        else:
            warm_up(cell.solver, scenario, batch=cell.command == "place")
        started_at, started = time.time(), time.monotonic()
        metrics, chains = _COMMANDS[cell.command](cell, scenario)
        seconds = time.monotonic() - started
    return {
        "metrics": metrics | {"seconds": seconds},
        "chains": chains,
        "warnings": warnings,
        "started_at": started_at,
        "machine": describe_machine(),
    }


@cache
def describe_machine() -> dict[str, Any]:
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return {
        "host": platform.node(),
        "system": platform.platform(),
        "processor": processor,
        "cores": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30, 1),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
    }


@contextlib.contextmanager
def only_testbed() -> Iterator[None]:
    """Wait until no other sweep's cell has a testbed on this machine."""
    with socket.socket(socket.AF_UNIX) as lock:
        while True:
            try:
                lock.bind(_TESTBED_LOCK)
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            time.sleep(0.5)
        yield


def _place(cell: Cell, scenario: Scenario) -> _Rows:
    arguments = dict(cell.arguments)
    gap = arguments.pop("target_gap", 0.0)
    document = place(scenario, cell.solver, gap=gap, threads=1, **arguments).document()
    chains = [
        {key: row.get(key) for key in ("name", "accepted", "latency_ms", "idle_latency_ms")}
        | {"route": route_text(row) if row["accepted"] else None, "reason": row.get("reason")}
        for row in document["chains"]
    ]
    return _placed(document), chains


def _placed(document: dict[str, Any]) -> dict[str, Any]:
    accepted = sum(row["accepted"] for row in document["chains"])
    counts = {"accepted": accepted, "refused": len(document["chains"]) - accepted}
    return counts | {key: document[key] for key in _PLACED}


def _simulate(cell: Cell, scenario: Scenario) -> _Rows:
    document = simulate(scenario, cell.solver, **cell.arguments).document()
    metrics = {key: document[key] for key in ("accepted", "timed_out")}
    for key, estimate in document.items():
        if isinstance(estimate, dict):
            metrics[key] = estimate["mean"]
            metrics |= {f"{key}_{end}": estimate[end] for end in ("low", "high")}
    return metrics, []


def _measure(cell: Cell, scenario: Scenario) -> _Rows:
    from sfclab.testbed import measure  # Mininet is for Linux alone

    with tempfile.TemporaryDirectory() as folder:
        config = None if cell.config is None else Path(folder, "config.json")
        if config is not None:
            config.write_text(json.dumps(cell.config))
        document = measure(scenario, cell.solver, config=config, **cell.arguments).document()
    chains = [{key: row.get(key) for key in MEASURED_COLUMNS} for row in measured_rows(document)]
    metrics = _placed(document) | {key: document[key] for key in ("passed", "valid")}
    metrics["datapath_used"] = document["datapath"]
    metrics["dilation_used"] = document.get("dilation")
    for key in ("model_ms", "calibrated_model_ms", "median_ms", "mean_ms", "p99_ms", "loss"):
        values: list[Any] = [row[key] for row in chains if row[key] is not None]
        metrics[key] = sum(values) / len(values) if values else None
    for key in ("model_error", "calibrated_error"):
        metrics[key] = document[key] and document[key]["median"]
    return metrics, chains


_COMMANDS = {"place": _place, "simulate": _simulate, "measure": _measure}
