"""The `sfclab` command. Each command imports what it needs when it runs, so `--help` is quick."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from itertools import pairwise
from types import FrameType
from typing import Annotated, Any

import typer

from controller_app.openflow.preparation import prepare_framework
from placement.budget import LEFT_RUNNING
from sfclab.cli.controller import chain, discover, function, operate, serve
from sfclab.cli.exits import reporting_errors
from sfclab.cli.offline import (
    assign,
    experiments,
    generate,
    place,
    reproduce,
    schedule,
    solvers,
    sweep,
    topology,
)
from sfclab.cli.testbed import doctor, emulate, measure
from topologies.reading.errors import InputWarning

_PYTHON_WORDING = warnings.formatwarning

app = typer.Typer(
    help="Place service function chains, steer real packets through them, and measure them.",
    epilog="Example: sfclab demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command, _example in (
    (measure.demo, "sfclab demo --live"),
    (place.place, "sfclab place scenario.yaml --json"),
    (solvers.solvers, "sfclab solvers"),
    (experiments.pareto, "sfclab pareto scenario.yaml --time-limit 20"),
    (experiments.simulate, "sfclab simulate scenario.yaml --solver csph --option k=10 --rate 2"),
    (generate.generate, "sfclab generate khoshkholghi --seed 1 > scenario.yaml"),
    (assign.assign, "sfclab assign problem.json --order assigned,servers,latency"),
    (schedule.schedule, "sfclab schedule requests.yaml --solver nsga3 --out results"),
    (sweep.sweep, "sfclab sweep grid.yaml --out results"),
    (reproduce.reproduce, "sfclab reproduce ikhelef-table6.1 --size full"),
    (measure.measure, "sfclab measure scenario.yaml --duration 10 --out results"),
    (emulate.emulate, "sfclab emulate scenario.yaml"),
    (serve.serve, "sfclab serve scenario.yaml --state chains.db"),
    (serve.agent, "sfclab agent --bridge br0"),
    (discover.discover, "sfclab discover --openflow 0.0.0.0:6653 > lab.yaml"),
    (operate.drain, "sfclab drain server-2 --dry-run"),
    (operate.reoptimise, "sfclab reoptimise --max-moves 5 --dry-run"),
    (operate.trace, "sfclab trace h1 h2 --protocol tcp --dst-port 80"),
    (doctor.doctor, "sfclab doctor"),
):
    app.command(epilog=f"Example: {_example}")(_command)
app.add_typer(chain.app, name="chain")
app.add_typer(function.app, name="function")
app.add_typer(topology.app, name="topology")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sfclab {version('sfclab')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _terminated(number: int, frame: FrameType | None) -> None:
    raise SystemExit(128 + number)


def _word_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> str:
    if issubclass(category, InputWarning):
        return f"warning: {message}\n"
    return _PYTHON_WORDING(message, category, *where, **more)


def _choose_framework(words: list[str]) -> None:
    """Before typer parses them: that loads pydantic, which eventlet's patching trips over."""
    if words[:1] in (["serve"], ["discover"]):
        split = [part for word in words for part in word.split("=", 1)]
        named = [value for flag, value in pairwise(split) if flag == "--framework"]
        prepare_framework(named[-1] if named else "os-ken")


def main() -> None:
    # Collecting among the libraries' objects, as they load and again at exit, takes a fifth of
    # a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.formatwarning = _word_warning
    signal.signal(signal.SIGTERM, _terminated)
    # Names from a scenario must not crash a terminal that cannot show them.
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # `sudo` keeps the system's folders on the path, but plain `su` does not.
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    try:
        with reporting_errors():
            _choose_framework(sys.argv[1:])
            app(prog_name="sfclab")
    except SystemExit as end:
        # Python would wait for such a thread, long after the time limit or a Ctrl-C.
        if any(thread.name == LEFT_RUNNING for thread in threading.enumerate()):
            sys.stdout.flush()
            os._exit(int(end.code or 0))
        raise
