"""`sfclab place`."""

from typing import Annotated

import typer

from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.options import AsJson, ScenarioFile, Seed, Solver
from sfclab.cli.tables import print_json, print_placement
from sfclab.progress import TerminalProgress


def place(
    scenario: ScenarioFile,
    solver: Solver = "auto",
    seed: Seed = 0,
    time_limit: Annotated[
        float, typer.Option(metavar="S", help="Seconds that the solver may take in all.")
    ] = DEFAULT_TIME_LIMIT_S,
    as_json: AsJson = False,
) -> None:
    """Place a scenario's chains offline, and say how good the placement is."""
    from placement import admission
    from placement.scenario import load_scenario

    loaded = load_scenario(scenario)
    title = "Placing (the first run compiles the solver)"
    with TerminalProgress().step(title, len(loaded.chains)) as advance:
        result = admission.place(
            loaded, solver, seed=seed, time_limit_s=time_limit, on_chain=advance
        )
    (print_json if as_json else print_placement)(result.document())
    if result.refusals:
        raise typer.Exit(REFUSED)
