"""`sfclab chain`: the REST client."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller_app.transport.address import DEFAULT_API
from sfclab.cli.exits import REFUSED, api_status, complain
from sfclab.cli.options import Api, AsJson, DryRun, api_client
from sfclab.cli.tables import print_chains, print_json, print_table

if TYPE_CHECKING:
    from sfclab.client import Client

app = typer.Typer(
    help="Add, list, show, update and remove a running controller's chains.",
    epilog="Example: sfclab chain add web.yaml",
    no_args_is_help=True,
    rich_markup_mode=None,
)

ChainFile = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="One chain, a list, a CSV file or a scenario.", readable=False
    ),
]
ChainName = Annotated[str, typer.Argument(metavar="NAME")]


@app.command(epilog="Example: sfclab chain add web.yaml --dry-run")
def add(
    file: ChainFile, api: Api = DEFAULT_API, dry_run: DryRun = False, as_json: AsJson = False
) -> None:
    """Place and deploy the chains in a file."""
    _submit(file, api_client(api), replace=False, dry_run=dry_run, as_json=as_json)


@app.command(epilog="Example: sfclab chain update web.yaml")
def update(
    file: ChainFile, api: Api = DEFAULT_API, dry_run: DryRun = False, as_json: AsJson = False
) -> None:
    """Replace the chains in a file, or create those that are new."""
    _submit(file, api_client(api), replace=True, dry_run=dry_run, as_json=as_json)


@app.command("list", epilog="Example: sfclab chain list --json")
def list_chains(api: Api = DEFAULT_API, as_json: AsJson = False) -> None:
    """List the chains with their state and route."""
    rows = api_client(api).chains()
    if as_json:
        print_json({"chains": rows})
    elif rows:
        print_chains(rows)
    else:
        print("no chains")


@app.command(epilog="Example: sfclab chain show web")
def show(name: ChainName, api: Api = DEFAULT_API, as_json: AsJson = False) -> None:
    """Show one chain with its functions' counters."""
    row = api_client(api).show(name)
    if as_json:
        print_json(row)
        return
    print_chains([row])
    print(f"\nclassified: {_counters_text(row['traffic'])}")
    if row["instances"]:
        print()
        print_table(
            ["function", "type", "node", "counters"],
            [
                [
                    each["name"],
                    each["type"],
                    each["appliance"] or each["node"],
                    _counters_text(each["counters"]),
                ]
                for each in row["instances"]
            ],
        )


@app.command(epilog="Example: sfclab chain rm web")
def rm(name: ChainName, api: Api = DEFAULT_API) -> None:
    """Remove a chain with its rules and functions."""
    api_client(api).remove(name)
    print(f"removed {name}")


def _counters_text(counters: dict[str, int] | None) -> str:
    return ", ".join(f"{name} {value}" for name, value in counters.items()) if counters else "-"


def _submit(file: Path, client: "Client", *, replace: bool, dry_run: bool, as_json: bool) -> None:
    from placement.model.result import refused_row
    from placement.model.scenario import load_chains
    from sfclab.client import ApiError, refusal_in

    chains, is_list = load_chains(file)
    # Only the controller knows its nodes and types. Let it check every chain before any is changed.
    for chain in chains if len(chains) > 1 and not dry_run else ():
        try:
            client.update(chain.document(), dry_run=True)
        except ApiError as error:
            if api_status(error.status) != REFUSED:
                complain(f"chain {chain.name}: {error}")
                raise typer.Exit(api_status(error.status)) from None

    rows: list[dict[str, Any]] = []
    for chain in chains:
        try:
            rows.append(
                (client.update if replace else client.add)(chain.document(), dry_run=dry_run)
            )
        except ApiError as error:
            if api_status(error.status) != REFUSED:
                raise
            rows.append(refused_row(chain.name, refusal_in(error)))
    if as_json:
        print_json({"chains": rows} if is_list else rows[0])
    else:
        print_chains(rows)
    if not all(row["accepted"] for row in rows):
        raise typer.Exit(REFUSED)
