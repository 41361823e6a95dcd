"""Ikhelef (2024), section 3.3.5: Benders decomposition against the integer program."""

from sfclab.reproductions.experiment import (
    Claim,
    Experiment,
    Findings,
    Outcomes,
    Row,
    Size,
    Table,
    Trials,
    span,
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
    return float(size.pick(3, 20))


def _trials(size: Size) -> Trials:
    """A case is the nodes, whether it is the ordered variant, and the functions."""
    plans = size.pick(
        [(8, False, (2, 8), 1), (12, False, (2, 8), 1), (12, True, (8,), 1)],
        [
            (30, False, (2, 5, 8, 11, 15), 3),
            (100, False, (2, 5, 8, 15), 1),
            (100, True, (8, 15), 1),
        ],
    )
    trials: Trials = {}
    for nodes, ordered, lengths, repeats in plans:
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
                    for seed in size.seeds(1, repeats)
                ]
    return trials


def _findings(size: Size, outcomes: Outcomes) -> Findings:
    cases, limit_s = outcomes.cases(), _limit_s(size)
    largest = max(nodes for nodes, _, _ in cases)

    def seconds(case: tuple[int, bool, int], name: str) -> float:
        return min(outcomes.mean(case, name, "seconds"), limit_s)

    def versus(name: str, *, ordered: bool) -> list[float]:
        long = [c for c in cases if c[:2] == (largest, ordered) and c[2] >= _LARGE_FROM]
        return [seconds(case, name) / seconds(case, "ILP") for case in long]

    tables = [
        Table(
            f"Seconds on {nodes} nodes" + ", ordered" * ordered,
            "functions",
            [
                Row(case[2], name, None, seconds(case, name), seconds(case, "auto"))
                for case in cases
                if case[:2] == (nodes, ordered)
                for name in (_ORDERED if ordered else _METHODS)
            ],
        )
        for nodes, ordered in dict.fromkeys(case[:2] for case in cases)
    ]
    plain, branching = (versus(name, ordered=False) for name in ("CBD", "CBD_B"))
    in_order = versus("CBD_B", ordered=True)
    short_s = [seconds(c, name) for c in cases if c[2] < _LARGE_FROM for name in ("ILP", "CBD_B")]
    times = "times the ILP's time"
    return Findings(
        f"One chain on a full mesh, with a segment on one link at most. A run stops at "
        f"{limit_s:g} s. "
        f"Each figure is the mean of {size.pick('1', '3 instances on 30 nodes and 1 on 100')}; the "
        "thesis has 20, on CPLEX with lazy cuts, which HiGHS lacks. `auto` may use any path. The "
        "thesis gives its times only as plots.",
        tables,
        [
            Claim(
                "Plain Benders is slower than the ILP on long chains",
                f"{span(plain, '.2g')} {times}",
                min(plain) > 1,
            ),
            Claim(
                "With the branching heuristic it beats the ILP on the large network, "
                "past 7 functions",
                f"{span(branching, '.2g')} {times}",
                max(branching) < 1,
            ),
            Claim(
                "It does so for the ordered variant too",
                f"{span(in_order, '.2g')} {times}",
                max(in_order) < 1,
            ),
            Claim(
                "Both solve short chains in 10 s",
                f"{max(short_s):.2g} s at most",
                max(short_s) < min(_SMALL_WITHIN_S, limit_s),
            ),
        ],
    )


EXPERIMENTS = {
    "ikhelef-benders": Experiment(
        "Benders decomposition against the ILP (figures 3.5 to 3.7)", _trials, _findings
    )
}
