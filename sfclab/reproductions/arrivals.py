"""Simulated arrivals and their tables, as the experiments of Ikhelef's thesis need them."""

from collections.abc import Sequence
from typing import Any

from sfclab.reproductions.experiment import (
    Outcomes,
    Row,
    Size,
    Table,
)
from sfclab.reproductions.trials import Trial, trial

_WARM_UP_TIME = 60  # three times the longest lifetime

Contender = tuple[str, dict[str, Any]]
AUTO: dict[str, Contender] = {"auto": ("auto", {})}


def simulations(
    size: Size,
    instance: dict[str, Any],
    rate: float,
    solver: Contender,
    requests: int,
) -> list[Trial]:
    """A seed draws the network's capacities and the requests, the same for every solver."""
    # The heuristics end by themselves. Cutting one short would make a busy machine refuse requests.
    limit_s = 0.5 if solver[0] in ("auto", "exhaustive") else 600
    arguments = {"rate": rate, "options": solver[1], "time_limit_s": limit_s}
    arguments["requests"] = size.pick(min(requests // 20, 100), requests)
    arguments["warm_up_requests"] = round(rate * size.pick(15, _WARM_UP_TIME))
    return [
        trial("simulate", instance | {"seed": seed}, solver[0], seed=seed, **arguments)
        for seed in size.seeds()
    ]


def table_of(
    outcomes: Outcomes,
    quantity: str,
    figure: str,
    along: str,
    cases: Sequence[tuple[str, float]],
    papers: dict[str, dict[float, float]],
) -> Table:
    rows = [
        Row(
            case[1],
            name,
            said.get(case[1]),
            *(outcomes.mean(case, n, figure) for n in (name, "auto")),
        )
        for case in cases
        for name, said in papers.items()
        if (case, name) in outcomes
    ]
    return Table(quantity, along, rows)


def without_figures(papers: dict[str, Any]) -> dict[str, dict[float, float]]:
    return {name: {} for name in papers}
