"""Arguments that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from topologies.errors import InputError, quoted

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario, in YAML or JSON.", readable=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone to standard output.")]
Solver = Annotated[str, typer.Option(metavar="NAME", help="`sfclab solvers` lists them.")]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="One of the solver's own. May be repeated."),
]
Iterations = Annotated[
    int | None,
    typer.Option(metavar="N", help="Stop after so many, so that a seed gives the same answer."),
]
TotalTimeLimit = Annotated[
    float, typer.Option(metavar="S", help="Seconds that the solver may take in all.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="For solvers that draw random numbers.")]
TimeLimit = Annotated[
    float, typer.Option(metavar="S", help="Seconds that the solver may take for each chain.")
]
Check = Annotated[
    Path | None,
    typer.Option(
        metavar="ANSWER", help="Check and score this file, and do not solve.", readable=False
    ),
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The controller's own function types.", readable=False),
]


def parse_figures(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(option, f"should be numbers between commas, not {quoted(text)}") from None


def parse_options(given: list[str] | None) -> dict[str, str]:
    """The solver checks the values. Keys are read in lower case, with `-` as `_`."""
    options: dict[str, str] = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        key = key.strip().lower().replace("-", "_")
        if not key or not equals:
            raise InputError("--option", f"should be KEY=VALUE, not {quoted(text)}")
        if key in options:
            raise InputError("--option", f"{quoted(key)} is given twice")
        options[key] = value.strip()
    return options


def token_from_environment() -> str | None:
    """Not an option, since other users can read a command line."""
    token = os.environ.get("SFCLAB_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("SFCLAB_TOKEN", "should be printable ASCII")
    return token or None
