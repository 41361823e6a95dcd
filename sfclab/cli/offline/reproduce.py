"""`sfclab reproduce`."""

import sys
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from sfclab.cli.options import AsJson, Workers
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress
from sfclab.report.figures import figure
from topologies.reading.errors import InputError, quoted

_MOST_REPEATS = 1000


def reproduce(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME]...", help="An experiment, an author, or all. None lists them."
        ),
    ] = None,
    size: Annotated[
        str, typer.Option(metavar="quick|full", help="Seconds for each, or minutes.")
    ] = "quick",
    seed: Annotated[int, typer.Option(metavar="N", help="Of the first instance and run.")] = 1,
    repeats: Annotated[
        int | None,
        typer.Option(metavar="N", help="Instances in each mean. More narrow its interval."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For NAME.json, .csv and .png.", readable=False)
    ] = Path("sfclab-reproduce"),
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Run a paper's experiment again, and show its figures beside ours and auto's."""
    from sfclab.report.folder import check_folder, write_files
    from sfclab.report.reproduction import files_of, render_findings
    from sfclab.reproductions import running
    from sfclab.reproductions.experiment import Size
    from sfclab.workers import worker_count

    if size not in ("quick", "full"):
        raise InputError("--size", f"should be quick or full, not {quoted(size)}")
    if repeats is not None and not 1 <= repeats <= _MOST_REPEATS:
        raise InputError("--repeats", f"should be from 1 to {_MOST_REPEATS}, not {repeats}")
    if not names:
        listed = [
            {"name": name, "subject": each.subject} for name, each in running.EXPERIMENTS.items()
        ]
        if as_json:
            print_json({"experiments": listed})
        else:
            print_table(["name", "subject"], [list(each.values()) for each in listed])
        return
    count, chosen = worker_count(workers), running.choose(names)
    check_folder(out, [file for name in chosen for file in files_of(name)])
    documents = {}
    for document in running.reproduce(
        chosen, Size(size == "full", seed, repeats), count, TerminalProgress()
    ):
        documents[document["name"]] = document
        write_files(out, files_of(document["name"]), render_findings(document))
        if not as_json:
            _print_findings(document)
    if as_json:
        print_json({"experiments": [documents[name] for name in chosen]})
    elif size == "quick":
        print("The quick size shows that an experiment runs. Judge a claim by --size full.")
    print(f"Files: {out}", file=sys.stderr if as_json else sys.stdout)


def _print_findings(document: dict[str, Any]) -> None:
    from sfclab.report.reproduction import title_of

    print(f"{document['name']}: {document['subject']}\n")
    print(textwrap.fill(document["method"], 100))
    print("Brackets hold 95% confidence intervals, which need two instances or more.\n")
    for table in document["tables"]:
        print(title_of(table))
        print_table(
            [table["along"], "algorithm", "paper>", "ours>", "auto>"],
            [
                [
                    *(row["case"], row["algorithm"], figure(row["paper"])),
                    *(_with_interval(row, key) for key in ("ours", "auto")),
                ]
                for row in table["rows"]
            ],
        )
        print()
    for claim in document["claims"]:
        reading = f" ({claim['reading']})" if claim["reading"] else ""
        print(
            f"{claim['verdict'].capitalize()}{reading}: {claim['claim']}. Here: {claim['found']}."
        )
    print(flush=True)


def _with_interval(row: dict[str, Any], key: str) -> str:
    low, high = row[f"{key}_low"], row[f"{key}_high"]
    return figure(row[key]) + ("" if low is None else f" [{figure(low)}, {figure(high)}]")
