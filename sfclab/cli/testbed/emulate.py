"""`sfclab emulate`."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from controller_app.transport.address import parse_address
from controller_app.transport.tokens import token_from_environment
from emulation.machine import BackEnds
from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.options import (
    Config,
    Datapath,
    Iterations,
    Links,
    Options,
    PlacementFile,
    Seed,
    Solver,
    TimeLimit,
    parse_options,
)
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioFile, ScenarioInput, Topo
from sfclab.cli.tables import print_chains, print_table
from sfclab.progress import TerminalProgress
from topologies.reading.errors import InputError

if TYPE_CHECKING:
    from emulation.network import EmulatedNetwork
    from emulation.prompt import FindInstance


def emulate(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    controller: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="A running controller's OpenFlow address."),
    ] = None,
    api: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="For its own controller; the default is any free port."
        ),
    ] = None,
    placement: PlacementFile = None,
    links: Links = "userspace",
    datapath: Datapath = "auto",
    config: Config = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
) -> None:
    """Start the testbed and give Mininet's prompt. Needs root.

    Without --controller it starts one of its own, and deploys the scenario's chains.
    """
    from emulation.network import EmulatedNetwork
    from placement.model.result import load_placements
    from placement.solvers.interface import SolverOptions
    from sfclab.controlled_network import (
        ControllerSettings,
        build_testbed,
        check_placed,
        deploy,
        open_controlled_network,
    )

    loaded, progress = (
        ScenarioInput(scenario, custom, topo, ipbase, link).load(),
        TerminalProgress(),
    )
    back_ends = BackEnds(links, datapath)
    placed = None if placement is None else load_placements(placement)
    check_placed(loaded, placed)
    if controller is not None:
        if placed is not None:
            raise InputError("--controller", "goes without --placement, as it deploys no chain")
        if api is not None or config is not None:
            raise InputError(
                "--controller", "goes without --api and --config; give those to `serve`"
            )
        address = parse_address(controller, "--controller")
        with EmulatedNetwork(loaded.network, back_ends, seed) as testbed:
            build_testbed(testbed, progress)
            with progress.step("Waiting for the switches to connect"):
                testbed.start(address)
                if not testbed.await_controller():
                    print(f"No controller answers at {address} yet; the switches keep trying.")
            _prompt(testbed, None)
        return

    settings = ControllerSettings(
        solver,
        SolverOptions(time_limit, seed, iterations, parse_options(option)),
        config,
        parse_address(api or ":0", "--api"),
        token_from_environment(),
    )
    with open_controlled_network(loaded, settings, progress, back_ends) as controlled:
        print_chains(
            deploy(controlled.client, loaded, solver, progress, placed).document()["chains"]
        )
        url = controlled.client.url
        print(f"\nREST API on {url}; try `sfclab chain list --api {url}`")
        print(f"Live view: {controlled.client.live_view}")
        os.environ["SFCLAB_API"] = controlled.client.url  # for `sh sfclab chain list`
        _prompt(controlled.testbed, controlled.find_instance)


def _prompt(testbed: "EmulatedNetwork", find_instance: "FindInstance | None") -> None:
    from emulation.prompt import run_prompt

    rows = []
    for node, switch in testbed.switches.items():
        hosts = (
            f"{testbed.hosts[host.name].name} {host.ip or '(by DHCP)'}"
            for host in testbed.network.hosts_at[node]
        )
        rows.append([node, switch.name, ", ".join(hosts)])
    print()
    print_table(["node", "switch", "hosts"], rows)
    print(f"\nThe datapath is {testbed.datapath.name}.\n", flush=True)
    run_prompt(testbed, find_instance)
