"""`sfclab serve`."""

import contextlib
import json
import logging
import threading
from pathlib import Path
from typing import Annotated

import typer

from controller_app.address import DEFAULT_API, DEFAULT_OPENFLOW, parse_address
from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.options import (
    Config,
    Iterations,
    Options,
    ScenarioFile,
    Seed,
    Solver,
    TimeLimit,
    parse_options,
    token_from_environment,
)
from topologies.errors import InputError, quoted

_LOG = logging.getLogger("sfclab")


def serve(
    scenario: ScenarioFile,
    api: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Beyond loopback it needs SFCLAB_TOKEN.")
    ] = DEFAULT_API,
    openflow: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where switches connect.")
    ] = DEFAULT_OPENFLOW,
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the chains here, across restarts.", readable=False),
    ] = None,
    chains: Annotated[
        bool, typer.Option(help="Admit the scenario's chains, unless the state file exists.")
    ] = True,
    config: Config = None,
    framework: Annotated[
        str, typer.Option(metavar="NAME", help="The OpenFlow framework.")
    ] = "os-ken",
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="When ready, print the addresses as one line of JSON.")
    ] = False,
) -> None:
    """Run the controller alone. Port 0 takes any free port."""
    from controller_app.controller import Controller, RefusedError, check_all_deployable
    from controller_app.functions.catalogue import load_catalogue
    from controller_app.service import listening, start_service
    from controller_app.store import Store
    from placement.admission import warm_up
    from placement.scenario import load_scenario
    from placement.solvers import SOLVERS
    from placement.solvers.interface import SolverOptions

    if framework != "os-ken":
        raise InputError("--framework", f"only os-ken is available, not {quoted(framework)}")
    addresses = parse_address(api, "--api"), parse_address(openflow, "--openflow")
    options = SolverOptions(time_limit, seed, iterations, parse_options(option))
    SOLVERS.settings(solver, options.settings)
    loaded, catalogue = load_scenario(scenario), load_catalogue(config)
    initial = loaded.chains if chains else ()
    check_all_deployable(loaded.network, catalogue, initial)

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    for name in ("sfclab", "controller_app"):
        logging.getLogger(name).setLevel(logging.INFO)
    with listening(*addresses, token_from_environment()) as listeners:
        warm_up(solver, loaded)
        store = Store(state)
        controller = Controller(loaded, store, catalogue=catalogue, solver=solver, options=options)
        for chain in initial if store.is_new else ():
            try:
                controller.submit(chain)
            except RefusedError as error:
                _LOG.warning("chain %s is refused: %s", chain.name, error)
        start_service(controller, listeners)
        ready = {"api": str(listeners.api_address), "openflow": str(listeners.openflow_address)}
        text = "REST API on http://{api}, OpenFlow on {openflow}".format(**ready)
        with contextlib.suppress(KeyboardInterrupt, SystemExit):
            print(json.dumps(ready) if as_json else text, flush=True)
            threading.Event().wait()
        controller.close()
