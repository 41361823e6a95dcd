"""The files of `sfclab schedule`: the schedule, its Gantt chart, and the front."""

from typing import Any

from sfclab.report.folder import image_bytes, json_bytes
from sfclab.report.spreadsheet import csv_bytes

FILES = ("schedule.json", "schedule.csv", "front.csv", "front.png", "gantt.svg", "gantt.png")
_MOST_LABELS = 60


def render_timetable(document: dict[str, Any], machines: list[str], title: str) -> list[bytes]:
    """The contents of FILES. `document` is `Schedule.document()`."""
    title = f"{title}, scheduled by {document['solver']}"
    gantt = _gantt(document["schedule"], machines, title)
    return [
        json_bytes(document),
        *(csv_bytes(document[key], list(document[key][0])) for key in ("schedule", "front")),
        image_bytes(_front(document["front"], title), "png"),
        image_bytes(gantt, "svg"),
        image_bytes(gantt, "png"),
    ]


def _gantt(entries: list[dict[str, Any]], machines: list[str], title: str) -> Any:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, min(1.6 + 0.3 * len(machines), 40)), layout="constrained")
    axes = figure.subplots()
    requests = {name: n for n, name in enumerate(dict.fromkeys(e["request"] for e in entries))}
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in machines}
    for entry in entries:
        rows[entry["machine"]].append(entry)
    for row, listed in enumerate(rows.values()):
        bars = [(entry["start_ms"], entry["end_ms"] - entry["start_ms"]) for entry in listed]
        colours = [colormaps["Set3"](requests[entry["request"]] % 12) for entry in listed]
        axes.broken_barh(bars, (row - 0.4, 0.8), facecolors=colours, edgecolors="grey", lw=0.4)
        for entry, (start_ms, length_ms) in zip(listed, bars, strict=True):
            if len(entries) <= _MOST_LABELS:
                label = f"{entry['request'][:12]}[{entry['position']}]"
                middle = start_ms + length_ms / 2
                axes.text(middle, row, label, ha="center", va="center", size=7, parse_math=False)
    axes.set_yticks(range(len(machines)), [name[:30] for name in machines], parse_math=False)
    axes.set(xlabel="Time (ms); a request keeps its colour", ylim=(len(machines) - 0.5, -0.5))
    axes.set_xlim(left=0)
    axes.set_title(title, parse_math=False)
    return figure


def _front(points: list[dict[str, Any]], title: str) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    x, y, shade = (
        [point[key] for point in points]
        for key in ("transmission_ms", "idle_capacity", "processing_ms")
    )
    figure.colorbar(axes.scatter(x, y, c=shade), label="Processing (ms)")
    axes.plot(x[0], y[0], "o", color="tab:red", ms=14, mfc="none", mew=2, label="least fitness")
    axes.set(xlabel="Transmission (ms)", ylabel="Idle capacity (kbit ms)")
    axes.set_title(title, parse_math=False)
    axes.margins(0.1)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
