"""Ikhelef (2024), section 3.3.5: Benders decomposition against the integer program."""

from collections.abc import Callable

import numpy as np

from sfclab.reproductions.claims import Claim, Sample, above, below, mean, ratio, span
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

_METHODS = {
    "ILP": ("milp", {}),
    "CBD": ("benders", {"branching": False}),
    "CBD_B": ("benders", {"branching": True}),
}
_ORDERED = {"ILP": ("milp", {"ordered": True}), "CBD_B": ("benders", {"ordered": True})}
_SMALL_WITHIN_S, _LARGE_FROM = 10, 8


def _limit_s(size: Size) -> float:
    return float(size.pick(2, 20))


def _trials(size: Size) -> Trials:
    """A case is the nodes, whether it is the ordered variant, and the functions."""
    plans = size.pick(
        [(8, False, (2, 8)), (12, False, (2, 8)), (12, True, (8,))],
        [
            (30, False, (2, 5, 8, 11, 15)),
            (100, False, (2, 5, 8, 15)),
            (100, True, (8, 15)),
        ],
    )
    trials: Trials = {}
    for nodes, ordered, lengths in plans:
        methods: dict[str, tuple[str, dict[str, bool]]] = (_ORDERED if ordered else _METHODS) | {
            "auto": ("auto", {})
        }
        for count in lengths:
            family = {"family": "ikhelef-benders", "topology": f"mesh/{nodes}", "functions": count}
            for name, (solver, options) in methods.items():
                own = {} if solver == "auto" else {"one_link": True, **options}
                trials[(nodes, ordered, count), name] = [
                    trial(
                        "place",
                        family | {"seed": seed},
                        solver,
                        options=own,
                        time_limit_s=_limit_s(size),
                    )
                    for seed in size.seeds()
                ]
    return trials


def _findings(size: Size, outcomes: Outcomes) -> Findings:
    cases, limit_s = outcomes.cases(), _limit_s(size)
    largest = max(nodes for nodes, _, _ in cases)

    def seconds(case: tuple[int, bool, int], name: str) -> Sample:
        return np.minimum(outcomes.sample(case, name, "seconds"), limit_s)

    def race(claim: str, name: str, where: Callable[[int, bool], bool], *, wins: bool) -> Claim:
        """On long chains. A case in which both ran into the limit says nothing."""
        long = [case for case in cases if where(*case[:2]) and case[2] >= _LARGE_FROM]
        pairs = [(seconds(case, name), seconds(case, "ILP")) for case in long]
        ratios = [ratio(*pair) for pair in pairs if np.min(pair) < limit_s]
        if not ratios:
            return Claim(claim, f"both ran into the limit of {limit_s:g} s", None)
        holds = below(ratios, 1) if wins else above(ratios, 1)
        return Claim(claim, f"{span(ratios, '.2f')} times the ILP's time", holds)

    tables = [
        Table(
            f"Seconds on {nodes} nodes" + ", ordered" * ordered,
            "functions",
            [
                Row(case[2], name, None, mean(seconds(case, name)), mean(seconds(case, "auto")))
                for case in cases
                if case[:2] == (nodes, ordered)
                for name in (_ORDERED if ordered else _METHODS)
            ],
        )
        for nodes, ordered in dict.fromkeys(case[:2] for case in cases)
    ]
    short_s = [
        mean(seconds(c, name)) for c in cases if c[2] < _LARGE_FROM for name in ("ILP", "CBD_B")
    ]
    return Findings(
        "One chain on a full mesh, with a segment on one link at most. A run stops at "
        f"{limit_s:g} s. Each figure is the mean of "
        f"{len(size.seeds())} instances; the thesis has 20, on CPLEX "
        "with lazy cuts, which HiGHS lacks. `auto` may use any path. The thesis gives its times "
        "only as plots.",
        tables,
        [
            race(
                "Plain Benders is slower than the ILP on long chains",
                "CBD",
                lambda nodes, ordered: not ordered,
                wins=False,
            ),
            race(
                "With the branching heuristic it beats the ILP on the large network, "
                "past 7 functions",
                "CBD_B",
                lambda nodes, ordered: nodes == largest and not ordered,
                wins=True,
            ),
            race(
                "It does so for the ordered variant too",
                "CBD_B",
                lambda nodes, ordered: ordered,
                wins=True,
            ),
            Claim(
                "Both solve short chains in 10 s",
                span(short_s, ".2f", " s"),
                below(short_s, min(_SMALL_WITHIN_S, limit_s)),
            ),
        ],
    )


EXPERIMENTS = {
    "ikhelef-benders": Experiment(
        "Benders decomposition against the ILP (figures 3.5 to 3.7)", _trials, _findings
    )
}
