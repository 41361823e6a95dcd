"""`sfclab assign`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.offline.answers import print_check, read_answer
from sfclab.cli.options import (
    AsJson,
    Check,
    Iterations,
    Options,
    Seed,
    Solver,
    TotalTimeLimit,
    parse_figures,
    parse_options,
)
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress
from topologies.reading.errors import InputError

_MOST_ROWS = 30

_Figures = Annotated[
    str | None, typer.Option(metavar="X[,X...]", help="For a CSV matrix: one figure, or one each.")
]


def assign(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A problem, a CSV latency matrix, or a scenario.", readable=False
        ),
    ],
    order: Annotated[
        str, typer.Option(metavar="A,B,C", help="The criteria, the most important first.")
    ] = "assigned,latency,servers",
    capacity: _Figures = None,
    demand: _Figures = None,
    max_latency_ms: _Figures = None,
    write_scenario: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The answer to a scenario, for `sfclab measure`.", readable=False
        ),
    ] = None,
    check: Check = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TotalTimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Assign functions to servers: most assigned, then least latency, then fewest servers."""
    from placement.assignment import solving
    from placement.assignment.checker import check_assignment
    from placement.assignment.loading import load_assignment_problem
    from sfclab.report.folder import check_folder, json_bytes, write_files
    from topologies.reading.yaml_dialect import dump_yaml

    problem = load_assignment_problem(
        file,
        capacity=parse_figures(capacity, "--capacity"),
        demand=parse_figures(demand, "--demand"),
        max_latency_ms=parse_figures(max_latency_ms, "--max-latency-ms"),
    )
    if check is not None:
        print_check(asdict(check_assignment(problem, read_answer(check, "assignment"))), as_json)
        return
    if (path := write_scenario) is not None:
        if problem.scenario is None:
            raise InputError("--write-scenario", "needs a scenario as FILE, for its network")
        check_folder(path.parent, [path.name], "--write-scenario", keep=file)

    with TerminalProgress().step("Assigning"):
        answer = solving.assign(
            problem,
            solver,
            order=order,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
        )
    (print_json if as_json else _print_assignment)(answer.document())
    if path is not None:
        scenario = answer.as_scenario().document()
        is_json = path.suffix.lower() == ".json"
        content = json_bytes(scenario) if is_json else dump_yaml(scenario).encode()
        write_files(path.parent, [path.name], [content], "--write-scenario")
        print(f"Scenario: {path}", file=sys.stderr if as_json else sys.stdout)
    if answer.unassigned:
        raise typer.Exit(REFUSED)


def _print_assignment(document: dict[str, Any]) -> None:
    functions, servers = document["function_names"], document["server_names"]
    tenants: dict[int, list[str]] = {}
    for function, server in zip(functions, document["assignment"], strict=True):
        if server is not None:
            tenants.setdefault(server, []).append(function)
    rows = [[servers[server], ", ".join(names)] for server, names in sorted(tenants.items())]
    if rows:
        print_table(["server", "functions"], rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        print(f"and {len(rows) - _MOST_ROWS} more servers, which --json lists")
    left_out = document["unassigned"]
    for row in left_out[:_MOST_ROWS]:
        print(f"function {row['name']} is left out: {row['reason']}")
    if left_out[_MOST_ROWS:]:
        print("Also left out:", ", ".join(row["name"] for row in left_out[_MOST_ROWS:]))

    print(f"\n{document['status']}: {len(functions)} functions, assigned by {document['solver']}")
    keys = ["latency_ms" if name == "latency" else name for name in document["order"]]
    bounds = {key: "-" if x is None else f"{x:.10g}" for key, x in document["bounds"].items()}
    print_table(
        ["criterion", "value>", "bound>"],
        [[key, f"{document[key]:.10g}", bounds[key]] for key in keys],
    )
