"""A network drawn for `sfclab topology show`: in characters, or as a picture."""

from sfclab.report.folder import image_bytes
from topologies.layout import WIDTH, lay_out
from topologies.network import Network

_COLUMNS, _MOST_ROWS = 78, 26
_MOST_LABELLED = 200


def sketch(network: Network) -> str:
    """A node is `o`, with its name where there is room. A character is twice as high as wide."""
    drawing = lay_out(network)
    scale = min((_COLUMNS - 1) / WIDTH, 2 * (_MOST_ROWS - 1) / drawing.height)
    at = {name: (round(x * scale), round(y * scale / 2)) for name, (x, y) in drawing.points.items()}
    grid = [[" "] * _COLUMNS for _ in range(_MOST_ROWS)]
    for (x, y), (x2, y2) in {(at[link.a], at[link.b]) for link in network.links}:
        steps = max(abs(x2 - x), abs(y2 - y))
        for step in range(1, steps):
            grid[round(y + (y2 - y) * step / steps)][round(x + (x2 - x) * step / steps)] = "."
    for x, y in at.values():
        grid[y][x] = "o"
    for name, (x, y) in at.items() if len(at) <= _MOST_LABELLED else ():
        label = f" {name[:12]} "
        for start in (x + 1, x - len(label)):
            cells = grid[y][max(start, 0) : start + len(label)]
            if len(cells) == len(label) and set(cells) <= {" ", "."}:
                grid[y][start : start + len(label)] = label.replace(" ", "\0")  # not free any more
                break
    return "\n".join("".join(row).replace("\0", " ").rstrip() for row in grid).strip("\n")


def picture(network: Network, kind: str) -> bytes:
    """A filled node has a server."""
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    drawing = lay_out(network)
    figure = Figure(figsize=(WIDTH / 100, drawing.height / 100))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(drawing.height, 0))
    axes.axis("off")
    lines = [(drawing.points[link.a], drawing.points[link.b]) for link in network.links]
    axes.add_collection(LineCollection(lines, colors="#a9b2bf", linewidths=0.9, zorder=1))
    few = len(network.nodes) <= _MOST_LABELLED
    fills = ["#1c2430" if node.server else "white" for node in network.nodes]
    xs, ys = zip(*drawing.points.values(), strict=True)
    axes.scatter(xs, ys, s=28 if few else 5, c=fills, edgecolors="#1c2430", linewidths=0.7)
    for name, (x, y) in drawing.points.items() if few else ():
        dx, dy = drawing.labels[name]
        axes.text(
            x + dx * 0.8,
            y + dy * 0.7,
            name[:20],
            ha="center",
            va="center",
            size=7,
            parse_math=False,
        )
    return image_bytes(figure, kind)
