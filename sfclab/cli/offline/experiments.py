"""`sfclab pareto` and `simulate`: experiments that need no testbed."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from placement.budget import DEFAULT_ALPHAS, DEFAULT_REQUESTS, DEFAULT_SWEEP_S, DEFAULT_TIME_LIMIT_S
from sfclab.cli.exits import REFUSED
from sfclab.cli.options import (
    AsJson,
    Iterations,
    Options,
    Seed,
    Solver,
    TimeLimit,
    TotalTimeLimit,
    parse_figures,
    parse_options,
)
from sfclab.cli.scenario_input import Custom, IpBase, Link, ScenarioFile, ScenarioInput, Topo
from sfclab.cli.tables import print_json, print_table
from sfclab.progress import TerminalProgress
from sfclab.report.figures import figure


def pareto(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    alphas: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="The default is 0, 0.1, ..., 1.")
    ] = None,
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="For pareto.png, .svg, .csv and .json.", readable=False),
    ] = Path("sfclab-pareto"),
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TotalTimeLimit = DEFAULT_SWEEP_S,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Sweep alpha, and plot the front of cost against latency with its knee."""
    from placement.experiments import pareto as sweeping
    from sfclab.report.folder import check_folder, write_files
    from sfclab.report.front import FILES, render_front

    weights = parse_figures(alphas, "--alphas") or DEFAULT_ALPHAS
    given = ScenarioInput(scenario, custom, topo, ipbase, link)
    loaded = given.load()
    check_folder(out, FILES, keep=scenario)
    with TerminalProgress().step("Sweeping alpha", len(set(weights))) as advance:
        front = sweeping.pareto(
            loaded,
            solver,
            alphas=weights,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
            on_alpha=advance,
        )
    document = front.document()
    (print_json if as_json else _print_front)(document)
    plot = write_files(out, FILES, render_front(document, given.title))
    print(f"Plot: {plot}", file=sys.stderr if as_json else sys.stdout)
    if any(result.refusals for result in front.results):
        raise typer.Exit(REFUSED)


def _print_front(document: dict[str, Any]) -> None:
    knee = document["knee"] and document["knee"]["alpha"]
    print_table(
        ["alpha>", "chains>", "cost>", "latency ms>", "gap>", ""],
        [
            [
                f"{point['alpha']:g}",
                f"{point['accepted']}/{len(point['chains'])}",
                figure(point["cost"]),
                figure(point["latency_ms"], "infinite"),
                "-" if point["gap"] is None else f"{point['gap']:.2%}",
                "knee" if point["alpha"] == knee else "front" * point["on_front"],
            ]
            for point in document["points"]
        ],
    )


def simulate(
    scenario: ScenarioFile = None,
    custom: Custom = None,
    topo: Topo = None,
    ipbase: IpBase = None,
    link: Link = None,
    requests: Annotated[
        int, typer.Option(metavar="N", help="How many count, after the warm-up.")
    ] = DEFAULT_REQUESTS,
    warm_up: Annotated[
        int | None,
        typer.Option(metavar="N", help="Requests that do not count. The default is 5 lifetimes'."),
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="R", help="Arrivals in a unit of time.")
    ] = None,
    lifetime: Annotated[
        str | None,
        typer.Option(metavar="MEAN|LEAST,MOST", help="Exponential, or uniform between two."),
    ] = None,
    solver: Solver = "auto",
    option: Options = None,
    seed: Seed = 0,
    time_limit: TimeLimit = DEFAULT_TIME_LIMIT_S,
    iterations: Iterations = None,
    as_json: AsJson = False,
) -> None:
    """Admit Poisson arrivals one at a time, and report how many fit and at what cost.

    Requests follow the scenario's `workload`, or are copies of its chains.
    """
    from placement.experiments import simulation

    span = parse_figures(lifetime, "--lifetime")
    loaded = ScenarioInput(scenario, custom, topo, ipbase, link).load()
    with TerminalProgress().step("Simulating", requests) as advance:
        document = simulation.simulate(
            loaded,
            solver,
            requests=requests,
            warm_up_requests=warm_up,
            rate=rate,
            lifetime=span[0] if span and len(span) == 1 else span,
            seed=seed,
            time_limit_s=time_limit,
            iterations=iterations,
            options=parse_options(option),
            on_request=advance,
        ).document()
    (print_json if as_json else _print_simulation)(document)


def _print_simulation(document: dict[str, Any]) -> None:
    print(
        "{solver} accepted {accepted} of {requests} requests, after a warm-up of {warm_up}; "
        "rate {rate:g}, mean lifetime {mean_lifetime:g}\n".format(**document)
    )
    rows = []
    for title, key, form in (
        ("acceptance ratio", "acceptance_ratio", "{:.2%}".format),
        ("cost of a chain", "cost", figure),
        ("its added objective", "objective", figure),
        ("links in its path", "path_length", figure),
        ("ms for a request", "time_ms", figure),
        ("chains present", "active_chains", figure),
    ):
        mean, low, high = document[key].values()
        interval = "-" if low is None else f"{form(low)} - {form(high)}"
        rows.append([title, "-" if mean is None else form(mean), interval])
    print_table(["", "mean>", "95% interval>"], rows)
    if document["timed_out"]:
        print(f"\n{document['timed_out']} requests reached the time limit.")
