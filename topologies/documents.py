"""Reads a user's YAML or JSON file into plain data. Every input file comes through here."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any, ClassVar

import yaml
from yaml.parser import ParserError
from yaml.reader import ReaderError
from yaml.scanner import ScannerError

from topologies.decoding import decode
from topologies.errors import InputError, quoted
from topologies.schema import SpeltFloat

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
        data = _parse_json(text, origin) if as_json else _parse_yaml(text, origin)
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


class _Loader(yaml.SafeLoader):
    """YAML in which only JSON's spellings are numbers and booleans.

    By YAML 1.1's rules a node named `NO` is false, `010` is 8, `1e3` is text and a MAC address can
    be a number in base 60.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        # A merge copies entries into the node, after which a key may rightly appear twice.
        if not hasattr(node, "keys_checked"):
            node.keys_checked = True  # type: ignore[attr-defined]
            seen = set()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode)):
                if key.value in seen:
                    problem = f"the key {quoted(key.value)} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        super().flatten_mapping(node)
        if len(node.value) > MAX_VALUES // 50:
            raise yaml.MarkedYAMLError(problem="too many keys", problem_mark=node.start_mark)


class _QuickLoader(_Loader):
    """libyaml finds the events. Its own composer is not used, since deep nesting would crash it."""

    def __init__(self, text: str) -> None:
        super().__init__("")
        events = yaml.CSafeLoader(text)
        vars(self).update(
            check_event=events.check_event, peek_event=events.peek_event, get_event=events.get_event
        )


class _Dumper(yaml.SafeDumper):
    """It quotes any text that YAML 1.1 or `_Loader` would read as something else."""


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(
            f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None
        )


def _construct_float(loader: _Loader, node: yaml.ScalarNode) -> float:
    number = loader.construct_yaml_float(node)
    return number if repr(number) == node.value else SpeltFloat(number, node.value)


_Loader.add_constructor("tag:yaml.org,2002:float", _construct_float)


def dump_yaml(document: object, *, ascii_only: bool = True) -> str:
    """Plain data as text that `read_document` reads back."""
    plain = json.loads(json.dumps(document))  # lists for tuples, and no aliases
    return yaml.dump(
        plain,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        width=100,
        allow_unicode=not ascii_only,
    )


def _parse_yaml(text: str, origin: str) -> Any:
    try:
        # The slow reader words its errors better.
        with contextlib.suppress(ScannerError, ParserError, ReaderError):
            if yaml.__with_libyaml__:
                return yaml.load(text, _QuickLoader)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f"{origin}, line {mark.line + 1}, column {mark.column + 1}" if mark else origin
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        if "\xa0" in text:
            line = text.count("\n", 0, text.index("\xa0")) + 1
            cause += f"; line {line} has a no-break space, which YAML does not take for a space"
        raise InputError(place, f"not valid YAML: {cause}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:
        # The last three come from a value that its explicit tag does not fit: `!!int x`.
        raise InputError(origin, f"not valid YAML: {str(error).splitlines()[0]}") from None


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
