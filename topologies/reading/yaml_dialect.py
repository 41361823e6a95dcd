"""YAML as sfclab reads and writes it."""

import contextlib
import json
import re
from typing import Any, ClassVar

import yaml
from yaml.parser import ParserError
from yaml.reader import ReaderError
from yaml.scanner import ScannerError

from topologies.reading.errors import InputError, quoted
from topologies.reading.schema import SpeltFloat

_MOST_KEYS = 100_000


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
        if len(node.value) > _MOST_KEYS:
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
    """Plain data as text that `parse_yaml` reads back."""
    plain = json.loads(json.dumps(document))  # lists for tuples, and no aliases
    return yaml.dump(
        plain,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        width=100,
        allow_unicode=not ascii_only,
    )


def parse_yaml(text: str, origin: str) -> Any:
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
