"""`--check`: a user's own answer goes to the checker in place of a solver's."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

from sfclab.cli.exits import REFUSED
from sfclab.cli.tables import print_json
from topologies.reading.errors import InputError


def read_answer(path: Path, key: str) -> list[Any]:
    """The list that is in the file, alone or under `key`."""
    from topologies.reading.documents import read_document

    data = read_document(path)
    listed = data.get(key) if isinstance(data, Mapping) else data
    if not isinstance(listed, list):
        raise InputError(str(path), f"should be a list, or have one under `{key}`")
    return listed


def print_check(score: dict[str, Any], as_json: bool) -> None:
    violations = score.pop("violations")
    if as_json:
        figures = {key: value if math.isfinite(value) else None for key, value in score.items()}
        print_json(figures | {"violations": violations})
    else:
        print(", ".join(f"{key} {value:.10g}" for key, value in score.items()))
        print("\n".join(violations) or "It breaks no constraint.")
    if violations:
        raise typer.Exit(REFUSED)
