"""`sfclab solvers`."""

import json
from typing import TYPE_CHECKING, Any

from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json
from topologies.reading.errors import InputError

if TYPE_CHECKING:
    from placement.solvers.registry import Registry


def solvers(as_json: AsJson = False) -> None:
    """List every solver with its problem, source and options."""
    from placement.assignment.solvers import SOLVERS as ASSIGNMENT
    from placement.scheduling.solvers import SOLVERS as SCHEDULING
    from placement.solvers import SOLVERS

    registries = SOLVERS, ASSIGNMENT, SCHEDULING
    rows = [_describe(registry, name) for registry in registries for name in registry.names()]
    if as_json:
        print_json({"solvers": rows})
        return
    for row in rows:
        if "error" in row:
            print(f"{row['name']}: {row['error']}\n")
            continue
        kind = {True: ", all chains together", False: ", one chain at a time", None: ""}[
            row["joint"]
        ]
        print(f"{row['name']}: {row['summary']}")
        print(f"  {row['problem']}{kind}" + f"; {row['source']}" * bool(row["source"]))
        for each in row["options"]:
            default = json.dumps(each["default"]).strip('"')
            print(f"  --option {each['name']}={default}".ljust(32), each["description"] or "")
        if row["iterations"]:
            print("  --iterations N".ljust(32), f"Counts {row['iterations']}")
        print()


def _describe(registry: "Registry", name: str) -> dict[str, Any]:
    try:
        solver = registry.find(name)
    except InputError as error:
        return {"name": name, "error": error.problems[0].cause}
    properties = solver.settings.model_json_schema().get("properties", {})
    return {
        "name": name,
        "problem": registry.problem,
        "joint": solver.joint if registry.problem == "chain placement" else None,
        "summary": solver.summary,
        "source": solver.source,
        "iterations": solver.iteration,
        "options": [
            {"name": key, "default": each.get("default"), "description": each.get("description")}
            for key, each in properties.items()
        ],
    }
