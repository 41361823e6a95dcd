"""A sweep's files: tidy tables, a plot for each metric, and a manifest."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from datetime import datetime, timezone
from pathlib import Path
from statistics import fmean
from typing import Any

from sfclab.report.folder import image_bytes, json_bytes, write_files
from sfclab.report.spreadsheet import csv_bytes
from sfclab.sweeps.cells import describe_machine
from sfclab.sweeps.grid import Grid

MANIFEST_VERSION = 1
FILES = ("results.csv", "chains.csv", "manifest.json")
PLOTTED = {
    "place": ("objective", "cost", "latency_ms", "accepted", "seconds"),
    "simulate": ("acceptance_ratio", "cost", "path_length", "time_ms"),
    "measure": ("mean_ms", "model_ms", "p99_ms", "loss", "model_error", "calibrated_error"),
}
_MOST_IN_LEGEND = 20


def write_outputs(
    grid: Grid,
    records: Mapping[str, dict[str, Any]],
    folder: Path,
    *,
    resumed: int,
    scheduler: str | None,
) -> dict[str, Any]:
    """Rows are in the grid's order, whichever ended first. Returns the manifest, with `rows`."""
    rows, chains, machines = [], [], []
    for point in grid.points:
        record = records.get(point.id, {})
        state = "done" if "metrics" in record else "failed" if record else "pending"
        labels = {key: _as_label(value) for key, value in point.labels.items()}
        rows.append(labels | {"state": state, "error": record.get("error")})
        rows[-1] |= record.get("metrics", {})
        for row in record.get("chains", ()):
            chains.append(labels | {"chain": row["name"]} | row)
            del chains[-1]["name"]
        if "machine" in record and record["machine"] not in machines:
            machines.append(record["machine"])

    plots = {f"{metric}.png": _plot(grid, rows, metric) for metric in PLOTTED[grid.sweep.command]}
    states = Counter(row["state"] for row in rows)
    manifest = {
        "version": MANIFEST_VERSION,
        "written_at": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "sweep": json.loads(grid.sweep.model_dump_json(exclude_none=True)),
        "axes": grid.axes,
        "seeds": list(grid.sweep.seeds),
        "cells": {state: states[state] for state in ("done", "failed", "pending")}
        | {"resumed": resumed},
        "scheduler": scheduler,
        "machine": describe_machine(),
        "cell_machines": machines,
        "files": [*plots, *FILES],
    }
    tables = [
        csv_bytes(
            table, list({key: None for row in table for key in row}) or grid.axes, digits=None
        )
        for table in (rows, chains)
    ]
    write_files(folder, [*plots, *FILES], [*plots.values(), *tables, json_bytes(manifest)])
    return manifest | {"rows": rows}


def _as_label(value: object) -> object:
    return json.dumps(value, default=str) if isinstance(value, list | tuple | dict) else value


def _plot(grid: Grid, rows: list[dict[str, Any]], metric: str) -> bytes:
    """Along the first parameter that varies, with a line for each setting of the other axes."""
    from matplotlib.figure import Figure

    scenario, solver, *parameters, _seed = grid.axes
    axes_in_order = (*parameters, solver, scenario)
    varying = [axis for axis in axes_in_order if len({row[axis] for row in rows} - {None}) > 1]
    along, *others = varying or [solver]
    values = list(dict.fromkeys(row[along] for row in rows if row[along] is not None))
    numeric = all(isinstance(each, int | float) and not isinstance(each, bool) for each in values)
    lines: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in (row for row in rows if row.get(metric) is not None and row.get("valid", True)):
        name = ", ".join(
            str(row[axis]) if axis in (scenario, solver) else f"{axis}={row[axis]}"
            for axis in reversed(others)
            if row[axis] is not None
        )
        # A cell that the parameter does not apply to is a level line, to compare the others with.
        for value in values if row[along] is None else [row[along]]:
            lines[name][value if numeric else values.index(value)].append(row[metric])

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    for name, samples in lines.items():
        places = sorted(samples)
        means = [fmean(samples[place]) for place in places]
        reaches = [
            [abs(end(samples[place]) - mean) for place, mean in zip(places, means, strict=True)]
            for end in (min, max)
        ]
        axes.errorbar(places, means, reaches, fmt="o-" if numeric else "o", capsize=3, label=name)
    if not numeric:
        axes.set_xticks(range(len(values)), [str(each) for each in values], parse_math=False)
        axes.set_xlim(-0.5, len(values) - 0.5)
    if others and 0 < len(lines) <= _MOST_IN_LEGEND:
        for text in axes.legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    axes.set_xlabel(along, parse_math=False)
    axes.set(
        ylabel=metric, title=f"{metric}: the mean and range over {len(grid.sweep.seeds)} seeds"
    )
    axes.grid(alpha=0.3)
    return image_bytes(figure, "png")
