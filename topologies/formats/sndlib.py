"""SNDlib's native and XML formats, for networks and for demand matrices."""

import re
from collections.abc import Mapping
from xml.etree.ElementTree import Element

from topologies.formats.source import Source
from topologies.reading.errors import InputError, quoted, warn
from topologies.reading.units import PLAIN, RATE, read_quantity
from topologies.topology import Demand, looks_like_pixels

_ENTRY = re.compile(r"([^\s()]+)\s*(?:\(([^()]*)\)(.*))?")
# So many figures all below .60 are no accident.
_ENOUGH_FOR_MINUTES = 30


def read_native(text: str, origin: str) -> Source:
    source, section, unit = Source(origin), None, ""
    positions: dict[str, tuple[str, ...]] = {}
    for number, whole in enumerate(text.splitlines(), start=1):
        line, place = whole.partition("#")[0].strip(), f"{origin}, line {number}"
        if opening := re.fullmatch(r"([A-Z_]+)\s*\(", line):
            section = section or opening[1]  # admissible paths have lists of their own
        elif line == ")":
            section = None if section != "ADMISSIBLE_PATHS" else section
        elif section == "META" and line.partition("=")[0].strip() == "unit":
            unit = line.partition("=")[2].strip()
        elif line and section in ("NODES", "LINKS", "DEMANDS"):
            entry = _ENTRY.fullmatch(line)
            pair, figures = (tuple(((entry and entry[n]) or "").split()) for n in (2, 3))
            if entry and section == "NODES" and len(pair) in (0, 2):
                source.add_node(entry[1], {}, place)
                positions[entry[1]] = pair
            elif entry and section == "LINKS" and len(pair) == 2 and figures:
                source.add_edge(pair[0], pair[1], _capacity(figures[0], unit), place)
            elif entry and section == "DEMANDS" and len(pair) == 2 and len(figures) > 1:
                source.demands.append(Demand(entry[1], *pair, _rate(figures[1], unit, place)))
            else:
                raise InputError(place, f"is no entry of {section}: {quoted(line)}")
    if section not in (None, "ADMISSIBLE_PATHS"):
        raise InputError(origin, f"ends before its {section} are closed")
    _locate(source, positions, pixels=None)
    source.demands_have_unit = bool(unit)
    return source


def read_xml(root: Element, origin: str) -> Source:
    def text(element: Element, path: str) -> str:
        return (element.findtext(path) or "").strip()

    source, unit, positions = Source(origin), text(root, "meta/unit"), {}
    for node in root.iterfind("networkStructure/nodes/node"):
        source.add_node(node.get("id"), {})
        positions[node.get("id", "")] = tuple(
            filter(None, (text(node, f"coordinates/{a}") for a in "xy"))
        )
    for link in root.iterfind("networkStructure/links/link"):
        capacity = _capacity(text(link, "preInstalledModule/capacity"), unit)
        source.add_edge(text(link, "source"), text(link, "target"), capacity)
    for number, demand in enumerate(root.iterfind("demands/demand"), start=1):
        name = demand.get("id") or f"demand{number}"
        mbps = _rate(text(demand, "demandValue"), unit, f"{origin}, demand {quoted(name)}")
        source.demands.append(Demand(name, text(demand, "source"), text(demand, "target"), mbps))
    nodes = root.find("networkStructure/nodes")
    declared = None if nodes is None else nodes.get("coordinatesType")
    _locate(source, positions, pixels=None if declared is None else declared != "geographical")
    source.demands_have_unit = bool(unit)
    return source


def _capacity(figure: str, unit: str) -> dict[str, str]:
    """Only what is installed. The other modules are what a planner could buy."""
    return {f"capacity ({unit})" if unit else "capacity": figure}


def _rate(figure: str, unit: str, place: str) -> float:
    try:
        return read_quantity(figure, RATE, unit=unit, decimal=".")
    except ValueError as error:
        raise InputError(place, str(error)) from None


def _locate(source: Source, positions: Mapping[str, tuple[str, ...]], pixels: bool | None) -> None:
    """The native format does not say whether it has degrees or pixels."""
    try:
        figures = [
            read_quantity(f, PLAIN, decimal=".") for pair in positions.values() for f in pair
        ]
    except ValueError as error:
        raise InputError(source.origin, f"a coordinate {error}") from None
    if pixels is None and figures and looks_like_pixels(figures):
        warn(source.origin, "its coordinates are all whole numbers, and are taken for pixels")
        pixels = True
    hundredths = [round(abs(figure) % 1 * 100, 6) for figure in figures]
    if (
        not pixels
        and len(figures) >= _ENOUGH_FOR_MINUTES
        and all(h < 60 and h % 1 == 0 for h in hundredths)
    ):
        warn(
            source.origin,
            "its coordinates look like degrees.minutes, but are read as decimal degrees",
        )
    for key, pair in positions.items():
        source.nodes[key] = dict(zip(("x", "y") if pixels else ("lon", "lat"), pair, strict=False))
