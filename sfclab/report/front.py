"""The files of `sfclab pareto`: its result as JSON and CSV, and a plot."""

import csv
import io
from typing import Any

from sfclab.report.folder import json_bytes

FILES = ("pareto.json", "pareto.csv", "pareto.svg", "pareto.png")
_COLUMNS = ("alpha", "cost", "latency_ms", "accepted", "status", "objective", "gap", "on_front")


def render_front(document: dict[str, Any], title: str) -> list[bytes]:
    """The contents of FILES. `document` is `Front.document()`."""
    table = io.StringIO()
    writer = csv.DictWriter(table, _COLUMNS, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(document["points"])
    figure, images = _plot(document, title), []
    for kind in ("svg", "png"):
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=150)
        images.append(image.getvalue())
    return [json_bytes(document), table.getvalue().encode(), *images]


def _plot(document: dict[str, Any], title: str) -> Any:
    from matplotlib.figure import Figure

    def coordinates(points: list[dict[str, Any]]) -> tuple[list[float], list[float]]:
        return [p["cost"] for p in points], [p["latency_ms"] for p in points]

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    front, knee = document["front"], document["knee"]
    places = list(zip(*coordinates(front), strict=True))
    others = [
        point
        for point in document["points"]
        if point["accepted"] and point["latency_ms"] is not None
        if (point["cost"], point["latency_ms"]) not in places
    ]
    if others:
        axes.plot(*coordinates(others), "x", color="grey", label="dominated, or fewer chains")
    if front:
        axes.plot(*coordinates(front), "o-", color="tab:blue", label="front, with alpha")
        ring: dict[str, Any] = {"markersize": 14, "markerfacecolor": "none", "markeredgewidth": 2}
        axes.plot(*coordinates([knee]), "o", color="tab:red", label="knee", **ring)
        axes.legend()
    for point, place in zip(front, places, strict=True):
        axes.annotate(f"{point['alpha']:g}", place, xytext=(8, 7), textcoords="offset points")
    axes.set(xlabel="Cost", ylabel="Sum of the chains' latencies (ms)")
    axes.set_title(f"{title}, placed by {document['solver']}", parse_math=False)
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    return figure
