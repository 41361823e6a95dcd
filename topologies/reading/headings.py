"""What a column's heading or an attribute's name stands for, and the unit that it states."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from topologies.reading.errors import quoted
from topologies.reading.units import Kind

_LONGEST = 100


class Role(NamedTuple):
    """`names` are in lower case, without spaces or marks. The earlier one is preferred."""

    names: str
    kind: Kind | None = None  # None for text


class Heading(NamedTuple):
    key: str
    unit: str
    rank: int


class Vocabulary:
    def __init__(self, roles: Mapping[str, Role]) -> None:
        self.roles = roles
        self._names = {
            name: (key, rank)
            for key, role in roles.items()
            for rank, name in enumerate(role.names.split())
        }
        self._read: dict[str, Heading | None] = {}

    def read(self, text: str) -> Heading | None:
        """`Delay (ms)`, `delay_ms` and `DelayMs` are alike. A wrong unit is a `ValueError`."""
        if text not in self._read:
            if len(self._read) > 10_000:
                self._read.clear()
            self._read[text] = (
                self._find(unicodedata.normalize("NFKC", text)) if len(text) <= _LONGEST else None
            )
        return self._read[text]

    def _find(self, text: str) -> Heading | None:
        wrong = None
        for split in range(len(text), 0, -1):
            name = re.sub(r"[\W_]", "", text[:split].casefold())
            if name not in self._names:
                continue
            (key, rank), rest = self._names[name], text[split:].strip()
            unit = re.sub(r"^in[ _]", "", rest.strip(" _-/,:()[]"))
            kind = self.roles[key].kind
            is_plural = len(unit) == 1 and text[split - 1 :].isalpha()
            if not unit or (kind is not None and kind.factor(unit) and not is_plural):
                return Heading(key, unit, rank)
            if kind is not None and kind.unit and rest[0] in "([":
                wrong = f"the unit of {quoted(text)} should be one such as {kind.unit}"
        if wrong:
            raise ValueError(wrong)
        return None
