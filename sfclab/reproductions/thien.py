"""Thien et al. (2024), table 3. Its data set is not published, so only margins can be compared."""

from importlib.util import find_spec

import numpy as np

from placement.experiments.estimates import Estimate
from placement.solvers.interface import MissingExtraError
from sfclab.reproductions.claims import Claim, about, above, every, excess, mean, shown
from sfclab.reproductions.experiment import (
    Experiment,
    Findings,
    Outcomes,
    Row,
    Size,
    Table,
    Trials,
)
from sfclab.reproductions.trials import trial

_BASELINES = ("first-fit", "next-fit", "random-fit")
_SOLVERS = (*_BASELINES, "nsga3")
# By machines, each with ten requests, and in the order of _SOLVERS.
_TABLE_3: dict[str, dict[int, tuple[float, ...]]] = {
    "transmission_ms": {
        10: (966, 766, 668, 417),
        20: (4404, 2487, 2766, 882),
        30: (16232, 4857, 5833, 3085),
    },
    "idle_capacity": {
        10: (296.25, 191.25, 195.25, 195.25),
        20: (592.13, 438.63, 505.13, 417.63),
        30: (1185.31, 865.81, 926.31, 505.81),
    },
    "processing_ms": {
        10: (1423, 1146, 1053, 728),
        20: (5968, 3522, 3899, 1605),
        30: (21246, 6960, 8422, 4900),
    },
    "fitness": {
        10: (902.17, 707.57, 641.67, 443.77),
        20: (3729.64, 2182.99, 2427.64, 959.59),
        30: (13222.19, 4290.54, 5137.69, 2855.74),
    },
}


def _require_pymoo() -> None:
    if find_spec("pymoo") is None:
        raise MissingExtraError("nsga3")


def _trials(size: Size) -> Trials:
    limits = {
        "nsga3": {"iterations": size.pick(10, 300)},
        "auto": {"time_limit_s": size.pick(0.5, 5)},
    }
    return {
        (machines, solver): [
            trial(
                "schedule",
                {"family": "thien", "seed": seed, "machines": machines, "requests": 10 * machines},
                solver,
                seed=seed,
                **limits.get(solver, {}),
            )
            for seed in size.seeds()
        ]
        for machines in size.pick([10], [10, 20, 30])
        for solver in (*_SOLVERS, "auto")
    }


def _findings(size: Size, outcomes: Outcomes) -> Findings:
    sizes, said = outcomes.cases(), _TABLE_3["fitness"]
    tables = [
        Table(
            figure,
            "machines",
            [
                Row(
                    machines,
                    solver,
                    paper,
                    *(outcomes.mean(machines, s, figure) for s in (solver, "auto")),
                )
                for machines in sizes
                for solver, paper in zip(_SOLVERS, papers[machines], strict=True)
            ],
        )
        for figure, papers in _TABLE_3.items()
    ]

    def margin(machines: int, solver: str) -> Estimate:
        best = min((outcomes.sample(machines, each, "fitness") for each in _BASELINES), key=np.mean)
        return excess(best, outcomes.sample(machines, solver, "fitness"))

    papers = [100 * (min(said[machines][:3]) / said[machines][3] - 1) for machines in sizes]
    ours = [margin(machines, "nsga3") for machines in sizes]
    rows = [
        Row(m, "nsga3", p, o, margin(m, "auto"))
        for m, p, o in zip(sizes, papers, ours, strict=True)
    ]
    beaten = [
        above(
            [
                mean(
                    outcomes.sample(machines, solver, figure)
                    - outcomes.sample(machines, "nsga3", figure)
                )
            ],
            0,
        )
        for machines in sizes
        for figure in _TABLE_3
        for solver in _BASELINES
    ]
    return Findings(
        f"The mean of {len(size.seeds())} drawn problems of each size, with 50 individuals for "
        f"{size.pick(10, 300)} generations. `auto` is given {size.pick(0.5, 5)} s. The data and "
        "the capacity objective differ from the paper's, so only the margins can be compared.",
        [*tables, Table("The best baseline's fitness above it, %", "machines", rows)],
        [
            Claim(
                "NSGA-III is best in every objective at every size",
                f"better in {beaten.count(True)} of {len(beaten)} comparisons, and undecided in "
                f"{beaten.count(None)}",
                every(beaten),
            ),
            Claim(
                f"The best baseline is {', '.join(f'{each:.0f}%' for each in papers)} worse "
                "(taken as half to twice each)",
                ", ".join(shown(each, ".0f", "%") for each in ours),
                every(map(about, ours, papers)),
            ),
        ],
    )


EXPERIMENTS = {
    "thien-table3": Experiment(
        "NSGA-III against first-, next- and random-fit", _trials, _findings, _require_pymoo
    )
}
