"""TopoHub's catalogue: SNDlib, the Topology Zoo, CAIDA, backbones and Gabriel graphs."""

import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import topohub

from topologies.errors import InputError, quoted, suggestion


@dataclass(frozen=True)
class Topology:
    """What a source says of a network, in the keys of the scenario file."""

    nodes: list[dict[str, Any]]
    links: list[dict[str, Any]]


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
    labels = _unique_names(source["nodes"])
    # Half of SNDlib is drawn in whole pixels. TopoHub reads those as degrees, so its lengths for
    # them are meaningless. Gabriel graphs lie on a plane, and their lengths are right.
    in_pixels = name.startswith("sndlib/") and all(
        float(value).is_integer() for node in source["nodes"] for value in node["pos"]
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
    )


def _tidy(label: object) -> str:
    return unicodedata.normalize("NFC", " ".join(str(label).split()))


def _unique_names(nodes: list[dict[str, Any]]) -> dict[Any, str]:
    """Each node's label, with its id added where the label is missing or repeated."""
    labels = {node["id"]: _tidy(node.get("name") or "") for node in nodes}
    uses = Counter(labels.values())
    return {
        key: label if label and uses[label] == 1 else f"{label or 'node'}#{key}"
        for key, label in labels.items()
    }
