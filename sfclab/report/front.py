"""The files of `sfclab pareto`: its result as JSON and CSV, and a plot."""

from typing import Any

from sfclab.report.folder import image_bytes, json_bytes
from sfclab.report.spreadsheet import csv_bytes

FILES = ("pareto.json", "pareto.csv", "pareto.svg", "pareto.png")
_COLUMNS = ("alpha", "cost", "latency_ms", "accepted", "status", "objective", "gap", "on_front")
_NEAR = 0.06
_Place = tuple[float, float]


def render_front(document: dict[str, Any], title: str) -> list[bytes]:
    """The contents of FILES. `document` is `Front.document()`."""
    figure = _plot(document, title)
    images = [image_bytes(figure, kind) for kind in ("svg", "png")]
    return [json_bytes(document), csv_bytes(document["points"], _COLUMNS), *images]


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
    for place, alphas in _labels(places, [point["alpha"] for point in front]):
        axes.annotate(alphas, place, xytext=(8, 8), textcoords="offset points")
    axes.set(xlabel="Cost", ylabel="Sum of the chains' latencies (ms)")
    axes.set_title(f"{title}, placed by {document['solver']}", parse_math=False)
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    return figure


def _labels(places: list[_Place], alphas: list[float]) -> list[tuple[_Place, str]]:
    """Points so close that their labels would overlap share one."""
    spans = [max(axis) - min(axis) for axis in zip(*places, strict=True)]
    labels: list[tuple[_Place, str]] = []
    for place, alpha in zip(places, alphas, strict=True):
        if labels and all(
            abs(a - b) <= _NEAR * span
            for a, b, span in zip(place, labels[-1][0], spans, strict=True)
        ):
            labels[-1] = labels[-1][0], f"{labels[-1][1]}, {alpha:g}"
        else:
            labels.append((place, f"{alpha:g}"))
    return labels
