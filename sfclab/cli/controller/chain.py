"""`sfclab chain`: the REST client."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller_app.transport.address import DEFAULT_API
from sfclab.cli.exits import MACHINE_LACKS, REFUSED, api_status, complain
from sfclab.cli.options import Api, AsJson, DryRun, api_client
from sfclab.cli.tables import print_chains, print_json, print_sources, print_table

if TYPE_CHECKING:
    from sfclab.client import Client

app = typer.Typer(
    help="Add, apply, export, list, show, update and remove a running controller's chains.",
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
_Documents = list[dict[str, Any]]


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


@app.command(epilog="Example: sfclab chain apply chains.yaml --prune --dry-run")
def apply(
    file: ChainFile,
    prune: Annotated[
        bool, typer.Option("--prune", help="Delete the chains that the file does not have.")
    ] = False,
    api: Api = DEFAULT_API,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Place the chains in a file together, and deploy all of them or none."""
    from placement.model.result import refusal_fields
    from placement.model.scenario import load_chains
    from sfclab.client import ApiError, refusal_in

    client = api_client(api)
    documents = [chain.short_document() for chain in load_chains(file, or_none=True)[0]]
    try:
        report = client.apply(documents, prune=prune, dry_run=dry_run)
    except ApiError as error:
        if error.status == 405:
            complain(f"the controller at {client.url} cannot apply a set of chains; upgrade it")
            raise typer.Exit(MACHINE_LACKS) from None
        if api_status(error.status) != REFUSED:
            raise
        if as_json:
            refused = {"accepted": False, "chain": error.problem.get("chain")}
            print_json(refused | refusal_fields(refusal_in(error)))
        else:
            print(f"{error}", *["Nothing was changed."] * (error.status == 409), sep="\n")
        raise typer.Exit(REFUSED) from None
    if as_json:
        print_json(report)
        return
    print_chains(report["chains"])
    for name in report["removed"]:
        print(f"{'would remove' if dry_run else 'removed'} {name}")
    counts = (f"{len(report[key])} {key}" for key in ("added", "changed", "unchanged", "removed"))
    print(f"{'Dry run' if dry_run else 'Applied'}: {', '.join(counts)}")


@app.command(epilog="Example: sfclab chain export chains.yaml")
def export(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="The default is standard output.", readable=False),
    ] = None,
    placements: Annotated[
        bool, typer.Option(help="Keep each chain where it is, or leave that to the solver.")
    ] = True,
    api: Api = DEFAULT_API,
    as_json: AsJson = False,
) -> None:
    """Write the chains as a file that `apply` restores: YAML, or JSON if its name says so."""
    from placement.model.chain import Placement, Submission
    from sfclab.report.folder import json_bytes, replace_file
    from topologies.reading.errors import InputError
    from topologies.reading.schema import validate
    from topologies.reading.tables import TABLE_SUFFIXES
    from topologies.reading.yaml_dialect import dump_yaml

    suffix = file.suffix.lower() if file else ""
    if suffix in (*TABLE_SUFFIXES, ".xml"):
        raise InputError(str(file), "would not be read back; end its name in .yaml or .json")
    chains = []
    for row in api_client(api).chains():
        # The placement of a chain that is down would be refused.
        placed = placements and row["state"] != "down"
        given = {"placement": Placement.from_document(row).document()} if placed else {}
        chains.append(validate(Submission, row["request"] | given).short_document())
    document = {"chains": chains}
    content = json_bytes(document) if as_json or suffix == ".json" else dump_yaml(document).encode()
    if file is None:
        print(content.decode(), end="")
    else:
        replace_file(file, content)
        print(f"Chains written to {file}: {len(chains)}", file=sys.stderr)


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
    if "sources" in row:
        print()
        print_sources(row)
    print(f"\nclassified: {_counters_text(row['traffic'])}")
    if row["instances"]:
        print()
        print_table(
            ["function", "type", "node", "counters"],
            [
                [
                    each["name"],
                    _type_text(each),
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


def _type_text(instance: dict[str, Any]) -> str:
    remark = "tap" if instance.get("mode") == "tap" else instance.get("virtual_address")
    return f"{instance['type']} ({remark})" if remark else str(instance["type"])


def _counters_text(counters: dict[str, int] | None) -> str:
    return ", ".join(f"{name} {value}" for name, value in counters.items()) if counters else "-"


def _submit(file: Path, client: "Client", *, replace: bool, dry_run: bool, as_json: bool) -> None:
    from placement.model.scenario import load_chains

    chains, is_list = load_chains(file)
    documents = [chain.short_document() for chain in chains]
    rows = _rehearsed(client, documents, replace) if dry_run and len(chains) > 1 else None
    if rows is None:
        rows = _in_turn(client, documents, replace=replace, dry_run=dry_run)
    if as_json:
        print_json({"chains": rows} if is_list else rows[0])
    else:
        print_chains(rows)
    if not all(row["accepted"] for row in rows):
        raise typer.Exit(REFUSED)


def _rehearsed(client: "Client", chains: _Documents, replace: bool) -> _Documents | None:
    """None if the controller is too old to try the chains beside each other."""
    from sfclab.client import ApiError

    try:
        return client.rehearse(chains, replace=replace)
    except ApiError as error:
        if error.status != 404:
            raise
    print("note: this controller tries each chain without the file's others", file=sys.stderr)
    return None


def _in_turn(client: "Client", chains: _Documents, *, replace: bool, dry_run: bool) -> _Documents:
    from placement.model.result import refused_row
    from sfclab.client import ApiError, refusal_in

    # Only the controller knows its nodes and types. Let it check every chain before any is changed.
    for chain in chains if len(chains) > 1 and not dry_run else ():
        try:
            client.update(chain, dry_run=True)
        except ApiError as error:
            if api_status(error.status) != REFUSED:
                complain(f"chain {chain['name']}: {error}")
                raise typer.Exit(api_status(error.status)) from None

    rows = []
    for chain in chains:
        try:
            rows.append((client.update if replace else client.add)(chain, dry_run=dry_run))
        except ApiError as error:
            if api_status(error.status) != REFUSED:
                raise
            rows.append(refused_row(chain["name"], refusal_in(error)))
    return rows
