"""`sfclab serve` and `sfclab agent`: the commands that are left running."""

import json
import logging
import signal
import time
from pathlib import Path
from typing import Annotated

import typer

from controller_app.openflow.preparation import prepare_framework
from controller_app.transport.address import (
    DEFAULT_AGENT,
    DEFAULT_API,
    DEFAULT_OPENFLOW,
    Address,
    is_loopback,
    parse_address,
)
from controller_app.transport.listening import listen
from controller_app.transport.tokens import require_token, token_from_environment
from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.options import (
    Config,
    Framework,
    Iterations,
    OpenFlow,
    OpenFlowCa,
    OpenFlowCert,
    OpenFlowKey,
    Options,
    Seed,
    Solver,
    TimeLimit,
    file_option,
    parse_options,
)
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioFile, ScenarioInput, Topo

_LOG = logging.getLogger("sfclab")
Ready = Annotated[
    bool, typer.Option("--json", help="When ready, print the addresses as one line of JSON.")
]


def serve(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    api: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Beyond loopback it needs SFCLAB_TOKEN.")
    ] = DEFAULT_API,
    openflow: OpenFlow = DEFAULT_OPENFLOW,
    state: Annotated[Path | None, file_option("Keep the chains here, across restarts.")] = None,
    chains: Annotated[
        bool, typer.Option(help="Admit the scenario's chains, unless the state file exists.")
    ] = True,
    config: Config = None,
    framework: Framework = "os-ken",
    watch: Annotated[
        float,
        typer.Option(
            metavar="S", help="Seconds between echoes, LLDP and calls to agents; 0 is never."
        ),
    ] = 1.0,
    calm_watch: Annotated[
        float,
        typer.Option(metavar="S", help="Seconds between echoes and LLDP while nothing is amiss."),
    ] = 0,
    api_cert: Annotated[Path | None, file_option("Serve the API over TLS.")] = None,
    api_key: Annotated[Path | None, file_option("The key of --api-cert.")] = None,
    openflow_cert: OpenFlowCert = None,
    openflow_key: OpenFlowKey = None,
    openflow_ca: OpenFlowCa = None,
    agent_ca: Annotated[Path | None, file_option("It signs the agents' certificates.")] = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: Ready = False,
) -> None:
    """Run the controller alone, for a scenario or a lab file. Port 0 takes any free port.

    With a Mininet topology it also starts the functions on that Mininet's switches, as root.
    """
    prepare_framework(framework)
    from controller_app.service import ServiceSettings, running
    from controller_app.transport.tls import server_context
    from placement.solvers.interface import SolverOptions
    from sfclab.own_mininet.launch import attending

    loaded = ScenarioInput(scenario, custom, topo, ipbase, link).load()
    settings = ServiceSettings(
        loaded,
        parse_address(api, "--api"),
        parse_address(openflow, "--openflow"),
        state,
        config,
        chains,
        solver,
        SolverOptions(time_limit, seed, iterations, parse_options(option)),
        watch,
        server_context(api_cert, api_key, None, "--api-cert"),
        server_context(openflow_cert, openflow_key, openflow_ca, "--openflow-cert"),
        agent_ca,
        calm_watch,
        attending if loaded.network.from_mininet else None,
    )
    _start_logging()
    with running(settings) as service:
        _warn_if_open(service.api, api_cert, "--api-cert")
        ready = {"api": str(service.api), "openflow": str(service.openflow)}
        url = f"http{'s' * bool(api_cert)}://{service.api}"
        _LOG.info("the live view is at %s/", url)
        text = f"REST API on {url}, OpenFlow on {service.openflow}"
        _wait_for_a_signal(json.dumps(ready) if as_json else text)


def agent(
    bridge: Annotated[
        str,
        typer.Option(metavar="NAME", help="The Open vSwitch bridge that is this node's switch."),
    ],
    address: Annotated[
        str,
        typer.Option(
            "--listen", metavar="HOST:PORT", help="Beyond loopback it needs SFCLAB_AGENT_TOKEN."
        ),
    ] = DEFAULT_AGENT,
    db: Annotated[
        str | None, typer.Option(metavar="SERVER", help="As ovs-vsctl's, if not the system's own.")
    ] = None,
    config: Config = None,
    cert: Annotated[Path | None, file_option("Serve over TLS.")] = None,
    key: Annotated[Path | None, file_option("The key of --cert.")] = None,
    as_json: Ready = False,
) -> None:
    """Start and attach functions on this server, for a controller. Needs root."""
    from controller_app.functions.agent import serve_agent
    from controller_app.functions.catalogue import load_catalogue
    from controller_app.functions.server import lab_server
    from controller_app.transport.tls import server_context
    from emulation.machine import require_machine

    where, token = parse_address(address, "--listen"), token_from_environment("SFCLAB_AGENT_TOKEN")
    require_token(where, token, "--listen", "SFCLAB_AGENT_TOKEN")
    catalogue, tls = load_catalogue(config), server_context(cert, key, None, "--cert")
    require_machine(testbed=False)
    _start_logging()
    with lab_server(bridge, db, catalogue) as driver, listen(where, "--listen") as listener:
        serve_agent(driver, listener, token, tls)
        where = Address.of(listener)
        _warn_if_open(where, cert, "--cert")
        text = f"Agent for {bridge} on {'tls://' * bool(tls)}{where}"
        _wait_for_a_signal(json.dumps({"agent": str(where)}) if as_json else text)


def _start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    for name in ("sfclab", "controller_app"):
        logging.getLogger(name).setLevel(logging.INFO)


def _warn_if_open(address: Address, cert: Path | None, option: str) -> None:
    if cert is None and not is_loopback(address.host):
        _LOG.warning("the token crosses the network to %s unencrypted; give %s", address, option)


def _wait_for_a_signal(announcement: str) -> None:
    """Under eventlet, an exception from a handler would end whichever thread was running."""
    heard: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: heard.append(number))
    print(announcement, flush=True)
    while not heard:
        time.sleep(0.2)
    signal.signal(heard[0], signal.SIG_DFL)  # a second one does not wait for a change to end
