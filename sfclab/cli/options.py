"""Arguments that several commands share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller_app.transport.address import parse_address
from controller_app.transport.tokens import token_from_environment
from topologies.reading.errors import InputError, quoted

if TYPE_CHECKING:
    from sfclab.client import Client


def file_option(text: str) -> Any:
    """The command reads the file, and words any error in its own way."""
    return typer.Option(metavar="FILE", help=text, readable=False)


AsJson = Annotated[bool, typer.Option("--json", help="Print JSON alone to standard output.")]
Solver = Annotated[str, typer.Option(metavar="NAME", help="`sfclab solvers` lists them.")]
Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="KEY=VALUE", help="One of the solver's own. May be repeated."),
]
Iterations = Annotated[
    int | None,
    typer.Option(metavar="N", help="Stop after so many, so that a seed gives the same answer."),
]
TotalTimeLimit = Annotated[
    float, typer.Option(metavar="S", help="Seconds that the solver may take in all.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="For solvers that draw random numbers.")]
TimeLimit = Annotated[
    float, typer.Option(metavar="S", help="Seconds that the solver may take for each chain.")
]
Check = Annotated[
    Path | None,
    typer.Option(
        metavar="ANSWER", help="Check and score this file, and do not solve.", readable=False
    ),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Processes. The default is one for each core.")
]
Config = Annotated[Path | None, file_option("Your own function types.")]
Links = Annotated[str, typer.Option(metavar="userspace|netem", help="What delays the links.")]
Datapath = Annotated[
    str,
    typer.Option(
        metavar="auto|xdp|userspace|kernel",
        help="How switches forward.",
    ),
]
PlacementFile = Annotated[
    Path | None, file_option("Deploy what `place --json` printed, and do not solve.")
]
Api = Annotated[
    str,
    typer.Option(
        metavar="HOST:PORT", envvar="SFCLAB_API", help="The controller; https:// for TLS."
    ),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the outcome and change nothing.")]
OpenFlow = Annotated[str, typer.Option(metavar="HOST:PORT", help="Where switches connect.")]
Framework = Annotated[str, typer.Option(metavar="os-ken|ryu", help="The OpenFlow framework.")]
OpenFlowCert = Annotated[Path | None, file_option("Speak OpenFlow over TLS.")]
OpenFlowKey = Annotated[Path | None, file_option("The key of --openflow-cert.")]
OpenFlowCa = Annotated[Path | None, file_option("Admit only switches that it has signed.")]


def api_client(api: str) -> "Client":
    from controller_app.transport.tls import client_context
    from sfclab.client import Client

    scheme = "https" if api.startswith("https://") else "http"
    address = parse_address(api.removeprefix(f"{scheme}://").rstrip("/"), "--api")
    ca = os.environ.get("SFCLAB_CA") if scheme == "https" else None
    if ca:
        client_context(Path(ca), "SFCLAB_CA")
    return Client(f"{scheme}://{address}", token_from_environment(), ca)


def parse_figures(text: str | None, option: str) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(option, f"should be numbers between commas, not {quoted(text)}") from None


def parse_share(text: str, option: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise InputError(option, f"should be such as 0.01 or 1%, not {quoted(text)}") from None


def parse_options(given: list[str] | None) -> dict[str, str]:
    """The solver checks the values. Keys are read in lower case, with `-` as `_`."""
    options: dict[str, str] = {}
    for text in given or ():
        key, equals, value = text.partition("=")
        key = key.strip().lower().replace("-", "_")
        if not key or not equals:
            raise InputError("--option", f"should be KEY=VALUE, not {quoted(text)}")
        if key in options:
            raise InputError("--option", f"{quoted(key)} is given twice")
        options[key] = value.strip()
    return options
