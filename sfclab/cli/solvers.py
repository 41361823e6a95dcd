"""`sfclab solvers`."""

import json
from typing import Any

from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json
from topologies.errors import InputError


def solvers(as_json: AsJson = False) -> None:
    """List every solver with its problem, source and options."""
    from placement.solvers import solver_names

    rows = [_describe(name) for name in solver_names()]
    if as_json:
        print_json({"solvers": rows})
        return
    for row in rows:
        if "error" in row:
            print(f"{row['name']}: {row['error']}\n")
            continue
        takes = "all chains together" if row["joint"] else "one chain at a time"
        print(f"{row['name']}: {row['summary']}")
        print(f"  {row['problem']}, {takes}" + f"; {row['source']}" * bool(row["source"]))
        for each in row["options"]:
            default = json.dumps(each["default"]).strip('"')
            print(f"  --option {each['name']}={default}".ljust(32), each["description"] or "")
        if row["iterations"]:
            print("  --iterations N".ljust(32), f"Counts {row['iterations']}")
        print()


def _describe(name: str) -> dict[str, Any]:
    from placement.solvers import find_solver

    try:
        solver = find_solver(name)
    except InputError as error:
        return {"name": name, "error": error.problems[0].cause}
    properties = solver.settings.model_json_schema().get("properties", {})
    return {
        "name": name,
        "problem": "chain placement",
        "joint": solver.joint,
        "summary": solver.summary,
        "source": solver.source,
        "iterations": solver.iteration,
        "options": [
            {"name": key, "default": each.get("default"), "description": each.get("description")}
            for key, each in properties.items()
        ],
    }
