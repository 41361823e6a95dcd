"""`sfclab schedule`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from placement.budget import DEFAULT_TIME_LIMIT_S, NSGA3_TIME_LIMIT_S
from sfclab.cli.offline.answers import print_check, read_answer
from sfclab.cli.options import AsJson, Check, Iterations, Options, Seed, Solver, parse_options
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress
from sfclab.report.figures import figure, gap_text

_MOST_ROWS = 10


def schedule(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Machines and requests, in YAML or JSON.", readable=False
        ),
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="For the schedule, its chart and the front.", readable=False
        ),
    ] = Path("sfclab-schedule"),
    check: Check = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help=f"Seconds for the solver: {DEFAULT_TIME_LIMIT_S:g} by default, and "
            f"{NSGA3_TIME_LIMIT_S:g} for nsga3.",
        ),
    ] = None,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Map each request's functions to machines, and order them in time."""
    from placement.scheduling import solving
    from placement.scheduling.checker import check_schedule
    from placement.scheduling.problem import load_scheduling_problem
    from sfclab.report.folder import check_folder, write_files
    from sfclab.report.timetable import FILES, render_timetable

    problem = load_scheduling_problem(file)
    if check is not None:
        print_check(asdict(check_schedule(problem, read_answer(check, "schedule"))), as_json)
        return
    check_folder(out, FILES, keep=file)
    with TerminalProgress().step("Scheduling"):
        document = solving.schedule(
            problem,
            solver,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
        ).document()
    (print_json if as_json else _print_schedule)(document)
    machines = [machine.name for machine in problem.machines]
    chart = write_files(out, FILES, render_timetable(document, machines, file.name))
    print(f"Gantt chart, beside the schedule: {chart}", file=sys.stderr if as_json else sys.stdout)


def _print_schedule(document: dict[str, Any]) -> None:
    front = document["front"]
    print(f"The front has {len(front)} points. The first is chosen:\n")
    keys = ("fitness", "transmission_ms", "idle_capacity", "processing_ms", "makespan_ms")
    print_table(
        [*(f"{key}>" for key in keys), "machines>"],
        [
            [*(figure(point[key]) for key in keys), point["machines"]]
            for point in front[:_MOST_ROWS]
        ],
    )
    print(
        f"\n{document['status']}: {len(document['schedule'])} functions scheduled by "
        f"{document['solver']}, fitness {document['fitness']:.6g}{gap_text(document)}"
    )
