"""Said et al. (2024), section 5: tables 1, 2 and 4. Their instances are not published."""

import math
from typing import NamedTuple

from placement.experiments.estimates import Estimate
from sfclab.reproductions.claims import Claim, excess, mean, span, within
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


class _Reported(NamedTuple):
    """The optimum's, and the mean of the swarm's runs. Table 2 leaves two sizes out."""

    least_ms: float
    mean_ms: float
    fewest_servers: float | None
    mean_servers: float | None


# By functions and servers.
_TABLES_1_AND_2 = {
    (20, 5): _Reported(380, 380.45, 5, 5),
    (20, 10): _Reported(322, 322, 8, 8),
    (20, 15): _Reported(326, 326, 10, 10),
    (30, 10): _Reported(498, 498, 9, 9),
    (30, 15): _Reported(480, 480, 12, 12),
    (30, 20): _Reported(475, 475, 10, 11.97),
    (50, 10): _Reported(827, 827.12, 10, 10),
    (50, 15): _Reported(798, 798, 11, 12.41),
    (50, 20): _Reported(793, 793, 16, 17.98),
    (100, 20): _Reported(1570, 1571.93, 20, 20),
    (100, 30): _Reported(1544, 1544, 24, 28.78),
    (100, 40): _Reported(1520, 1520, 30, 36.70),
    (200, 30): _Reported(3076, 3105.23, 30, 30),
    (200, 40): _Reported(3041, 3047.37, 37, 39.99),
    (200, 50): _Reported(3036, 3037.13, 41, 46.89),
    (500, 100): _Reported(7507, 7518.46, 64, 93.70),
    (500, 200): _Reported(7501, 7515.10, 57, 103.56),
    (500, 300): _Reported(7482, 7484.007, 56, 107.21),
    (1000, 200): _Reported(15002, 15011.13, 118, 163.12),
    (1000, 300): _Reported(15000, 15009.23, None, None),
    (1000, 500): _Reported(21000, 21004.6, None, None),
    (2000, 300): _Reported(30003, 30026.78, 246, 293.71),
    (2000, 500): _Reported(30000, 30013.24, 213, 295.53),
}
# Functions assigned, their latency, and servers used.
_TABLE_4 = {
    (3000, 300): (2566, 53995, 284),
    (3000, 500): (3000, 54007, 431),
    (5000, 500): (4475, 89364, 419),
    (5000, 1000): (5000, 89456, 545),
}
# Particles and iterations, by functions.
_SWARMS = {20: (7, 40), 30: (10, 50), 50: (20, 100), 100: (40, 250)}
_LARGE_SWARM = (50, 300)


def _trials(size: Size, cases: list[tuple[int, int]]) -> Trials:
    trials: Trials = {}
    for functions, servers in cases:
        instance = {"family": "said", "functions": functions, "servers": servers}
        particles, iterations = _SWARMS.get(functions, size.pick((5, 2), _LARGE_SWARM))
        swarm = {"options": {"particles": particles}, "iterations": iterations, "time_limit_s": 600}
        trials[(functions, servers), "osvnfp"] = [
            trial("assign", instance | {"seed": seed}, "osvnfp", seed=seed, **swarm)
            for seed in size.seeds()
        ]
        trials[(functions, servers), "auto"] = [
            trial("assign", instance | {"seed": seed}, "auto", time_limit_s=size.pick(1, 3))
            for seed in size.seeds()
        ]
    return trials


def _small_trials(size: Size) -> Trials:
    return _trials(size, size.pick([(20, 5), (30, 15), (50, 20)], list(_TABLES_1_AND_2)))


def _large_trials(size: Size) -> Trials:
    return _trials(size, size.pick([(3000, 300)], list(_TABLE_4)))


def _table(outcomes: Outcomes, quantity: str, figure: str, papers: list[float | None]) -> Table:
    rows = [
        Row(
            "{} x {}".format(*case),
            "osvnfp",
            said,
            *(outcomes.mean(case, s, figure) for s in ("osvnfp", "auto")),
        )
        for case, said in zip(outcomes.cases(), papers, strict=True)
    ]
    return Table(quantity, "functions x servers", rows)


def _excess(outcomes: Outcomes, figure: str) -> list[Estimate]:
    return [
        excess(*(outcomes.sample(case, solver, figure) for solver in ("osvnfp", "auto")))
        for case in outcomes.cases()
    ]


def _method(size: Size, outcomes: Outcomes) -> str:
    proven = [run["proven"] for case in outcomes.cases() for run in outcomes[case, "auto"]]
    return (
        f"Means over {len(size.seeds())} instances of each size in the paper's ranges, with one "
        f"run of the swarm on each, with {size.pick('a small population', 'its settings')}. The "
        "paper has one instance and 100 runs. `auto` stands for the optimum, and its latency is "
        f"proven in {sum(proven)} of {len(proven)}."
    )


def _latency(size: Size, outcomes: Outcomes) -> Findings:
    cases, more = outcomes.cases(), _excess(outcomes, "latency_ms")
    reported = [_TABLES_1_AND_2[case] for case in cases]
    assigned = _excess(outcomes, "assigned")
    shares = [
        Row(
            "{} x {}".format(*case),
            "osvnfp",
            100 * (said.mean_ms / said.least_ms - 1),
            share,
            Estimate(0),
        )
        for case, said, share in zip(cases, reported, more, strict=True)
    ]
    return Findings(
        _method(size, outcomes),
        [
            _table(outcomes, "Latency", "latency_ms", [each.mean_ms for each in reported]),
            Table("Latency above the optimum, %", "functions x servers", shares),
        ],
        [
            Claim(
                "The swarm assigns as many functions as the optimum",
                span(assigned, "+.1f", "%"),
                within(assigned, 0, math.inf),
            ),
            Claim(
                "Its latency is within 1% of the optimum",
                span(more, "+.2f", "%"),
                within(more, -1, 1),
            ),
        ],
    )


def _servers(size: Size, outcomes: Outcomes) -> Findings:
    papers, more = (
        [_TABLES_1_AND_2[case] for case in outcomes.cases()],
        _excess(outcomes, "servers"),
    )
    shares = [
        Row(
            "{} x {}".format(*case),
            "osvnfp",
            100 * (said.mean_servers / said.fewest_servers - 1)
            if said.mean_servers and said.fewest_servers
            else None,
            share,
            Estimate(0),
        )
        for case, said, share in zip(outcomes.cases(), papers, more, strict=True)
    ]
    return Findings(
        _method(size, outcomes),
        [
            _table(outcomes, "Servers used", "servers", [each.mean_servers for each in papers]),
            Table("Servers above the optimum, %", "functions x servers", shares),
        ],
        [
            Claim(
                "The swarm uses at most 92% more servers than the optimum",
                span(more, "+.0f", "%"),
                within(more, -math.inf, 92),
            )
        ],
    )


def _large(size: Size, outcomes: Outcomes) -> Findings:
    tables, claims = [], []
    for index, (quantity, figure) in enumerate(
        (("Functions assigned", "assigned"), ("Latency", "latency_ms"), ("Servers used", "servers"))
    ):
        papers = [_TABLE_4[case][index] for case in outcomes.cases()]
        tables.append(_table(outcomes, quantity, figure, list(papers)))
        apart = [
            mean(100 * (outcomes.sample(case, "osvnfp", figure) / said - 1))
            for case, said in zip(outcomes.cases(), papers, strict=True)
        ]
        close = within(apart, -10, 10)
        claims.append(
            Claim(
                f"{quantity} as in the table (taken as within 10%)", span(apart, "+.0f", "%"), close
            )
        )
    return Findings(_method(size, outcomes), tables, claims)


EXPERIMENTS = {
    "said-table1": Experiment("OSVNFP's latency against the optimum", _small_trials, _latency),
    "said-table2": Experiment("OSVNFP's servers against the optimum", _small_trials, _servers),
    "said-table4": Experiment("OSVNFP on 3,000 functions and more", _large_trials, _large),
}
