"""`sfclab doctor`."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer

from emulation.machine import Check, check_machine
from sfclab.cli.exits import MACHINE_LACKS
from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress


def doctor(
    as_json: AsJson = False,
    compile_ahead: Annotated[
        bool,
        typer.Option("--compile", help="Instead, compile now what would be compiled on first use."),
    ] = False,
) -> None:
    """Say what this machine lacks for the testbed, and the command that mends it."""
    if compile_ahead:
        _compile(as_json)
        return
    checks = check_machine()
    ready = all(check.ok or not check.required for check in checks)
    datapath = None
    if ready:
        from emulation.switches.choice import cost_of, fallback, xdp_fault

        fault = xdp_fault()
        checks.append(Check("AF_XDP, for --datapath xdp", fault is None, fault or "", False))
        datapath = "xdp" if fault is None else fallback()
    if as_json:
        print_json(
            {"ready": ready, "datapath": datapath, "checks": [asdict(check) for check in checks]}
        )
    else:
        rows = [
            ("ok", check.name, "")
            if check.ok
            else ("MISSING" if check.required else "optional", check.name, check.remedy)
            for check in checks
        ]
        print_table(["state", "need", "remedy"], rows)
        if datapath is None:
            print("\n`place` and `serve` need none of this.")
        else:
            print(f"\nThe testbed can run here. Its datapath is {datapath}.")
            if datapath != "xdp":
                print(f"{cost_of(datapath)}.")
    if not ready:
        raise typer.Exit(MACHINE_LACKS)


def _compile(as_json: bool) -> None:
    from sfclab.compiling import compile_everything

    done = compile_everything(TerminalProgress())
    for part, cause in done.failed.items():
        print(f"error: {part} did not compile: {cause}", file=sys.stderr)
    if as_json:
        print_json(done._asdict())
    elif not done.failed:
        print("Everything is compiled." if done.compiled else "Everything was compiled already.")
    if done.failed:
        raise typer.Exit(MACHINE_LACKS)
