"""`sfclab topology`."""

import math
import os
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sfclab.cli.options import AsJson, file_option
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioInput, Topo
from sfclab.cli.tables import print_json
from topologies.reading.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from topologies.summary import TopologySummary

app = typer.Typer(
    help="List the catalogue's networks, and look at one or at a file.",
    epilog="Example: sfclab topology show sndlib/geant",
    no_args_is_help=True,
    rich_markup_mode=None,
)
_PICTURES = (".svg", ".png", ".pdf")


@app.command("list", epilog="Example: sfclab topology list geant")
def list_topologies(
    word: Annotated[str, typer.Argument(metavar="[WORD]", help="Only names that contain it.")] = "",
    as_json: AsJson = False,
) -> None:
    """List the names that `network.topology` takes."""
    import textwrap

    from topologies.catalogue import catalogue_names
    from topologies.generators import FAMILIES

    known = [*catalogue_names(), *FAMILIES.values()]
    names = [name for name in known if word.casefold() in name.casefold()]
    if not names:
        raise InputError("", f"no network's name has {quoted(word)}{suggestion(word, known)}")
    if as_json:
        print_json({"topologies": names})
        return
    for _, group in groupby(names, lambda name: name.partition("/")[0]):
        print(textwrap.fill("  ".join(group), 100, break_on_hyphens=False))


@app.command(
    epilog="Example: sfclab topology show Geant2012.gml --draw map.svg --export geant.yaml"
)
def show(
    source: Annotated[
        str | None,
        typer.Argument(metavar="[NAME_OR_FILE]", help="A name, a topology file or a scenario."),
    ] = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    draw: Annotated[Path | None, file_option("Write a picture: .svg, .png or .pdf.")] = None,
    export: Annotated[
        Path | None, file_option("Write it as a new scenario to edit, in YAML.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Summarise and draw a network, and say what was merged, dropped or assumed in reading it."""
    from sfclab.report.drawing import picture, sketch
    from sfclab.report.folder import check_folder, write_files
    from topologies.summary import load_topology, summarise_network

    if draw is not None and draw.suffix.lower() not in _PICTURES:
        raise InputError("--draw", f"should end in one of {', '.join(_PICTURES)}")
    if export is not None and export.suffix.lower() == ".json":
        raise InputError("--export", "writes YAML; give it a name that ends in .yaml")
    if export is not None and os.path.lexists(export):
        raise InputError(
            "--export", f"{export} exists, and may have been edited; give another name"
        )
    for option, path in (("--draw", draw), ("--export", export)):
        if path is not None:
            check_folder(path.parent, [path.name], option)
    given = ScenarioInput(None if source is None else Path(source), custom, topo, ipbase, link)
    if source is None or given.options:
        with given.naming_options():
            data, folder = given.document()
            summary = summarise_network(data["network"], folder)
    else:
        summary = load_topology(source)
    if export is not None:
        text = summary.scenario_text().encode(errors="backslashreplace")
        write_files(export.parent, [export.name], [text], "--export")
    if draw is not None:
        write_files(
            draw.parent, [draw.name], [picture(summary.network, draw.suffix[1:].lower())], "--draw"
        )
    if as_json:
        print_json(summary.document())
    else:
        print(sketch(summary.network), "", *_lines(summary), sep="\n")


def _lines(summary: "TopologySummary") -> list[str]:
    network = summary.network
    servers, parts = sum(bool(node.server) for node in network.switches), len(network.components)
    lines = [
        f"{len(network.switches)} nodes ({servers} with a server), {len(network.trunks)} links, "
        f"{len(network.hosts)} hosts" + f", in {parts} parts" * (parts > 1)
    ]
    for key, title, unit in (("delay_ms", "delay", "ms"), ("bandwidth_mbps", "capacity", "Mbit/s")):
        if known := [x for link in network.trunks if not math.isnan(x := getattr(link, key))]:
            lines.append(
                f"{title} {min(known):.6g} to {max(known):.6g} {unit}, on {len(known)} links"
            )
    lines += [f"warning: {warning}" for warning in summary.warnings]
    if missing := summary.missing():
        lines.append(f"To place chains, set {', '.join(missing)}")
    return lines
