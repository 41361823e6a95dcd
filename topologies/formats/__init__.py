"""Reads a topology from a file of any known format, or from an object.

A format's module turns its input into a `Source`, with only those units that the format itself
defines. `interpretation` then applies the same rules to all. To add a format, write that one
function and recognise its content in `_parse`.
"""

import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from topologies.catalogue import catalogue_names
from topologies.formats import gml, graphml, link_list, miniedit, node_link, objects, sndlib
from topologies.formats.interpretation import interpret
from topologies.formats.markup import parse_xml
from topologies.formats.source import Source
from topologies.generators import FAMILIES, named_topology
from topologies.reading.documents import parse_text, read_text
from topologies.reading.errors import InputError, quoted
from topologies.reading.tables import TABLE_SUFFIXES, parse_table
from topologies.topology import Topology

__all__ = ["SUFFIXES", "ScenarioGivenError", "is_file", "read_topology", "refuse_python"]

MAX_BYTES = 64 * 2**20
SUFFIXES = (".graphml", ".gml", ".xml", ".txt", ".mn", *TABLE_SUFFIXES)


class ScenarioGivenError(InputError):
    """The file is a whole scenario."""


def read_topology(given: object, place: str, folder: Path = Path()) -> Topology:
    """A name, a file's path from `folder`, a networkx graph or a Mininet `Topo`."""
    if not isinstance(given, str | PathLike):
        return interpret(objects.read(given, place))
    given = given.strip() if isinstance(given, str) else given
    refuse_python(given, place)
    if not is_file(given, folder):
        return named_topology(str(given), place)
    path = folder / os.path.expanduser(given)
    return interpret(_parse(read_text(path, MAX_BYTES), path))


def refuse_python(given: str | PathLike[str], place: str) -> None:
    """A file's ending is no request to run it."""
    if os.fspath(given).lower().endswith(".py"):
        ways = "--custom FILE --topo NAME, or network.mininet: {custom: FILE, topo: NAME}"
        cause = f"{quoted(Path(given).name)} is Python, which is run only if you ask"
        raise InputError(place, f"{cause}; for a Mininet topology, use {ways}")


def is_file(given: str | PathLike[str], folder: Path = Path()) -> bool:
    """A name in the catalogue comes first. What is neither is a file if it looks like one."""
    if not isinstance(given, str):
        return True
    if given in catalogue_names():
        return False
    if "\0" in given:
        raise InputError("topology", f"{quoted(given)} cannot be a file's name")
    looks_it = given.lower().endswith((*SUFFIXES, ".json", ".yaml", ".yml")) or given.startswith(
        ("/", ".")
    )
    exists = os.path.isfile(folder / os.path.expanduser(given))
    return looks_it or (exists and given.partition("/")[0] not in FAMILIES)


def _parse(text: str, path: Path) -> Source:
    """By content, since `.xml`, `.json` and `.txt` each stand for several formats."""
    origin, start = str(path), text.lstrip()
    if not start:
        raise InputError(origin, "is empty")
    if start.startswith("<"):
        root = parse_xml(start, origin)
        if root.tag not in ("graphml", "network"):
            raise InputError(origin, f"is XML of {quoted(root.tag)}, and not GraphML or SNDlib's")
        return (graphml.read if root.tag == "graphml" else sndlib.read_xml)(root, origin)
    if start.startswith(("{", "[")) or path.suffix.lower() in (".json", ".mn", ".yaml", ".yml"):
        as_json = path.suffix.lower() not in (".yaml", ".yml")
        return _from_document(parse_text(text, origin, as_json=as_json), origin)
    if start.startswith("?SNDlib") or re.search(r"^[ \t]*NODES[ \t]*\(", text, re.MULTILINE):
        return sndlib.read_native(text, origin)
    if re.search(r"\bgraph\s*\[", text[: 2**16]) or path.suffix.lower() == ".gml":
        return gml.read(text, origin)
    table = parse_table(text, origin)
    if path.suffix.lower() not in TABLE_SUFFIXES and not any(row[1:] for _, row in table.rows):
        raise InputError(origin, "is not GraphML, GML, SNDlib, JSON, MiniEdit or a CSV link list")
    return link_list.read(table)


def _from_document(data: Any, origin: str) -> Source:
    if isinstance(data, Mapping) and "network" in data and "nodes" not in data:
        raise ScenarioGivenError(origin, "is a scenario, and a topology is needed here")
    if not isinstance(data, Mapping) or not {"switches", "nodes"} & set(data):
        raise InputError(origin, "should have `nodes` and `links` or `edges`, or be MiniEdit's")
    return (miniedit.read if "switches" in data else node_link.read)(data, origin)
