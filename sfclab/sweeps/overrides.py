"""Sets one key of a scenario's plain data, by a path such as `chains[web].bandwidth_mbps`."""

import re
from typing import Any

from topologies.reading.errors import InputError, quoted, suggestion

SECTIONS = ("network", "chains", "objective", "workload")
_STEP = r"\.(\w+)|\[([^]]+)]"


def in_scenario(path: str) -> bool:
    return re.split(r"[.[]", path)[0] in SECTIONS


def overridden(document: dict[str, Any], path: str, value: object) -> dict[str, Any]:
    """A copy with `value` at `path`. Brackets hold a name, a position from 0, or `*` for all."""
    if not re.fullmatch(f"(?:{_STEP})+", f".{path}"):
        raise InputError("", "should be keys between dots, with [NAME], [0] or [*] for a list")
    return dict(_with(document, re.findall(_STEP, f".{path}"), value))


def _with(data: Any, steps: list[tuple[str, str]], value: object) -> Any:
    if not steps:
        return value
    (key, choice), rest = steps[0], steps[1:]
    if key:
        if not isinstance(data, dict | None):
            advice = "; choose from a list with [NAME], [0] or [*]" * isinstance(data, list)
            raise InputError("", f"what comes before {quoted(key)} has no keys{advice}")
        return (data or {}) | {key: _with((data or {}).get(key), rest, value)}
    if not isinstance(data, list) or not data:
        raise InputError("", f"the scenario has no list before [{choice}]")
    names = [str(each.get("name")) if isinstance(each, dict) else "" for each in data]
    chosen = [index for index, name in enumerate(names) if choice in (name, "*")]
    if not chosen and choice.isdecimal() and len(choice) < 10 and int(choice) < len(data):
        chosen = [int(choice)]
    if not chosen:
        raise InputError("", f"the scenario has no [{choice}] there{suggestion(choice, names)}")
    return [_with(each, rest, value) if i in chosen else each for i, each in enumerate(data)]
