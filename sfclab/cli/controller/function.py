"""`sfclab function`: a look at one function of a running chain."""

import os
import signal
from typing import Annotated

import typer

from controller_app.transport.address import DEFAULT_API
from emulation.machine import MachineError
from sfclab.cli.exits import complain
from sfclab.cli.options import Api, AsJson, api_client
from sfclab.cli.tables import print_json
from topologies.reading.errors import InputError, escaped, quoted, require_known

app = typer.Typer(
    help="Show a function's output, or run a command in its namespace.",
    epilog="Example: sfclab function logs web haproxy",
    no_args_is_help=True,
    rich_markup_mode=None,
)

ChainName = Annotated[str, typer.Argument(metavar="CHAIN")]
FunctionName = Annotated[
    str, typer.Argument(metavar="NAME", help="The function's name, which by default is its type.")
]
_CANNOT_RUN, _NOT_FOUND = 126, 127  # as a shell has them


@app.command(epilog="Example: sfclab function logs web haproxy --lines 20")
def logs(
    chain: ChainName,
    name: FunctionName,
    lines: Annotated[
        int, typer.Option("--lines", "-n", metavar="N", help="How many, from the end.")
    ] = 100,
    api: Api = DEFAULT_API,
    as_json: AsJson = False,
) -> None:
    """Print the end of a function's output, also after it has failed."""
    answer = api_client(api).logs(chain, name, lines)
    if as_json:
        print_json(answer)
        return
    for line in answer["lines"]:  # they may quote packets, which must not command the terminal
        print("\t".join(map(escaped, line.split("\t"))))


@app.command("exec", epilog="Example: sfclab function exec web firewall -- nft list ruleset")
def execute(
    chain: ChainName,
    name: FunctionName,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    api: Api = DEFAULT_API,
) -> None:
    """Run a command in a function's network namespace. Needs root, on the function's server."""
    from controller_app.functions.running.entry import find_entry

    if os.geteuid() != 0:
        raise MachineError("only root can enter a function's namespace; use sudo")
    if not command[0]:
        raise InputError("COMMAND", "should not be empty")
    instances = {each["name"]: each for each in api_client(api).show(chain)["instances"]}
    instance = instances[require_known("function", name, instances, "NAME")]
    if instance["appliance"]:
        raise InputError("NAME", f"{name} is appliance {instance['appliance']}; log in to that")
    if (entry := find_entry(instance["id"])) is None:
        raise MachineError(
            f"{name} is not running on this machine; its server is that of node {instance['node']}"
        )
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and so would the command
        signal.signal(number, signal.SIG_DFL)
    with entry.namespace.entered():
        try:
            os.execvpe(command[0], command, os.environ | entry.variables)
        except OSError as error:
            complain(f"cannot run {quoted(command[0])}: {error.strerror}")
            missing = isinstance(error, FileNotFoundError)
            raise typer.Exit(_NOT_FOUND if missing else _CANNOT_RUN) from None
