"""Arguments that several commands share."""

import os
from pathlib import Path
from typing import Annotated

import typer

from topologies.errors import InputError

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario, in YAML or JSON.", readable=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone to standard output.")]
Solver = Annotated[str, typer.Option(metavar="NAME", help="auto or exact.")]
Seed = Annotated[int, typer.Option(metavar="N", help="For solvers that draw random numbers.")]
TimeLimit = Annotated[
    float, typer.Option(metavar="S", help="Seconds that the solver may take for each chain.")
]
Config = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The controller's own function types.", readable=False),
]


def token_from_environment() -> str | None:
    """Not an option, since other users can read a command line."""
    token = os.environ.get("SFCLAB_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("SFCLAB_TOKEN", "should be printable ASCII")
    return token or None
