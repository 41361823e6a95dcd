"""Results as CSV. A measurement's has one row for each chain, of its worst source."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from placement.model.evaluator import LATENCY_TERMS
from sfclab.report.figures import route_text

_MEASURED = ("median_ms", "mean_ms", "p5_ms", "p95_ms", "p99_ms", "sent", "received")
MEASURED_COLUMNS = (
    *("name", "accepted", "functions", "model_ms", "calibrated_model_ms"),
    *_MEASURED,
    *("model_error", "calibrated_error", "max_latency_ms"),
    *(f"{term}_ms" for term in LATENCY_TERMS),
    *("visited", "route", "reason"),
    *("mean_low_ms", "mean_high_ms", "loss", "declared_mbps", "offered_mbps", "mm1_ms", "md1_ms"),
    *("valid", "expected_loss", "datapath", "worst_source"),
)


def csv_bytes(
    rows: Iterable[Mapping[str, Any]], columns: Sequence[str], digits: int | None = 6
) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_as_cell(row.get(column), digits) for column in columns] for row in rows)
    return text.getvalue().encode(errors="replace")


def render_csv(document: dict[str, Any]) -> bytes:
    return csv_bytes(measured_rows(document), MEASURED_COLUMNS)


def measured_rows(document: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for row in document["chains"]:
        cells = row | {key: document[key] for key in ("valid", "datapath")}
        if row["accepted"]:
            cells |= row["measured"]
            cells |= {f"{term}_ms": value for term, value in row["model_terms_ms"].items()}
            models = row.get("queue_models", {})
            cells |= {f"{name}_ms": each["model_ms"] for name, each in models.items()}
            cells |= {
                "functions": len(row["functions"]),
                "visited": " > ".join(row["visited"] or ()),
                "route": route_text(row),
                "reason": "; ".join(row["faults"]),
            }
        rows.append(cells)
    return rows


def _as_cell(value: object, digits: int | None) -> object:
    """A spreadsheet would run a name such as `=cmd()` as a formula, unless it starts with `'`."""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return round(value, digits) if isinstance(value, float) and digits else value
