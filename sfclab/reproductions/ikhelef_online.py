"""Ikhelef (2024), chapters 6 and 7: requests that arrive and leave.

The thesis does not give the capacities that it drew, and they decide how many requests fit. So the
gains between algorithms can be compared more closely than the shares accepted.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

from sfclab.reproductions.arrivals import AUTO, simulations, table_of, without_figures
from sfclab.reproductions.claims import (
    Claim,
    Sample,
    about,
    above,
    excess,
    mean,
    shown,
    span,
    within,
)
from sfclab.reproductions.experiment import (
    Experiment,
    Findings,
    Outcomes,
    Row,
    Size,
    Table,
    Trials,
)

_LEVEL_POINTS = 5


@dataclass(frozen=True)
class _Acceptance:
    """A table of the thesis: the percent accepted for each K, as the rate or the length grows."""

    instance: dict[str, Any]
    solver: str
    along: str  # rate or functions
    ks: tuple[int, ...]
    percent: dict[float, tuple[float, ...]]
    requests: int
    note: str = ""  # how the network differs from the thesis's, so that levels cannot be judged
    lengths_at_rate: float | None = None  # chapter 7 then varies the length too, in plots only

    def papers(self) -> dict[str, dict[float, float]]:
        return {
            f"K={k}": {x: row[i] for x, row in self.percent.items()} for i, k in enumerate(self.ks)
        }

    def trials(self, size: Size) -> Trials:
        values = list(self.percent)
        cases = [(self.along, value) for value in size.pick([values[0], values[-1]], values)]
        if self.lengths_at_rate:
            cases += [("functions", count) for count in size.pick((2, 8), (2, 4, 8, 12))]
        trials: Trials = {}
        for case in cases:
            along, value = case
            instance = self.instance | ({"functions": value} if along == "functions" else {})
            rate = value if along == "rate" else self.lengths_at_rate or 1
            # A thousand paths take a hundred times as long as ten.
            with_most = size.full and case == (self.along, values[-1])
            solvers = {f"K={k}": (self.solver, {"k": k}) for k in self.ks if k < 1000 or with_most}
            for name, solver in (solvers | AUTO).items():
                requests = self.requests // (1 if along == self.along else 2)
                trials[case, name] = simulations(size, instance, rate, solver, requests)
        return trials

    def method(self, size: Size) -> str:
        requests = size.pick(min(self.requests // 20, 100), self.requests)
        return (
            f"Each figure is the mean of {len(size.seeds())} draws of the capacities, with "
            f"{requests:,} requests each after a warm-up; the thesis has one draw and 100,000 "
            f"units of time. `auto` gives each request its optimum over any paths. {self.note}"
        ).strip()

    def findings(self, size: Size, outcomes: Outcomes) -> Findings:
        cases, papers = [c for c in outcomes.cases() if c[0] == self.along], self.papers()
        accepted = table_of(
            outcomes, "Requests accepted, %", "accepted_percent", self.along, cases, papers
        )
        tables = [
            accepted,
            table_of(outcomes, "Mean cost", "cost", self.along, cases, without_figures(papers)),
        ]
        lengths = [case for case in outcomes.cases() if case not in cases]
        for quantity, figure in (("Mean cost", "cost"), ("Mean links crossed", "path_length")):
            if lengths:
                title = f"{quantity} at rate {self.lengths_at_rate:g}"
                tables.append(
                    table_of(outcomes, title, figure, "functions", lengths, without_figures(papers))
                )

        percent, cost = (partial(outcomes.sample, figure=f) for f in ("accepted_percent", "cost"))
        levels = [
            mean(percent((self.along, row.case), row.algorithm) - (row.paper or 0))
            for row in accepted.rows
        ]
        first, *_, most = (row for row in accepted.rows if row.case == cases[-1][1])
        gain = mean(percent(cases[-1], most.algorithm) - percent(cases[-1], first.algorithm))
        said = (most.paper or 0) - (first.paper or 0)
        enough = f"K={self.ks[2] if self.solver == 'kmsph' else self.ks[1]}"
        dearer = [excess(cost(c, enough), cost(c, _most(outcomes, c, papers))) for c in cases]
        return Findings(
            self.method(size),
            tables,
            [
                Claim(
                    f"The shares accepted (taken as within {_LEVEL_POINTS} points)",
                    span(levels, "+.1f", " points") + ", on another network" * bool(self.note),
                    None if self.note else within(levels, -_LEVEL_POINTS, _LEVEL_POINTS),
                ),
                Claim(
                    f"At the heaviest load, {most.algorithm} accepts {said:.1f} points more than "
                    "K=1 (taken as half to twice that)",
                    shown(gain, "+.1f", " points"),
                    about(gain, said),
                ),
                Claim(
                    f"More paths than {enough} gain little (taken as 1% of the cost)",
                    span(dearer, "+.1f", "%"),
                    within(dearer, -1, 1),
                ),
            ],
        )


def _most(outcomes: Outcomes, case: object, papers: dict[str, Any]) -> str:
    return [name for name in papers if (case, name) in outcomes][-1]


_KMSPH, _CSPH = (1, 5, 50, 300), (1, 10, 100, 1000)
_SMALL_MESH = {"family": "ikhelef-kmsph"}
_UNREAD = "Capacities are in the ranges of chapter 6, as the text lacks those of figure 7.3."
_TABLE_6_1 = _Acceptance(
    _SMALL_MESH,
    "kmsph",
    "rate",
    _KMSPH,
    {
        0.2: (100, 100, 100, 100),
        0.4: (99.92, 99.92, 99.95, 99.95),
        0.6: (97.55, 97.70, 97.77, 97.77),
        0.8: (91.33, 91.75, 91.89, 91.89),
        1: (82.37, 83.21, 83.50, 83.51),
    },
    requests=3000,
)
_TABLE_6_2 = _Acceptance(
    _SMALL_MESH,
    "kmsph",
    "functions",
    _KMSPH,
    {
        4: (100, 100, 100, 100),
        5: (99.18, 99.25, 99.26, 99.26),
        6: (95.88, 96.16, 96.17, 96.17),
        7: (89.76, 90.50, 90.61, 90.61),
        8: (82.25, 83.05, 83.27, 83.27),
    },
    requests=3000,
)
_TABLE_6_3 = _Acceptance(
    _SMALL_MESH | {"topology": "mesh/50", "set": {"workload.requests.functions": [6, 12]}},
    "kmsph",
    "rate",
    _KMSPH,
    {
        1: (100, 100, 100, 100),
        2: (100, 100, 100, 100),
        3: (97.82, 97.98, 98.02, 98.05),
        4: (83.03, 83.86, 84.31, 84.63),
        5: (68.68, 69.98, 70.97, 71.19),
    },
    requests=1500,
)
_TABLE_6_4 = {
    1: (1.18, 0.26, 0.03),
    2: (1.48, 0.36, 0.05),
    3: (1.75, 0.46, 0.07),
    4: (1.37, 0.16, -0.13),
    5: (0.94, -0.14, -0.01),
}
_TABLE_7_5 = _Acceptance(
    {"family": "ikhelef-csph", "topology": "optical/cost239"},
    "csph",
    "rate",
    _CSPH,
    {
        0.2: (100, 100, 100, 100),
        0.4: (99.20, 99.33, 99.33, 99.33),
        0.6: (94.82, 95.34, 95.38, 95.38),
        0.8: (87.60, 88.52, 88.83, 88.88),
        1: (80.70, 82.18, 82.42, 82.51),
    },
    requests=1000,
    note=_UNREAD,
    lengths_at_rate=1,
)
_TABLE_7_6 = _Acceptance(
    {"family": "ikhelef-csph", "topology": "optical/usnet"},
    "csph",
    "rate",
    _CSPH,
    {
        1: (99.90, 99.90, 99.90, 99.90),
        1.5: (99.18, 99.20, 99.21, 99.21),
        2: (95.89, 96.18, 96.28, 96.34),
        2.5: (88.27, 89.17, 89.53, 89.75),
        3: (79.12, 80.67, 81.41, 81.92),
        3.5: (69.76, 72.00, 73.02, 73.57),
        4: (61.38, 64.01, 65.17, 65.96),
    },
    requests=700,
    note=f"{_UNREAD} USNET stands for its US network, whose links the text lacks too.",
    lengths_at_rate=2,
)


def _normalised(size: Size, outcomes: Outcomes) -> Findings:
    def dearer(case: object, name: str) -> Sample:
        own, most = (outcomes.sample(case, each, "cost") for each in (name, "K=300"))
        return 100 * (own / most - 1)

    cases = outcomes.cases()
    rows = [
        Row(case[1], f"K={k}", said, mean(dearer(case, f"K={k}")), mean(dearer(case, "auto")))
        for case in cases
        for k, said in zip(_KMSPH, _TABLE_6_4[case[1]], strict=False)
    ]
    errors = [mean(dearer(("rate", row.case), row.algorithm) - (row.paper or 0)) for row in rows]
    shrinking = [mean(abs(dearer(case, "K=1")) - abs(dearer(case, "K=50"))) for case in cases]
    return Findings(
        _TABLE_6_3.method(size),
        [Table("Mean cost above K=300's, %", "rate", rows)],
        [
            Claim(
                "The differences (taken as within 1 point)",
                span(errors, "+.1f", " points"),
                within(errors, -1, 1),
            ),
            Claim(
                "The difference shrinks as K grows",
                f"by {span(shrinking, '.1f', ' points')} from K=1 to K=50",
                above(shrinking, 0),
            ),
        ],
    )


EXPERIMENTS = {
    **{
        f"ikhelef-{name}": Experiment(subject, table.trials, table.findings)
        for name, subject, table in (
            ("table6.1", "KMSPH's acceptance as the rate grows", _TABLE_6_1),
            ("table6.2", "KMSPH's acceptance as chains grow", _TABLE_6_2),
            ("table6.3", "KMSPH's acceptance on 50 nodes", _TABLE_6_3),
        )
    },
    "ikhelef-table6.4": Experiment("KMSPH's cost as K grows", _TABLE_6_3.trials, _normalised),
    **{
        f"ikhelef-{name}": Experiment(subject, table.trials, table.findings)
        for name, subject, table in (
            ("cost239", "CSPH-PG on COST239 (table 7.5, figures 7.6 and 7.8)", _TABLE_7_5),
            ("usnet", "CSPH-PG on a US backbone (table 7.6, figures 7.7 and 7.9)", _TABLE_7_6),
        )
    },
}
