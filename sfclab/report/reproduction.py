"""The files of one experiment of `sfclab reproduce`: JSON, CSV, and a plot of its tables."""

import math
from collections import defaultdict
from typing import Any

from sfclab.report.folder import image_bytes, json_bytes
from sfclab.report.spreadsheet import csv_bytes

_COLUMNS = (
    *("quantity", "along", "case", "algorithm", "paper", "ours", "auto"),
    *("ours_low", "ours_high", "auto_low", "auto_high", "reading"),
)
_MOST_UPRIGHT = 6


def files_of(name: str) -> list[str]:
    return [f"{name}.{kind}" for kind in ("json", "csv", "png")]


def title_of(table: dict[str, Any]) -> str:
    return str(table["quantity"]) + (f" ({table['reading']})" if table["reading"] else "")


def render_findings(document: dict[str, Any]) -> list[bytes]:
    """The contents of `files_of` its name."""
    from matplotlib.figure import Figure

    tables = document["tables"]
    columns = min(len(tables), 2)
    lines = math.ceil(len(tables) / columns)
    figure = Figure(figsize=(6 * columns, 3.8 * lines + 0.3), layout="constrained")
    for position, table in enumerate(tables, start=1):
        _draw(figure.add_subplot(lines, columns, position), table)
    figure.suptitle(f"{document['name']}, {document['size']} size; bars are 95% intervals")
    rows = [table | row for table in tables for row in table["rows"]]
    return [json_bytes(document), csv_bytes(rows, _COLUMNS), image_bytes(figure, "png")]


def _draw(axes: Any, table: dict[str, Any]) -> None:
    if len({row["case"] for row in table["rows"]}) == 1:  # or all would be drawn on one line
        apart = [row | {"case": row["algorithm"]} for row in table["rows"]]
        table = table | {"along": "algorithm", "rows": apart}
    series = defaultdict(list)
    for row in table["rows"]:
        series[row["algorithm"]].append(row)
    drawn: set[tuple[object, float]] = set()
    for index, (algorithm, rows) in enumerate(series.items()):
        for key, style, colour, label in (
            ("ours", "o-", f"C{index}", algorithm),
            ("paper", "x--", f"C{index}", f"{algorithm}, paper"),
            ("auto", "s:", "black", "_" if drawn else "auto"),
        ):
            points = {(row["case"], row[key]): None for row in rows if row[key] is not None}
            if points and not (key == "auto" and drawn >= points.keys()):
                axes.plot(
                    *zip(*points, strict=True), style, color=colour, label=label, markersize=5
                )
                bars = [
                    (row["case"], row[f"{key}_low"], row[f"{key}_high"])
                    for row in rows
                    if row.get(f"{key}_low") is not None
                ]
                for case, low, high in bars:
                    axes.plot([case, case], [low, high], "_-", color=colour, alpha=0.5)
            if key == "auto":
                drawn |= points.keys()
    cases = list(dict.fromkeys(row["case"] for row in table["rows"]))
    if isinstance(cases[0], str):
        axes.tick_params("x", labelrotation=90 * (len(cases) > _MOST_UPRIGHT))
    else:
        axes.set_xticks(cases)
    if table["quantity"].startswith("Seconds"):
        axes.set_yscale("log")
    axes.set(xlabel=table["along"], title=title_of(table))
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(fontsize="x-small")
