"""`sfclab doctor`."""

from dataclasses import asdict

import typer

from emulation.machine import Check, check_machine
from sfclab.cli.exits import MACHINE_LACKS
from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json, print_table


def doctor(as_json: AsJson = False) -> None:
    """Say what this machine lacks for the testbed, and the command that mends it."""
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
