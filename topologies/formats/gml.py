"""GML. networkx's reader refuses repeated labels, undeclared parallel links and raw UTF-8."""

import html
import re
from typing import Any

from topologies.formats.source import Source
from topologies.reading.documents import MAX_DEPTH, MAX_VALUES
from topologies.reading.errors import InputError, quoted

_TOKEN = re.compile(r'#[^\r\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_CHARACTER = re.compile(r"&#?\w{1,8};")

_Pairs = list[tuple[str, Any]]


def read(text: str, origin: str) -> Source:
    graph = next(
        (v for key, v in _parse(text, origin) if key == "graph" and isinstance(v, list)), None
    )
    if graph is None:
        raise InputError(origin, "has no `graph [`")
    source = Source(origin, directed=("directed", "1") in graph)
    for key, value in graph:
        if key in ("node", "edge") and isinstance(value, list):
            found = _attributes(value)
            if key == "node":
                source.add_node(found.pop("id", None), found)
            else:
                source.add_edge(found.pop("source", None), found.pop("target", None), found)
    return source


def _attributes(pairs: _Pairs) -> dict[str, Any]:
    """A repeated `pos` is a list, as networkx writes one. `graphics` gives `x` and `y`."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key == "graphics" and isinstance(value, list):
            found = {axis: at for axis, at in value if axis in ("x", "y")} | found
        elif key == "pos":
            found.setdefault(key, []).append(value)
        elif isinstance(value, str):
            found[key] = value
    return found


def _parse(text: str, origin: str) -> _Pairs:
    def fault(at: int, cause: str) -> InputError:
        line = text.count("\n", 0, at) + 1
        return InputError(f"{origin}, line {line}", f"not valid GML: {cause}")

    open_lists: list[_Pairs] = [[]]
    key = None
    for number, found in enumerate(_TOKEN.finditer(text)):
        token = found[0]
        if number > 2 * MAX_VALUES:
            raise InputError(origin, f"holds more than {MAX_VALUES:,} values")
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(open_lists) > 1:
            open_lists.pop()
        elif key is None:
            if not (token[0].isalpha() or token[0] == "_"):
                raise fault(found.start(), f"a key should be here, not {quoted(token)}")
            key = token
            continue
        elif token == "[":
            if len(open_lists) > MAX_DEPTH:
                raise InputError(origin, f"is nested deeper than {MAX_DEPTH} levels")
            open_lists.append([])
            open_lists[-2].append((key, open_lists[-1]))
        elif token == "]" or (token[0] == '"' and not token[1:].endswith('"')):
            raise fault(found.start(), f"{quoted(key)} has no value, or its quotes do not close")
        else:
            value = _CHARACTER.sub(lambda code: html.unescape(code[0]), token.strip('"'))
            open_lists[-1].append((key, value))
        key = None
    if key is not None or len(open_lists) > 1:
        raise fault(len(text), "it ends before all its lists are closed")
    return open_lists[0]
