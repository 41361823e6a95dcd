"""TopoHub's catalogue: SNDlib, the Topology Zoo, CAIDA, backbones and Gabriel graphs."""

from functools import cache
from pathlib import Path

import topohub

from topologies.errors import InputError, quoted, suggestion
from topologies.topology import Demand, Topology, looks_like_pixels, unique_names


@cache
def catalogue_names() -> list[str]:
    root = Path(topohub.__file__).parent / "data"
    return sorted(
        path.relative_to(root).as_posix()[: -len(".json")] for path in root.rglob("*.json")
    )


def read_catalogue(name: str, place: str) -> Topology:
    names = catalogue_names()
    if name not in names:
        raise InputError(
            place, f"no network {quoted(name)} in the catalogue{suggestion(name, names)}"
        )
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
