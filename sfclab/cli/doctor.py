"""`sfclab doctor`."""

from dataclasses import asdict

import typer

from emulation.machine import check_machine
from sfclab.cli.exits import MACHINE_LACKS
from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json, print_table


def doctor(as_json: AsJson = False) -> None:
    """Say what this machine lacks for the testbed, and the command that mends it."""
    checks = check_machine()
    ready = all(check.ok or not check.required for check in checks)
    if as_json:
        print_json({"ready": ready, "checks": [asdict(check) for check in checks]})
    else:
        rows = [
            ("ok", check.name, "")
            if check.ok
            else ("MISSING" if check.required else "optional", check.name, check.remedy)
            for check in checks
        ]
        print_table(["state", "need", "remedy"], rows)
        print(
            "\nThe testbed can run here." if ready else "\n`place` and `serve` need none of this."
        )
    if not ready:
        raise typer.Exit(MACHINE_LACKS)
