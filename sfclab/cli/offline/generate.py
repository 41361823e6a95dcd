"""`sfclab generate`."""

import json
from typing import Annotated

import typer

from sfclab.cli.options import AsJson
from sfclab.cli.tables import print_json


def generate(
    family: Annotated[
        str,
        typer.Argument(
            metavar="FAMILY",
            help="A scenario: khoshkholghi, asgari, ikhelef-benders, ikhelef-knapsack, "
            "ikhelef-kmsph or ikhelef-csph. For assign: said. For schedule: thien.",
        ),
    ],
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same file.")] = 0,
    chains: Annotated[int | None, typer.Option(metavar="N", help="How many.")] = None,
    topology: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A catalogue name, fat-tree/K, mesh/N or waxman/N/SEED."),
    ] = None,
    functions: Annotated[
        int | None, typer.Option(metavar="N", help="In every chain; for said, in all.")
    ] = None,
    load: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Scale the servers so that the chains ask for this."),
    ] = None,
    servers: Annotated[int | None, typer.Option(metavar="N", help="For said.")] = None,
    machines: Annotated[int | None, typer.Option(metavar="N", help="For thien.")] = None,
    requests: Annotated[int | None, typer.Option(metavar="N", help="For thien.")] = None,
    as_json: AsJson = False,
) -> None:
    """Print a random instance in the ranges of a paper's experiments."""
    from placement.experiments import generation
    from topologies.reading.yaml_dialect import dump_yaml

    document = generation.generate(
        family,
        seed=seed,
        chains=chains,
        topology=topology,
        functions=functions,
        load=load,
        servers=servers,
        machines=machines,
        requests=requests,
    )
    if "latency_ms" in document:
        # A row a line, and always as JSON, since YAML is slow to read at this size.
        print(json.dumps(document, separators=(",", ":")).replace("],", "],\n"))
    elif as_json:
        print_json(document)
    else:
        print(dump_yaml(document), end="")
