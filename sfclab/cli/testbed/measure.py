"""`sfclab measure`, and `sfclab demo`, which is that on the bundled scenario."""

import contextlib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from controller_app.transport.address import DEFAULT_API, parse_address
from controller_app.transport.listening import listen as listen_on
from controller_app.transport.tokens import token_from_environment
from emulation.machine import BackEnds
from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.options import (
    AsJson,
    Config,
    Datapath,
    Iterations,
    Links,
    Options,
    PlacementFile,
    Seed,
    Solver,
    TimeLimit,
    api_client,
    parse_options,
)
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioFile, ScenarioInput, Topo
from sfclab.cli.tables import print_json
from sfclab.cli.testbed.measurement_text import print_measurement
from sfclab.progress import TerminalProgress
from topologies.reading.errors import InputError

if TYPE_CHECKING:
    from sfclab.controlled_network import ControlledNetwork, ControllerSettings
    from sfclab.measuring.results import Measurement

DEMO_SCENARIO = Path(__file__).parents[2] / "data" / "geant.yaml"
_NO_BACK_ENDS = (BackEnds(), BackEnds(datapath="userspace"))  # the default, and its first value
_REPORT_FOLDER = Path("sfclab-report")

Load = Annotated[
    str,
    typer.Option(
        metavar="idle|declared", help="Probes alone, or each chain's bandwidth as Poisson traffic."
    ),
]
Duration = Annotated[
    float | None,
    typer.Option(
        metavar="S", help="Seconds of probing for each chain (1 on xdp, else 4), or of load (30)."
    ),
]
Live = Annotated[
    bool, typer.Option("--live", help="Then keep running, and print the live view's address.")
]
Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="With --live: where. The default is any free port."),
]
Out = Annotated[
    Path,
    typer.Option(
        metavar="DIR", help="For report.html, report.json and report.csv.", readable=False
    ),
]


def demo(
    load: Load = "idle",
    duration: Duration = None,
    out: Out = _REPORT_FOLDER,
    live: Live = False,
    listen: Listen = None,
    as_json: AsJson = False,
) -> None:
    """Measure seven chains on GEANT against the model. Needs root."""
    measure(
        DEMO_SCENARIO,
        load=load,
        duration=duration,
        out=out,
        live=live,
        listen=listen,
        as_json=as_json,
    )


def measure(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    load: Load = "idle",
    duration: Duration = None,
    dilation: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="Run the load N times slower. The default is the least that the machine holds.",
        ),
    ] = None,
    placement: PlacementFile = None,
    links: Links = "userspace",
    datapath: Datapath = "auto",
    out: Out = _REPORT_FOLDER,
    live: Live = False,
    listen: Listen = None,
    api: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Measure on this running controller's network."),
    ] = None,
    run: Annotated[
        str | None,
        typer.Option(metavar="COMMAND", help='With --api: how to reach a host, as "ssh {host}".'),
    ] = None,
    config: Config = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Deploy a scenario's chains in the testbed, and measure them against the model. Needs root.

    With --api and --run, it measures round trips on a lab network instead. So it does, with
    neither, on a Mininet of yours that runs the topology.
    """
    from placement.model.result import load_placements
    from placement.solvers.interface import SolverOptions
    from sfclab.controlled_network import ControllerSettings
    from sfclab.measuring.lab_network import measure_on_lab_network
    from sfclab.measuring.plan import plan_for
    from sfclab.measuring.remote import HostShell
    from sfclab.own_mininet.shell import mininet_shell, running_switches
    from sfclab.report import FILES, write_report
    from sfclab.report.folder import check_folder
    from sfclab.testbed import measured_network

    given = ScenarioInput(scenario, custom, topo, ipbase, link)
    plan, loaded = plan_for(load, duration, dilation), given.load()
    check_folder(out, FILES, keep=scenario)
    progress = TerminalProgress()
    solving = SolverOptions(time_limit, seed, iterations, parse_options(option))
    settings, back_ends = ControllerSettings(solver, solving, config), BackEnds(links, datapath)
    if listen is not None and not live:
        raise InputError("--listen", "goes with --live")

    def publish(measured: "Measurement") -> None:
        document = measured.document()
        (print_json if as_json else print_measurement)(document)
        page = write_report(document, loaded.network, given.title, out)
        print(f"Report: {page}", file=notes)

    notes = sys.stderr if as_json else sys.stdout
    for_testbed = (load, placement, live) != ("idle", None, False) or back_ends != BackEnds()
    for_own_controller = settings != ControllerSettings(token=settings.token)
    if loaded.network.from_mininet and api is None and run is None:
        if not (for_testbed or for_own_controller) and running_switches(loaded.network):
            api = os.environ.get("SFCLAB_API") or DEFAULT_API
        where = f"the running Mininet, with the controller at {api}" if api else "sfclab's testbed"
        print(f"Measuring on {where}.", file=sys.stderr)
    if api is None and run is None:
        placed = None if placement is None else load_placements(placement)
        plan = replace(plan, is_last=not live)
        settings = _listening(settings, listen) if live else settings
        with measured_network(loaded, placed, plan, settings, back_ends, progress) as (
            measured,
            controlled,
        ):
            publish(measured)
            if live:
                _stay_live(controlled, measured, notes)
    elif api is None:
        raise InputError("--api", "goes with --run, to name the controller of those hosts")
    elif for_own_controller:
        raise InputError(
            "--api", "goes without --config and the solver's options; give those to `serve`"
        )
    elif (load, placement, live) != ("idle", None, False) or back_ends not in _NO_BACK_ENDS:
        cause = "goes without --load declared, --placement, --links, --datapath and --live"
        raise InputError("--api", f"{cause}, which are for the testbed")
    else:
        client = api_client(api)
        if run is None and not (loaded.network.from_mininet or running_switches(loaded.network)):
            raise InputError("--api", 'goes with --run, such as --run "ssh {host}"')
        with (
            mininet_shell(loaded.network, client)
            if run is None
            else contextlib.nullcontext(HostShell(run))
        ) as shell:
            measured = measure_on_lab_network(
                loaded, client, shell, duration_s=plan.duration_on(None), progress=progress
            )
        publish(measured)
    if not measured.passed:
        raise typer.Exit(REFUSED)


def _listening(settings: "ControllerSettings", listen: str | None) -> "ControllerSettings":
    address = parse_address(listen or ":0", "--listen")
    with listen_on(address, "--listen"):  # so that an error names this option
        return replace(settings, api=address, token=token_from_environment() or settings.token)


def _stay_live(controlled: "ControlledNetwork", measured: "Measurement", notes: TextIO) -> None:
    from sfclab.measuring.monitor import keep_measuring

    with contextlib.suppress(KeyboardInterrupt):
        sys.stdout.flush()
        print(f"\nLive view: {controlled.client.live_view}", file=notes)
        print("The chains are probed until you press Ctrl-C.", file=notes, flush=True)
        keep_measuring(controlled, measured.calibration)
