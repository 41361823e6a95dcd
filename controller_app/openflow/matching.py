"""Whether a match takes a packet, whether two take the same one, and how one is written."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import ip_address
from typing import Any

from controller_app.openflow.rules import TAG_PRESENT

_MAC = re.compile(r"(?:[0-9a-f]{2}:){5}[0-9a-f]{2}")


def field_matches(wanted: Any, actual: Any) -> bool:
    """Whether a packet's field, or None if it has none, meets a rule's value for it."""
    return actual is not None and _meet(wanted, actual)


def overlaps(match: Iterable[tuple[str, Any]], other: Mapping[str, Any]) -> bool:
    """Whether some packet could meet both."""
    return all(key not in other or _meet(value, other[key]) for key, value in match)


def match_text(match: Iterable[tuple[str, Any]]) -> str:
    return ",".join(field_text(*field) for field in match)


def field_text(key: str, value: Any) -> str:
    if isinstance(value, tuple):
        parts = (hex(each) if key in ("metadata", "vlan_vid") else str(each) for each in value)
        return f"{key}={'/'.join(parts)}"
    if key == "vlan_vid":
        return f"vlan={value - TAG_PRESENT if value else 'none'}"
    return f"eth_type={value:#06x}" if key == "eth_type" else f"{key}={value}"


def _meet(one: Any, other: Any) -> bool:
    if one == other:
        return True
    try:
        (value, mask), (other_value, other_mask) = _bits(one), _bits(other)
    except ValueError:  # a vendor's field, whose values cannot be compared
        return True
    return not (value ^ other_value) & mask & other_mask


@lru_cache(maxsize=4096)
def _bits(field: Any) -> tuple[int, int]:
    if isinstance(field, tuple):
        return _bits(field[0])[0], _bits(field[1])[0]
    if isinstance(field, int):
        return field, -1
    return int(field.replace(":", ""), 16) if _MAC.fullmatch(field) else int(ip_address(field)), -1
