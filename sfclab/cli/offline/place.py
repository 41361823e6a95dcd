"""`sfclab place`."""

from typing import Annotated, Any

import typer

from placement.budget import DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.offline.steerability import warn_of_overlaps
from sfclab.cli.options import (
    AsJson,
    Iterations,
    Options,
    Seed,
    Solver,
    TotalTimeLimit,
    parse_options,
    parse_share,
)
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioFile, ScenarioInput, Topo
from sfclab.cli.tables import print_chains, print_json
from sfclab.progress import TerminalProgress
from sfclab.report.figures import figure, gap_text, weights_text


def place(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TotalTimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    gap: Annotated[
        str,
        typer.Option(metavar="G", help="Stop once the optimality gap is at most this: 0.01 or 1%."),
    ] = "0",
    threads: Annotated[
        int | None,
        typer.Option(metavar="N", help="For auto on a batch. The default is one for each core."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Place a scenario's chains offline, and say how good the placement is."""
    from placement import batch
    from placement.solvers import SOLVERS

    loaded = ScenarioInput(scenario, custom, topo, ipbase, link).load()
    turns = None if SOLVERS.find(solver).joint else len(loaded.chains)
    with TerminalProgress().step(
        "Placing (a first run also compiles the solver)", turns
    ) as advance:
        result = batch.place(
            loaded,
            solver,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
            gap=parse_share(gap, "--gap"),
            threads=threads,
            on_chain=advance,
        )
    warn_of_overlaps(loaded.network, result.admitted)
    (print_json if as_json else _print_placement)(result.document())
    if result.refusals:
        raise typer.Exit(REFUSED)


def _print_placement(document: dict[str, Any]) -> None:
    print_chains(document["chains"])
    accepted = sum(row["accepted"] for row in document["chains"])
    print(
        f"\n{document['status']}: {accepted} of {len(document['chains'])} chains placed by "
        f"{document['solver']}, objective {document['objective']:.6g}{gap_text(document)}"
    )
    if accepted < len(document["chains"]) and document["most_admitted"] is not None:
        print(f"no placement admits more than {document['most_admitted']} of the chains")
    for title, total, terms in (
        ("cost", document["cost"], document["cost_terms"]),
        ("latency ms", document["latency_ms"], document["latency_terms_ms"]),
    ):
        parts = [
            f"{term} {figure(value, 'infinite')}" for term, value in terms.items() if value != 0
        ]
        print(f"{title} {figure(total, 'infinite')}" + f" = {' + '.join(parts)}" * bool(parts))
    for pool in document["shared_instances"]:
        print("{node} runs {instances} shared {type} for {load_mbps:g} Mbit/s".format(**pool))
    print(
        f"{document['servers_used']} servers in use, "
        f"mean link utilisation {document['mean_link_utilisation']:.2%}"
    )
    print(weights_text(document))
