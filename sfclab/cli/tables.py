"""JSON, tables and lists of chains, for a terminal."""

import json
from collections.abc import Sequence
from typing import Any

from sfclab.report.figures import entries, figure, route_text


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """A heading that ends in `>` is that of a column of figures. Nothing is cut or wrapped."""
    cells = [
        [heading.rstrip(">") for heading in headings],
        *([str(c) for c in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        padded = (
            cell.rjust(width) if heading.endswith(">") else cell.ljust(width)
            for cell, width, heading in zip(line, widths, headings, strict=True)
        )
        print("  ".join(padded).rstrip())


def print_chains(rows: Sequence[dict[str, Any]]) -> None:
    """The latency is the one that the bound is for: that of the worst source."""
    accepted = [row for row in rows if row["accepted"]]
    states = ["state"] if any("state" in row for row in accepted) else []
    if accepted:
        print_table(
            ["chain", *states, "latency ms>", "bound ms>", "route"],
            [
                [
                    row["name"],
                    *(row[key] for key in states),
                    figure(row.get("worst_latency_ms", row["latency_ms"]), "infinite"),
                    figure(row["max_latency_ms"]),
                    route_text(row, brief=True),
                ]
                for row in accepted
            ],
        )
    if any(row.get("branches") for row in accepted):
        print("With several sources, the latency is that of the worst.")
    print_reasons(rows)
    for row in rows:
        print_warnings([f"chain {row['name']}: {each}" for each in row.get("warnings", ())])


def print_sources(row: dict[str, Any]) -> None:
    """Of a chain whose `source` is a list or "*"."""
    print_table(
        ["source", "latency ms>", "route"],
        [
            [
                each["source"],
                figure(each["latency_ms"], "infinite"),
                route_text(row | {"segments": [entry, *row["segments"][1:]], "branches": []}),
            ]
            for each, entry in zip(row["sources"], entries(row), strict=True)
        ],
    )


def print_warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}")


def print_reasons(rows: Sequence[dict[str, Any]]) -> None:
    for row in rows:
        if "reason" in row:
            print(f"{row['name']} is {row.get('state', 'refused')}: {row['reason']}")
