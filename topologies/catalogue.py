"""The catalogue: TopoHub's SNDlib, Topology Zoo, CAIDA, backbones and Gabriel graphs.

Beside them are `optical/cost239` and `optical/usnet`, with the links and lengths that Michael
Doherty's XLRON gives. Its coordinates contradict those lengths, and are left out.
"""

import csv
from functools import cache
from pathlib import Path

import topohub

from topologies.reading.errors import InputError, quoted, suggestion
from topologies.topology import Demand, Topology, looks_like_pixels, unique_names

_OPTICAL = {f"optical/{path.stem}": path for path in Path(__file__).with_name("data").glob("*.csv")}


@cache
def catalogue_names() -> list[str]:
    root = Path(topohub.__file__).parent / "data"
    hub = (path.relative_to(root).as_posix()[: -len(".json")] for path in root.rglob("*.json"))
    return sorted([*hub, *_OPTICAL])


def read_catalogue(name: str, place: str) -> Topology:
    names = catalogue_names()
    if name not in names:
        raise InputError(
            place, f"no network {quoted(name)} in the catalogue{suggestion(name, names)}"
        )
    if name in _OPTICAL:
        return _read_links(_OPTICAL[name])
    source = topohub.get(name)
    labels = unique_names({node["id"]: node.get("name") for node in source["nodes"]})
    # TopoHub reads SNDlib's pixels as degrees, so its lengths for them are meaningless.
    # Gabriel graphs lie on a plane, and their lengths are right.
    in_pixels = name.startswith("sndlib/") and looks_like_pixels(
        value for node in source["nodes"] for value in node["pos"]
    )
    axes = ("x", "y") if in_pixels or name.startswith("gabriel/") else ("lon", "lat")
    return Topology(
        nodes=[
            {"name": labels[node["id"]], **dict(zip(axes, node["pos"], strict=True))}
            for node in source["nodes"]
        ],
        links=[
            {"a": labels[edge["source"]], "b": labels[edge["target"]]}
            | ({} if in_pixels else {"length_km": edge["dist"]})
            for edge in source["edges"]
        ],
        demands=[
            Demand(f"{labels[a]}_{labels[b]}", labels[a], labels[b], float(value))
            for a, row in (source["graph"].get("demands") or {}).items()
            for b, value in row.items()
            if name.startswith("sndlib/")
        ],
    )


def _read_links(path: Path) -> Topology:
    rows = list(csv.DictReader(path.read_text().splitlines()))
    names = sorted({row[end] for row in rows for end in "ab"}, key=lambda name: (len(name), name))
    return Topology(
        nodes=[{"name": name} for name in names],
        links=[row | {"length_km": float(row["length_km"])} for row in rows],
    )
