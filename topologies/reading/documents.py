"""Reads a user's YAML or JSON file into plain data. Every input file comes through here."""

import contextlib
import json
from pathlib import Path
from typing import Any

from topologies.reading.decoding import decode
from topologies.reading.errors import InputError, quoted
from topologies.reading.yaml_dialect import parse_yaml

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 5_000_000
# JSON has no aliases, and is quick to read. A latency matrix needs the room.
MAX_JSON_VALUES = 26_000_000


def read_document(path: Path) -> Any:
    """The content of a YAML or JSON file."""
    return parse_text(read_text(path), str(path), as_json=path.suffix.lower() == ".json")


def read_text(path: Path, most_bytes: int | None = None) -> str:
    most_bytes = most_bytes or MAX_BYTES
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(quoted(str(path)), "cannot be a file's name") from None
    if len(raw) > most_bytes:
        raise InputError(str(path), f"is larger than the limit of {most_bytes // 2**20} MB")
    return decode(raw, str(path), code_pages=True).removesuffix("\x1a")  # DOS's end of file


def parse_document(raw: bytes, origin: str, *, as_json: bool) -> Any:
    """Parse `raw`. Messages name `origin` and, where it is known, the line."""
    return parse_text(decode(raw, origin, code_pages=False), origin, as_json=as_json)


def parse_text(text: str, origin: str, *, as_json: bool) -> Any:
    if not as_json and text.lstrip().startswith("{"):
        # JSON is YAML too, and is read a hundred times faster as what it is.
        with contextlib.suppress(InputError):
            return parse_text(text, origin, as_json=True)
    try:
        data = _parse_json(text, origin) if as_json else parse_yaml(text, origin)
    except RecursionError:
        raise InputError(origin, f"is nested deeper than {MAX_DEPTH} levels") from None
    if data is None:
        raise InputError(origin, "is empty")
    _check_extent(data, origin, MAX_JSON_VALUES if as_json else MAX_VALUES)
    return data


def _parse_json(text: str, origin: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise ValueError(f"the key {quoted(key)} is given twice in one object")
            mapping[key] = value
        return mapping

    try:
        return json.loads(text, object_pairs_hook=without_repeats) if text.strip() else None
    except json.JSONDecodeError as error:
        place = f"{origin}, line {error.lineno}, column {error.colno}"
        raise InputError(place, f"not valid JSON: {error.msg}") from None
    except ValueError as error:
        raise InputError(origin, str(error)) from None


def _check_extent(data: Any, origin: str, most: int) -> None:
    """Walk the data as a reader would, so that each use of a YAML alias counts."""
    level, seen = [data], 1
    for _ in range(MAX_DEPTH + 1):
        below: list[Any] = []
        for value in level:
            if isinstance(value, dict | list):
                seen += len(value)
                if seen > most:
                    raise InputError(origin, f"holds more than {most:,} values")
                below.extend(value.values() if isinstance(value, dict) else value)
        if not below:
            return
        level = below
    raise InputError(origin, f"is nested deeper than {MAX_DEPTH} levels")
