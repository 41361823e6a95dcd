"""The report as one HTML page, with its charts as inline SVG."""

import math
from collections import Counter
from importlib.resources import files
from itertools import pairwise
from typing import Any

from jinja2 import Environment, StrictUndefined

from sfclab.report import figures
from topologies.layout import WIDTH, NetworkMap, lay_out
from topologies.network import Network

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
_LANE = 3.5  # between routes on one link
_FILTERS = (
    *("figure", "percent", "share_text", "interval_text"),
    *("pace_text", "invalid_text", "stolen_text", "weights_text", "overhead_text", "loss_text"),
    *("stops", "trunk", "entries", "remarks"),
)
_TERMS = {
    "propagation": ("Propagation", "#4477aa"),
    "link_queue": ("Link queues", "#66ccee"),
    "virtualization": ("Virtualization", "#228833"),
    "server_queue": ("Server queues", "#ccbb44"),
    "switching": ("Switching", "#aa3377"),
}


def render_page(document: dict[str, Any], network: Network, title: str) -> str:
    drawing = lay_out(network)
    rows = [dict(row) for row in document["chains"] if row["accepted"]]
    paths = _route_paths(drawing, list(map(_hops, rows)))
    hosting = Counter[str]()
    for index, (row, path) in enumerate(zip(rows, paths, strict=True)):
        rings = {node: hosting[node] for node in row["nodes"]}
        hosting.update(list(rings))
        row |= {"path": path, "colour": _COLOURS[index % len(_COLOURS)], "rings": rings}
    lines = figures.lines(rows)
    for line in lines:
        calibrated_ms = line["calibrated_model_ms"]
        line["overhead_ms"] = calibrated_ms and calibrated_ms - line["model_ms"]
    longest_ms = max(
        (
            max(
                row["calibrated_model_ms"] or row["model_ms"] or 0,
                row["measured"]["mean_ms"] or 0,
                row["measured"]["p95_ms"] or 0,
            )
            for row in lines
        ),
        default=1,
    )

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {name: getattr(figures, name) for name in _FILTERS}
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    return template.render(
        title=title,
        run=document,
        rows=rows,
        lines=lines,
        zip=zip,
        refused=[row for row in document["chains"] if not row["accepted"]],
        network=network,
        drawing=drawing,
        hosting=hosting,
        width=WIDTH,
        ticks=_ticks(longest_ms or 1),
        terms=_TERMS,
    )


def _hops(row: dict[str, Any]) -> list[tuple[str, str]]:
    """A link that several sources take to their first stop is there once."""
    first = dict.fromkeys(hop for path in figures.entries(row) for hop in pairwise(path))
    return [*first, *(hop for path in row["segments"][1:] for hop in pairwise(path))]


def _route_paths(drawing: NetworkMap, routes: list[list[tuple[str, str]]]) -> list[str]:
    """An SVG path for each route's hops. Crossings of one link lie side by side."""
    crossings = Counter(frozenset(hop) for route in routes for hop in route)
    drawn = Counter[frozenset[str]]()
    paths = []
    for route in routes:
        strokes, reached = [], None
        for hop in route:
            link = frozenset(hop)
            lane = (drawn[link] - (crossings[link] - 1) / 2) * min(_LANE, 30 / crossings[link])
            drawn[link] += 1
            (x1, y1), (x2, y2) = (drawing.points[node] for node in sorted(hop))
            length = math.hypot(x2 - x1, y2 - y1) or 1
            dx, dy = lane * (y1 - y2) / length, lane * (x2 - x1) / length
            start, end = (
                f"{x + dx:.1f},{y + dy:.1f}" for x, y in map(drawing.points.__getitem__, hop)
            )
            strokes.append(f"{'L' if hop[0] == reached else 'M'}{start} L{end}")
            reached = hop[1]
        paths.append(" ".join(strokes))
    return paths


def _ticks(longest: float) -> list[float]:
    """Round steps from 0 to just past `longest`."""
    power = 10 ** math.floor(math.log10(longest / 8))
    step = next(power * factor for factor in (1, 2, 5, 10) if longest / (power * factor) <= 8)
    return [index * step for index in range(math.ceil(longest / step) + 1)]
