"""`sfclab sweep`."""

import sys
from collections import defaultdict
from pathlib import Path
from statistics import fmean
from typing import Annotated, Any

import typer

from sfclab.cli.exits import REFUSED
from sfclab.cli.options import AsJson, Workers
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress
from sfclab.report.figures import figure

_MOST_LINES = 60


def sweep(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A sweep, in YAML or JSON.", readable=False)
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="Cells that are done there are not run again.", readable=False
        ),
    ] = Path("sfclab-sweep"),
    workers: Workers = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the cells on this Dask cluster.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Run place, simulate or measure over a grid of scenarios, solvers, parameters and seeds."""
    from sfclab.sweeps.running import run_sweep

    summary = run_sweep(
        file, out, workers=workers, scheduler=scheduler, progress=TerminalProgress()
    )
    (print_json if as_json else _print_summary)(summary)
    print(f"Results: {out / 'results.csv'}", file=sys.stderr if as_json else sys.stdout)
    if any(row["state"] != "done" or not row.get("valid", True) for row in summary["rows"]):
        raise typer.Exit(REFUSED)


def _print_summary(summary: dict[str, Any]) -> None:
    from sfclab.sweeps.outputs import PLOTTED

    rows, metrics = summary["rows"], PLOTTED[summary["sweep"]["command"]]
    axes = [axis for axis in summary["axes"] if len({row[axis] for row in rows}) > 1]
    shown = [axis for axis in axes if axis != "seed"] or ["solver"]
    groups, faults = defaultdict(list), []
    for row in rows:
        if row["state"] == "done" and row.get("valid", True):
            groups[tuple("-" if row[axis] is None else row[axis] for axis in shown)].append(row)
        else:
            name = ", ".join(f"{axis} {row[axis]}" for axis in axes if row[axis] is not None)
            fault = row["error"] or "invalid, as the machine was the bottleneck"
            faults.append(f"{name or 'The cell'}: {fault}")

    def mean(group: list[dict[str, Any]], metric: str) -> str:
        values = [row[metric] for row in group if row[metric] is not None]
        return figure(fmean(values) if values else None)

    if 0 < len(groups) <= _MOST_LINES:
        print_table(
            [*shown, "seeds>", *(f"{metric}>" for metric in metrics)],
            [[*key, len(own), *(mean(own, m) for m in metrics)] for key, own in groups.items()],
        )
        print()
    print(*faults[:_MOST_LINES], sep="\n", end="\n" * bool(faults))
    print(
        "{done} cells are done, {resumed} of them before; {failed} failed.".format(
            **summary["cells"]
        )
    )
