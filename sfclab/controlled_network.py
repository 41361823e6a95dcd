"""A testbed with a controller of its own, in a process that ends with the testbed."""

import contextlib
import json
import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from controller_app.functions.catalogue import load_catalogue
from controller_app.functions.linux.sandbox import Sandbox
from controller_app.steering.checks import check_all_deployable
from controller_app.transport.address import ANY_LOOPBACK_PORT, Address, parse_address
from emulation.machine import BackEnds, MachineError
from emulation.network import EmulatedNetwork
from placement.admission import Decision
from placement.batch import summarise
from placement.model.chain import Placement
from placement.model.evaluator import evaluate
from placement.model.refusal import Refusal
from placement.model.result import Result
from placement.model.scenario import Scenario
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions
from sfclab.client import ApiError, Client, refusal_in
from sfclab.progress import Progress
from topologies.reading.errors import InputError, require_known

_CONNECT_TIMEOUT_S = 120
# A round of LLDP on GEANT takes a third of a second of CPU, and few faults here are silent.
_CALM_WATCH_S = 20

# Where chains are to go, if the controller is not to choose.
Placed = Result | Mapping[str, Placement]


@dataclass(frozen=True)
class ControllerSettings:
    solver: str = "auto"
    options: SolverOptions = field(default_factory=SolverOptions)
    config: str | os.PathLike[str] | None = None
    api: Address = ANY_LOOPBACK_PORT
    # A secret by default: the controller runs as root, and other users can reach loopback.
    token: str | None = field(default_factory=secrets.token_urlsafe)
    watch_s: float = 1


@dataclass(frozen=True)
class ControlledNetwork:
    testbed: EmulatedNetwork
    client: Client

    def find_instance(self, chain: str, function: str) -> str:
        rows = {row["name"]: row for row in self.client.chains()}
        instances = rows[require_known("chain", chain, rows)]["instances"]
        ids: dict[str, str] = {each["name"]: each["id"] for each in instances}
        return ids[require_known("function", function, ids)]


@contextlib.contextmanager
def open_controlled_network(
    scenario: Scenario,
    settings: ControllerSettings,
    progress: Progress | None = None,
    back_ends: BackEnds | None = None,
) -> Iterator[ControlledNetwork]:
    """Yields once every switch is programmed. The scenario's chains are checked, not submitted."""
    progress = progress or Progress()
    config = None if settings.config is None else Path(settings.config)
    if settings.options.settings or settings.solver not in SOLVERS.names():
        SOLVERS.settings(settings.solver, settings.options.settings)  # this loads numba
    check_all_deployable(scenario.network, load_catalogue(config), scenario.chains)
    with EmulatedNetwork(scenario.network, back_ends, settings.options.seed) as testbed:
        with _start_controller(testbed.sandbox, scenario, settings) as addresses:
            build_testbed(testbed, progress)
            with progress.step("Starting the controller (its first start compiles the solver)"):
                api, openflow = addresses()
        client = Client(f"http://{api}", settings.token)
        with progress.step("Waiting for the switches to connect"):
            testbed.start(openflow)
            _await_switches(client)
        yield ControlledNetwork(testbed, client)


def build_testbed(testbed: EmulatedNetwork, progress: Progress) -> None:
    count = len(testbed.network.switches)
    with progress.step(f"Starting {count} switches", count) as advance:
        testbed.build(advance)


def check_placed(scenario: Scenario, placed: Placed | None) -> None:
    if placed is not None:
        placements = placed.placements if isinstance(placed, Result) else placed
        for violation in evaluate(scenario, placements).violations:
            raise InputError("placement", violation.message)


def deploy(
    client: Client,
    scenario: Scenario,
    solver: str,
    progress: Progress,
    placed: Placed | None = None,
) -> Result:
    """Submit the scenario's chains in order, and score what the controller made of them."""
    check_placed(scenario, placed)
    placements = placed.placements if isinstance(placed, Result) else placed
    decisions, refusals = {}, {}
    with progress.step(f"Deploying {len(scenario.chains)} chains", len(scenario.chains)) as advance:
        for chain in scenario.chains:
            given = placements and placements.get(chain.name)
            try:
                if placements is None or given:
                    request = chain.document() | ({"placement": given.document()} if given else {})
                    decisions[chain.name] = decision_in(client.add(request))
                else:
                    refusals[chain.name] = Refusal("solver", "the given placement leaves it out")
            except ApiError as error:
                if not error.is_refusal:
                    raise
                refusals[chain.name] = refusal_in(error)
            advance()
    if not isinstance(placed, Result):
        return summarise(scenario, solver if placed is None else "given", decisions, refusals)
    if placed.scenario == scenario and decisions.keys() == placed.placements.keys():
        return placed
    return summarise(scenario, placed.solver, decisions, refusals | placed.refusals)


def decision_in(row: dict[str, Any]) -> Decision:
    solve = row["solve"]
    placement, proven = Placement.from_document(row), solve["status"] == "optimal"
    return Decision(placement, solve["added_objective"], solve["lower_bound"], proven)


@contextlib.contextmanager
def _start_controller(
    sandbox: Sandbox, scenario: Scenario, settings: ControllerSettings
) -> Iterator[Callable[[], tuple[Address, Address]]]:
    """What it yields waits until the controller is ready, and gives its two addresses."""
    file = sandbox.folder / "scenario.json"
    file.write_text(json.dumps(scenario.document()))
    argv = [sys.executable, "-m", "sfclab", "serve", str(file), "--no-chains", "--json"]
    argv += ["--api", str(settings.api), "--openflow", "127.0.0.1:0", "--solver", settings.solver]
    argv += ["--watch", str(settings.watch_s), "--calm-watch", str(_CALM_WATCH_S)]
    options = settings.options
    argv += ["--seed", str(options.seed), "--time-limit", str(options.time_limit_s)]
    argv += [f"--option={key}={value}" for key, value in options.settings.items()]
    if options.iterations is not None:
        argv += ["--iterations", str(options.iterations)]
    if settings.config is not None:
        argv += ["--config", os.path.abspath(settings.config)]
    process = sandbox.start_daemon(
        "controller",
        argv,
        stdout=subprocess.PIPE,
        cwd=sandbox.folder,
        env=os.environ | {"SFCLAB_TOKEN": settings.token or ""},
    )
    assert process.stdout is not None
    with process.stdout:
        yield partial(_await_addresses, sandbox, process)


def _await_addresses(
    sandbox: Sandbox, process: "subprocess.Popen[bytes]"
) -> tuple[Address, Address]:
    line = process.stdout and process.stdout.readline()
    if not line:
        status, said = process.wait(), sandbox.log_tail("controller")
        if status == 2:
            raise InputError("", said.removeprefix("error: "))
        raise MachineError(f"the controller did not start: {said}")
    addresses = json.loads(line)
    return parse_address(addresses["api"], "api"), parse_address(addresses["openflow"], "openflow")


def _await_switches(client: Client) -> None:
    deadline = time.monotonic() + _CONNECT_TIMEOUT_S
    while True:
        shown = client.network()
        parts = [*shown["nodes"], *shown["links"], *shown["appliances"]]
        down = [each.get("reason") or each["name"] for each in parts if each["state"] != "up"]
        if not down:
            return
        if time.monotonic() > deadline:
            raise MachineError(f"these did not reach the controller: {', '.join(down[:10])}")
        time.sleep(0.1)
