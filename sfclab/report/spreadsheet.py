"""Results as CSV. A measurement's has one row for each chain."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from placement.evaluator import LATENCY_TERMS
from sfclab.report.figures import route_text

_MEASURED = ("median_ms", "mean_ms", "p5_ms", "p95_ms", "p99_ms", "sent", "received")
_COLUMNS = (
    *("name", "accepted", "functions", "model_ms", "calibrated_model_ms"),
    *_MEASURED,
    *("model_error", "calibrated_error", "max_latency_ms"),
    *(f"{term}_ms" for term in LATENCY_TERMS),
    *("visited", "route", "reason"),
)


def csv_bytes(rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_as_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue().encode(errors="replace")


def render_csv(document: dict[str, Any]) -> bytes:
    rows = []
    for row in document["chains"]:
        cells = dict(row)
        if row["accepted"]:
            cells |= row["measured"]
            cells |= {f"{term}_ms": value for term, value in row["model_terms_ms"].items()}
            cells |= {
                "functions": len(row["functions"]),
                "visited": " > ".join(row["visited"] or ()),
                "route": route_text(row),
                "reason": "; ".join(row["faults"]),
            }
        rows.append(cells)
    return csv_bytes(rows, _COLUMNS)


def _as_cell(value: object) -> object:
    """A spreadsheet would run a name such as `=cmd()` as a formula, unless it starts with `'`."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return round(value, 6) if isinstance(value, float) else value
