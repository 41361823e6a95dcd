"""What a catalogue, a generator or a file says of a network, before a scenario adds to it."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any, NamedTuple, TypeVar

from topologies.reading.schema import is_control

FIBRE_KM_PER_MS = 200
# Leaves room for an id within the longest name.
_LONGEST_LABEL, _LONGEST_ID = 140, 50

_Key = TypeVar("_Key")


class Demand(NamedTuple):
    name: str
    source: str
    destination: str
    mbps: float


@dataclass(frozen=True)
class Topology:
    """In the keys of the scenario file."""

    nodes: list[dict[str, Any]]
    links: list[dict[str, Any]]
    hosts: list[dict[str, Any]] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    demands_have_unit: bool = False
    links_read: int = 0  # before any was merged or dropped
    imported: bool = False  # from the user's own file or object


def looks_like_pixels(coordinates: Iterable[float]) -> bool:
    """Half of SNDlib is drawn in whole pixels, with nothing to say so."""
    return all(float(value).is_integer() for value in coordinates)


def tidy(label: object, longest: int = _LONGEST_LABEL) -> str:
    shown = "".join(" " if is_control(char) else char for char in str(label)[: 4 * longest])
    return unicodedata.normalize("NFC", " ".join(shown.split()))[:longest].strip()


def unique_names(labels: Mapping[_Key, object]) -> dict[_Key, str]:
    """Each node's label, with its id added where the label is missing or repeated."""
    tidied = {key: tidy(label or "") for key, label in labels.items()}
    uses = Counter(tidied.values())
    names, taken = {}, set(uses)
    for key, name in tidied.items():
        if not name or uses[name] > 1:
            stem = f"{name or 'node'}#{tidy(key, _LONGEST_ID)}"
            choices = chain([stem], (f"{stem}#{number}" for number in count(2)))
            name = next(choice for choice in choices if choice not in taken)
            taken.add(name)
        names[key] = name
    return names
