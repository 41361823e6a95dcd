"""`sfclab drain`, `reoptimise` and `trace`: a running controller's other routes."""

from typing import Annotated, Any

import typer

from controller_app.transport.address import DEFAULT_API
from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.options import Api, AsJson, DryRun, Iterations, Seed, TotalTimeLimit, api_client
from sfclab.cli.tables import print_json, print_table, print_warnings
from sfclab.report.figures import route_text
from topologies.reading.errors import InputError


def drain(
    node: Annotated[str, typer.Argument(metavar="NODE", help="A server's node, or an appliance.")],
    undo: Annotated[bool, typer.Option("--undo", help="Let functions go there again.")] = False,
    api: Api = DEFAULT_API,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Move every function off a server, and keep new ones off it."""
    if not undo:
        _show_moves(api_client(api).drain(node, dry_run=dry_run), as_json)
    elif dry_run:
        raise InputError("--undo", "moves nothing, so it has no --dry-run")
    else:
        api_client(api).undrain(node)
        print_json({"node": node}) if as_json else print(f"{node} is in service")


def reoptimise(
    max_moves: Annotated[int, typer.Option(metavar="N", help="The most chains that may move.")],
    time_limit: TotalTimeLimit = DEFAULT_TIME_LIMIT_S,
    seed: Seed = 0,
    iterations: Iterations = None,
    api: Api = DEFAULT_API,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Move a running controller's chains to better places."""
    from placement.solvers.interface import SolverOptions

    SolverOptions(time_limit, seed, iterations)
    settings = {
        "max_moves": max_moves,
        "time_limit_s": time_limit,
        "seed": seed,
        "iterations": iterations,
    }
    _show_moves(api_client(api).reoptimise(settings, dry_run=dry_run), as_json)


def trace(
    host: Annotated[str, typer.Argument(metavar="HOST", help="The host that sends the packet.")],
    dst: Annotated[str, typer.Argument(metavar="DST", help="A host's name, or an address.")],
    protocol: Annotated[str, typer.Option(metavar="tcp|udp|icmp")] = "icmp",
    dst_port: Annotated[int | None, typer.Option(metavar="N")] = None,
    src_port: Annotated[int | None, typer.Option(metavar="N")] = None,
    src: Annotated[str | None, typer.Option(metavar="ADDRESS", help="If not the host's.")] = None,
    dscp: Annotated[int, typer.Option(metavar="N")] = 0,
    api: Api = DEFAULT_API,
    as_json: AsJson = False,
) -> None:
    """Show the chain and the rules that a packet would take. Nothing is sent."""
    headers = {
        "protocol": protocol.lower(),
        "src_port": src_port,
        "dst_port": dst_port,
        "dscp": dscp,
    }
    traced = api_client(api).trace(host=host, dst=dst, src=src, **headers)
    warnings = traced.get("warnings", [])
    if as_json:
        print_json(traced)
    else:
        print_table(
            ["switch", "table>", "priority>", "match", "actions", "to function"],
            [
                [
                    *(step[key] for key in ("node", "table", "priority", "match", "actions")),
                    step.get("function", ""),
                ]
                for step in traced["steps"]
            ],
        )
        print(f"\n{_verdict(traced, doubtful=bool(warnings))}")
        print_warnings(warnings)
    if traced["outcome"] != "delivered" or warnings:
        raise typer.Exit(REFUSED)


def _verdict(traced: dict[str, Any], *, doubtful: bool) -> str:
    taker = f"Chain {traced['chain']}" if traced["chain"] else "No chain"
    outcome, reason = traced["outcome"], traced["reason"]
    meant = f"{taker} should take it. " if traced["chain"] else ""
    if outcome == "unknown":
        return f"{meant}Unknown: {reason}"
    if doubtful:
        return f"{meant}Uncertain: by sfclab's rules it is {outcome}, as {reason}"
    return f"{taker} takes it. {outcome.capitalize()}: {reason}"


def _show_moves(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        for move in report["moves"]:
            before, after = (route_text(move | move[key]) for key in ("from", "to"))
            print(f"{move['name']}\n  from {before}\n  to   {after}")
        for chain in report["stuck"]:
            print(f"{chain['name']} stays: {chain['reason']}")
        summary = (
            f"Chains {'that would move' if report['dry_run'] else 'moved'}: {len(report['moves'])}"
        )
        if "objective_after" in report:
            summary += "; objective {objective_before:.6g} -> {objective_after:.6g}".format(
                **report
            )
        print(summary)
    if report["stuck"]:
        raise typer.Exit(REFUSED)
