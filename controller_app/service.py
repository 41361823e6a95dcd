"""Runs a controller: its listeners and its threads. One process holds one service."""

import contextlib
import logging
import os
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from waitress.server import create_server

from controller_app.functions.agent import remote_drivers
from controller_app.functions.catalogue import Catalogue, load_catalogue
from controller_app.functions.driver import FunctionDriver
from controller_app.intent.store import Store
from controller_app.openflow import framework
from controller_app.openflow.events import serve_openflow
from controller_app.operation.controller import Controller
from controller_app.rest.api import MAX_SET_BYTES, MOST_WAITING, create_api
from controller_app.steering.checks import check_all_deployable
from controller_app.transport.address import DEFAULT_API, Address, parse_address
from controller_app.transport.listening import accept_each, listen, open_listener
from controller_app.transport.tls import client_context, handshake, relay, server_context
from controller_app.transport.tokens import require_token, token_from_environment
from placement.budget import DEFAULT_TIME_LIMIT_S
from placement.model.scenario import Scenario, load_scenario
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions
from placement.warm_up import warm_up_controller
from topologies.network import Network
from topologies.reading.errors import InputError, quoted

_LOG = logging.getLogger(__name__)
# A change holds a thread while it waits for its turn, so reads need some to spare.
_API_THREADS = MOST_WAITING + 16
_LETTING_GO_S = 5

# Runs agents, by node, for as long as the controller whose OpenFlow address it is given.
StartAgents = Callable[
    [Network, Catalogue, Address], contextlib.AbstractContextManager[dict[str, FunctionDriver]]
]


@dataclass(frozen=True)
class ServiceSettings:
    scenario: Scenario | Path
    api: Address
    openflow: Address | None = None  # None if a manager listens for the switches
    state: Path | None = None
    config: Path | None = None
    chains: bool = True
    solver: str = "auto"
    options: SolverOptions = field(default_factory=SolverOptions)
    watch_s: float = 1.0
    api_tls: ssl.SSLContext | None = None
    openflow_tls: ssl.SSLContext | None = None
    agent_ca: Path | None = None
    calm_watch_s: float = 0
    start_agents: StartAgents | None = None


@dataclass(frozen=True)
class Service:
    controller: Controller
    api: Address
    openflow: Address | None


@contextlib.contextmanager
def running(settings: ServiceSettings) -> Iterator[Service]:
    """Serves from daemon threads. Bad input is refused before the state file is touched."""
    SOLVERS.settings(settings.solver, settings.options.settings)
    if not 0 <= settings.calm_watch_s <= 3600:
        raise InputError(
            "--calm-watch", f"should be from 0 to 3600 s, not {settings.calm_watch_s:g}"
        )
    if not (settings.watch_s == 0 or 0.05 <= settings.watch_s <= 3600):
        raise InputError(
            "--watch", f"should be 0, or from 0.05 to 3600 s, not {settings.watch_s:g}"
        )
    given, catalogue = settings.scenario, load_catalogue(settings.config)
    scenario = given if isinstance(given, Scenario) else load_scenario(given)
    first = scenario.chains if settings.chains else ()
    check_all_deployable(scenario.network, catalogue, first)
    token = token_from_environment()
    require_token(settings.api, token, "--api", "SFCLAB_TOKEN")
    agents = remote_drivers(
        scenario.network,
        token_from_environment("SFCLAB_AGENT_TOKEN"),
        lambda: client_context(settings.agent_ca, "--agent-ca"),
    )
    with contextlib.ExitStack() as held:
        api = held.enter_context(listen(settings.api, "--api"))
        openflow = settings.openflow and held.enter_context(listen(settings.openflow, "--openflow"))
        warm_up_controller(settings.solver, scenario)
        if settings.start_agents and openflow:
            own = settings.start_agents(scenario.network, catalogue, Address.of(openflow))
            agents |= held.enter_context(own)
        controller = Controller(
            scenario,
            Store(settings.state),
            catalogue=catalogue,
            solver=settings.solver,
            options=settings.options,
            agents=agents,
            offload=framework.offload,
        )
        held.callback(controller.close)
        controller.admit_first(first)
        _LOG.info("%d chains, on %s", len(controller.view.names()), framework.NAME)
        held.enter_context(_serving_api(create_api(controller, token), api, settings.api_tls))
        _start(controller.run)
        _start(controller.watch.run, settings.watch_s, settings.calm_watch_s, controller.closed)
        if openflow is not None:
            _start(serve_openflow, controller, openflow, settings.openflow_tls)
        yield Service(controller, Address.of(api), Address.of(openflow) if openflow else None)


@contextlib.contextmanager
def under_a_manager() -> Iterator[Controller]:
    """For `ryu-manager` and `osken-manager`, which have no place for an app's own arguments."""

    def path(name: str) -> Path | None:
        return Path(os.environ[name]) if os.environ.get(name) else None

    def seconds(name: str, default: float) -> float:
        try:
            return float(os.environ.get(name) or default)
        except ValueError:
            raise InputError(name, f"should be a number, not {quoted(os.environ[name])}") from None

    with contextlib.ExitStack() as held:
        try:
            scenario = path("SFCLAB_SCENARIO")
            if scenario is None:
                raise InputError("SFCLAB_SCENARIO", "should name the scenario or lab file")
            certificate = path("SFCLAB_API_CERT"), path("SFCLAB_API_KEY")
            settings = ServiceSettings(
                scenario,
                parse_address(
                    os.environ.get("SFCLAB_API", DEFAULT_API).rpartition("//")[2], "SFCLAB_API"
                ),
                state=path("SFCLAB_STATE"),
                config=path("SFCLAB_CONFIG"),
                solver=os.environ.get("SFCLAB_SOLVER") or "auto",
                options=SolverOptions(seconds("SFCLAB_TIME_LIMIT", DEFAULT_TIME_LIMIT_S)),
                watch_s=seconds("SFCLAB_WATCH", 1),
                api_tls=server_context(*certificate, None, "SFCLAB_API_CERT"),
                agent_ca=path("SFCLAB_AGENT_CA"),
            )
            service = held.enter_context(running(settings))
        except InputError as error:
            _LOG.error("error: %s", error)
            raise SystemExit(2) from None
        _LOG.info("REST API on %s", service.api)
        yield service.controller


@contextlib.contextmanager
def _serving_api(
    application: Any, listener: socket.socket, tls: ssl.SSLContext | None
) -> Iterator[None]:
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    plain = listener if tls is None else open_listener()
    server = create_server(
        application,
        sockets=[plain],
        threads=_API_THREADS,
        connection_limit=2 * _API_THREADS,
        # Above the API's own limit, so that a body just too large gets a problem document.
        max_request_body_size=2 * MAX_SET_BYTES,
        asyncore_use_poll=True,
        ident="sfclab",
    )
    _start(server.run)
    if tls is not None:

        def serve(connection: socket.socket, address: Any) -> None:
            relay(handshake(connection, tls), socket.create_connection(plain.getsockname()))

        _start(accept_each, listener, serve, "API")
    try:
        yield
    finally:
        _stop_accepting(server)


def _stop_accepting(server: Any) -> None:
    """waitress's loop fails if a socket that it waits on is closed, so have it let go first."""
    has_let_go = threading.Event()

    def let_go() -> None:
        server.del_channel()
        has_let_go.set()

    server.trigger.pull_trigger(let_go)
    has_let_go.wait(_LETTING_GO_S)


def _start(target: Callable[..., object], *args: object) -> None:
    threading.Thread(target=target, args=args, daemon=True).start()
