"""Reads a user's CSV file into rows of text, as a spreadsheet or an editor saved it."""

import csv
import io
import math
from dataclasses import dataclass
from pathlib import Path

from topologies.documents import read_text
from topologies.errors import InputError, quoted

_DELIMITERS = "\t;,"


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, each with the number of its line. Cells are stripped."""

    origin: str
    rows: list[tuple[int, list[str]]]
    decimal_commas: bool

    def number(self, cell: str) -> float | None:
        """None if it is not one."""
        try:
            value = float(cell.replace(",", ".") if self.decimal_commas else cell)
        except ValueError:
            return None
        return None if math.isnan(value) or "_" in cell else value

    def require_number(self, cell: str, line: int, column: int) -> float:
        value = self.number(cell)
        if value is None or value < 0:
            place = f"{self.origin}, line {line}, column {column + 1}"
            raise InputError(place, f"should be a number of 0 or more, not {quoted(cell)}")
        return value


def read_table(path: Path) -> Table:
    text, skipped = read_text(path), 0
    lines = [line for line in text[: 2**20].splitlines() if line.strip()][:20]
    if lines and lines[0].lower().startswith("sep=") and len(lines[0]) > 4:
        delimiter, skipped = lines[0][4], 1
    else:
        # A comma may be a decimal one, so it comes last. A title may have no delimiter at all.
        most = [d for d in _DELIMITERS if 2 * sum(d in line for line in lines) > len(lines)]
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
        raise InputError(f"{path}, line {reader.line_num}", f"not valid CSV: {error}") from None
    if not rows[skipped:]:
        raise InputError(str(path), "is empty")
    return Table(str(path), rows[skipped:], delimiter != ",")
