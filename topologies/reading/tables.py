"""Reads a user's CSV file into rows of text, as a spreadsheet or an editor saved it."""

import contextlib
import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from topologies.reading.documents import read_text
from topologies.reading.errors import InputError, quoted, suggestion, warn
from topologies.reading.headings import Heading, Vocabulary
from topologies.reading.units import (
    PLAIN,
    AmbiguousError,
    Kind,
    decimal_mark,
    has_unit,
    read_quantity,
)

TABLE_SUFFIXES = (".csv", ".tsv")
_DELIMITERS = "\t;,"
_BLANKS = ("", "-", "n/a", "#n/a", "nan")
_MOST_TITLE_ROWS = 50


class Record(NamedTuple):
    """A row's cells by key, without the empty ones. Figures are in their key's unit."""

    place: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, each with the number of its line. Cells are stripped."""

    origin: str
    rows: list[tuple[int, list[str]]]
    delimiter: str

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, if the figures that show one agree."""
        marks = set(map(decimal_mark, {cell for _, row in self.rows for cell in row})) - {None}
        return marks.pop() if len(marks) == 1 else None

    def quantity(self, cell: str, kind: Kind = PLAIN, unit: str = "") -> float:
        """Raises `ValueError`. Other figures settle whether 1,500 has a fraction or thousands."""
        try:
            return read_quantity(cell, kind, unit=unit)
        except AmbiguousError:
            usual = "," if self.delimiter == ";" else "."
            if self.delimiter == "," and usual in cell:
                return read_quantity(cell, kind, unit=unit, decimal=usual)
            return read_quantity(
                cell, kind, unit=unit, decimal=self._decimal or (usual if usual in cell else None)
            )

    def is_heading(self, columns: Vocabulary, row: list[str], required: Sequence[str]) -> bool:
        keys = set()
        for cell in row:
            with contextlib.suppress(ValueError):
                keys.add((columns.read(cell) or [None])[0])
        return keys.issuperset(required)

    def records(self, columns: Vocabulary, required: Sequence[str]) -> Iterator[Record]:
        """The rows below the first that has the `required` headings, but for comments."""
        start, titles, headings = self._headings(columns, required)
        bare: set[int] = set()
        for line, row in self.rows[start:]:
            place = f"{self.origin}, line {line}"
            if row[0].startswith("#") and not all(row[1:2] or [""]):
                continue
            if any(row[len(titles) :]):
                advice = "; a decimal comma needs quotes, or semicolons between the cells"
                cause = f"has {len(row)} cells, and there are {len(titles)} headings"
                raise InputError(place, cause + advice * (self.delimiter == ","))
            values: dict[str, Any] = {}
            for column, (key, unit, _) in headings.items():
                cell, kind = "".join(row[column : column + 1]), columns.roles[key].kind
                if kind is None and cell:
                    values[key] = cell
                elif kind is not None and cell.lower() not in _BLANKS:
                    try:
                        values[key] = self.quantity(cell, kind, unit)
                    except ValueError as error:
                        raise InputError(
                            f"{place}, column {quoted(titles[column])}", str(error)
                        ) from None
                    if kind.unit and not unit and not has_unit(cell) and column not in bare:
                        bare.add(column)
                        warn(
                            self.origin,
                            f"{quoted(titles[column])} has no unit, and is read as {kind.unit}",
                        )
            for key in (key for key in required if key not in values):
                raise InputError(place, f"has no {key}; remove the row if it is a total or a note")
            yield Record(place, values)

    def _headings(
        self, columns: Vocabulary, required: Sequence[str]
    ) -> tuple[int, list[str], dict[int, Heading]]:
        """The position of the first row below them, their text, and those that are known."""
        candidates = enumerate(self.rows[:_MOST_TITLE_ROWS], start=1)
        start = next(
            (n for n, (_, row) in candidates if self.is_heading(columns, row, required)), 0
        )
        if not start:
            cause = f"has no row of headings with {' and '.join(required)}"
            raise InputError(self.origin, f"{cause}, between commas, semicolons or tabs")
        line, titles = self.rows[start - 1]
        place, headings, unknown = f"{self.origin}, line {line}", dict[int, Heading](), []
        for column, title in enumerate(titles):
            try:
                heading = columns.read(title)
            except ValueError as error:
                raise InputError(place, str(error)) from None
            if heading is None:
                unknown += [title] * bool(title)
            elif heading.key in (each.key for each in headings.values()):
                raise InputError(place, f"has two columns for {heading.key}; rename one")
            else:
                headings[column] = heading
        if unknown:
            near = suggestion(unknown[0], columns.roles)
            listed = ", ".join(map(quoted, unknown[:10]))
            warn(self.origin, f"these columns are not read: {listed}{near * near.endswith('?')}")
        return start, titles, headings


def read_table(path: Path) -> Table:
    return parse_table(read_text(path), str(path))


def parse_table(text: str, origin: str) -> Table:
    skipped = 0
    lines = [line for line in text[: 2**20].splitlines() if line.strip()][:20]
    if lines and (named := re.match(r'(?i)"?sep=([^"\0 ])', lines[0])):
        delimiter, skipped = named[1], 1
    else:
        # A comma may be a decimal one, so it comes last. A title may have no delimiter at all.
        unquoted = [re.sub('"[^"]*"', "", line) for line in lines]
        split = [line for line in unquoted if any(d in line for d in _DELIMITERS)]
        most = [d for d in _DELIMITERS if 2 * sum(d in line for line in split) > len(split)]
        delimiter = most[0] if most else ","
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    # Equal cells become one object, or a large matrix would take ten times the memory.
    seen: dict[str, str] = {}
    rows = []
    try:
        for cells in reader:
            row = [seen.setdefault(cell, cell.strip()) for cell in cells]
            if any(row):
                rows.append((reader.line_num, row))
            if len(seen) > 100_000:
                seen.clear()
    except csv.Error as error:
        raise InputError(f"{origin}, line {reader.line_num}", f"not valid CSV: {error}") from None
    if not rows[skipped:]:
        raise InputError(origin, "is empty")
    return Table(origin, rows[skipped:], delimiter)
