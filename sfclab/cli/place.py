"""`sfclab place`."""

import typer

from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.options import (
    AsJson,
    Iterations,
    Options,
    ScenarioFile,
    Seed,
    Solver,
    TotalTimeLimit,
    parse_options,
)
from sfclab.cli.tables import print_json, print_placement
from sfclab.progress import TerminalProgress


def place(
    scenario: ScenarioFile,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TotalTimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Place a scenario's chains offline, and say how good the placement is."""
    from placement import batch
    from placement.scenario import load_scenario
    from placement.solvers import SOLVERS

    loaded = load_scenario(scenario)
    turns = None if SOLVERS.find(solver).joint else len(loaded.chains)
    with TerminalProgress().step(
        "Placing (a first run also compiles the solver)", turns
    ) as advance:
        result = batch.place(
            loaded,
            solver,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
            on_chain=advance,
        )
    (print_json if as_json else print_placement)(result.document())
    if result.refusals:
        raise typer.Exit(REFUSED)
