"""Khoshkholghi et al. (2020), section 5.2: figures 2 to 7 and table 5.

The plots cannot be read from the text that we have, so the paper's figures here are the margins
that its words give, and table 5.
"""

import math
from functools import partial
from itertools import pairwise
from statistics import fmean
from typing import Any

from emulation.machine import require_machine, watch_stolen_time
from placement.experiments.pareto import knee
from placement.fronts import non_dominated
from sfclab.report.figures import stolen_text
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
from sfclab.reproductions.trials import Trial, scenario_of, trial

_QUANTITIES = {"cost": "Cost", "latency_ms": "Sum of latencies, ms"}
# Against the optimum. BCHA is 5% and 4% above it, and 20% and 57% below FFD; GAHA is 6% slower.
_RATIOS: dict[str, dict[str, float | None]] = {
    "cost": {"bcha": 1.05, "gaha": None, "ffd": 1.05 / 0.80},
    "latency_ms": {"bcha": 1.04, "gaha": 1.04 * 1.06, "ffd": 1.04 / 0.43},
}
_MOST_APART = {"cost": 0.07, "latency_ms": 0.05}  # BCHA and GAHA, at any alpha
_TABLE_5: dict[str, dict[int, float]] = {
    "cost": {4: 1.26e5, 5: 1.58e5, 6: 1.89e5, 7: 2.22e5},
    "latency_ms": {4: 133, 5: 169, 6: 191, 7: 225},
}
_BEST_ALPHA, _MOST_MININET_ERROR = 0.3, 0.06


def _instance(size: Size, **keys: Any) -> dict[str, Any]:
    return {"family": "khoshkholghi", "seed": size.seed, "chains": size.pick(3, 10)} | keys


def _runs(size: Size, instance: dict[str, Any], solver: str, most: int) -> list[Trial]:
    """The paper shows the best of ten runs."""
    if solver in ("auto", "ffd"):
        limit = size.pick({"iterations": 1, "time_limit_s": 1}, {"time_limit_s": 5})
        return [trial("place", instance, solver, seed=size.seed, **limit)]
    limit = size.pick({"iterations": 50}, {"time_limit_s": 20})
    return [trial("place", instance, solver, seed=seed, **limit) for seed in size.seeds(1, most)]


def _best(outcomes: Outcomes, case: object, solver: str) -> dict[str, Any]:
    best = min(outcomes[case, solver], key=lambda run: (-run["accepted"], run["objective"]))
    # At alpha 1 a queue may be full.
    return best | {"latency_ms": math.inf if best["latency_ms"] is None else best["latency_ms"]}


def _method(size: Size, runs: int, what: str) -> str:
    return (
        f"{what} of {size.pick(3, 10)} chains on GEANT, in the ranges of table 4; the paper does "
        f"not say how many chains it used. The heuristics' figure is the best of {runs} runs."
    )


def _baseline_trials(size: Size) -> Trials:
    return {
        (seed, solver): _runs(size, _instance(size, seed=seed), solver, 10)
        for seed in size.seeds(1, 2)
        for solver in ("bcha", "gaha", "ffd", "auto")
    }


def _baselines(figure: str, size: Size, outcomes: Outcomes) -> Findings:
    seeds, papers = outcomes.cases(), _RATIOS[figure]
    means = {
        solver: fmean(_best(outcomes, seed, solver)[figure] for seed in seeds)
        for solver in (*papers, "auto")
    }
    ratios = {solver: mean / means["auto"] for solver, mean in means.items()}
    gaps = [_best(outcomes, seed, "auto")["gap"] or 0 for seed in seeds]
    above, saving = ratios["bcha"] - 1, 1 - ratios["bcha"] / ratios["ffd"]
    said_above, said_saving = (0.05, 0.2) if figure == "cost" else (0.04, 0.57)
    name = "cost" if figure == "cost" else "latency"
    return Findings(
        _method(size, size.pick(1, 10), f"{len(seeds)} batches")
        + " Alpha is 0.3. `auto` stands for the optimum, and its objective is proven within "
        + f"{max(gaps):.1%} of it.",
        [
            Table(
                _QUANTITIES[figure],
                "alpha",
                [Row(0.3, s, None, means[s], means["auto"]) for s in papers],
            ),
            Table(
                "Over the optimum's",
                "alpha",
                [Row(0.3, s, papers[s], ratios[s], 1) for s in papers],
            ),
        ],
        [
            Claim(
                f"BCHA's {name} is {said_above:.0%} above the optimum's (taken as twice that at "
                "most)",
                f"{above:+.1%}",
                above <= 2 * said_above,
            ),
            Claim(
                f"BCHA's {name} is {said_saving:.0%} below FFD's (taken as 10 points less at "
                "least)",
                f"{abs(saving):.0%} {'below' if saving > 0 else 'above'}",
                saving >= said_saving - 0.1,
            ),
            Claim(
                f"BCHA's {name} is below GAHA's",
                f"{ratios['bcha'] / ratios['gaha'] - 1:+.0%}",
                ratios["bcha"] < ratios["gaha"],
            ),
        ],
    )


def _alpha_trials(size: Size) -> Trials:
    return {
        (alpha, solver): _runs(size, _instance(size, set={"objective.alpha": alpha}), solver, 3)
        for alpha in size.pick([0, 0.5, 1], [step / 10 for step in range(11)])
        for solver in ("bcha", "gaha", "auto")
    }


def _curves(outcomes: Outcomes, figure: str, *solvers: str) -> list[list[float]]:
    return [[_best(outcomes, case, s)[figure] for case in outcomes.cases()] for s in solvers]


def _alphas(figure: str, size: Size, outcomes: Outcomes) -> Findings:
    alphas = outcomes.cases()
    bcha, gaha, auto = _curves(outcomes, figure, "bcha", "gaha", "auto")
    first, middle, last = bcha[0], bcha[alphas.index(0.5)], bcha[-1]
    apart = [b / g - 1 for b, g in zip(bcha, gaha, strict=True) if math.isfinite(b + g)]
    name, trend = ("cost", "falls") if figure == "cost" else ("latency", "rises")
    early, late = (
        (first - middle, middle - last) if figure == "cost" else (last - middle, middle - first)
    )
    return Findings(
        _method(size, size.pick(1, 3), "One batch") + " At alpha 1 a full queue has no latency.",
        [
            Table(
                _QUANTITIES[figure],
                "alpha",
                [
                    Row(alpha, solver, None, curve[index], auto[index])
                    for index, alpha in enumerate(alphas)
                    for solver, curve in (("bcha", bcha), ("gaha", gaha))
                ],
            )
        ],
        [
            Claim(
                f"BCHA's {name} {trend} with alpha, most "
                + ("below 0.5" if figure == "cost" else "above 0.5"),
                f"{first:,.0f}, {middle:,.0f} and {last:,.0f} at 0, 0.5 and 1",
                early > late > 0,
            ),
            Claim(
                f"BCHA's {name} is below GAHA's at every alpha, by at most "
                f"{_MOST_APART[figure]:.0%}",
                span(apart, "+.0%"),
                all(-_MOST_APART[figure] <= each <= 0 for each in apart),
            ),
        ],
    )


def _front(size: Size, outcomes: Outcomes) -> Findings:
    alphas, tables, knees = outcomes.cases(), [], []
    curves = {figure: _curves(outcomes, figure, "bcha", "auto") for figure in _QUANTITIES}
    for figure, (bcha, auto) in curves.items():
        top = max(filter(math.isfinite, bcha))
        rows = [
            Row(a, "bcha", None, b / top, c / top)
            for a, b, c in zip(alphas, bcha, auto, strict=True)
        ]
        tables.append(Table(f"{_QUANTITIES[figure]}, over BCHA's largest", "alpha", rows))
    for costs, latencies in zip(*curves.values(), strict=True):
        points = {
            a: p for a, *p in zip(alphas, costs, latencies, strict=True) if math.isfinite(p[1])
        }
        front = [list(points)[index] for index in non_dominated(points.values())]
        knees.append(front[knee([(points[a][0], points[a][1]) for a in front]) or 0])
    return Findings(
        _method(size, size.pick(1, 3), "One batch") + " The balance is the knee, as in `pareto`.",
        [
            *tables,
            Table("Alpha of the best balance", "batch", [Row(1, "bcha", _BEST_ALPHA, *knees)]),
        ],
        [
            Claim(
                "Alpha 0.3 balances cost and latency best (taken as 0.2 to 0.4)",
                f"{knees[0]:g}",
                abs(knees[0] - _BEST_ALPHA) <= 0.1 + 1e-9,
            )
        ],
    )


def _length_trials(size: Size) -> Trials:
    return {
        (count, solver): _runs(size, _instance(size, functions=7, first=count), solver, 3)
        for count in size.pick((4, 7), (4, 5, 6, 7))
        for solver in ("bcha", "auto")
    }


def _lengths(size: Size, outcomes: Outcomes) -> Findings:
    counts, tables, claims = outcomes.cases(), [], []
    for figure, papers in _TABLE_5.items():
        bcha, auto = _curves(outcomes, figure, "bcha", "auto")
        rows = [Row(n, "bcha", papers[n], b, a) for n, b, a in zip(counts, bcha, auto, strict=True)]
        tables.append(Table(_QUANTITIES[figure], "functions", rows))
        said, growth = papers[7] / papers[4], bcha[-1] / bcha[0]
        claims.append(
            Claim(
                f"{'Cost' if figure == 'cost' else 'Latency'} grows with each function, "
                f"{said:.2f} times from 4 to 7 (taken as within a fifth)",
                f"{growth:.2f} times"
                + ", not at each step" * any(b <= a for a, b in pairwise(bcha)),
                all(a < b for a, b in pairwise(bcha)) and abs(growth / said - 1) <= 0.2,
            )
        )
    return Findings(
        _method(size, size.pick(1, 3), "For each length, the first functions"), tables, claims
    )


def _emulated(size: Size, count: int) -> dict[str, Any]:
    return _instance(size, functions=10, first=count, chains=size.pick(1, 3))


def _mininet_trials(size: Size) -> Trials:
    return {
        (count, solver): _runs(size, _emulated(size, count), solver, 1)
        for count in size.pick((4, 7), range(4, 11))
        for solver in ("bcha", "auto")
    }


def _mininet(size: Size, outcomes: Outcomes) -> Findings:
    """A seed draws the same network for every length, so one testbed serves them all."""
    from sfclab.testbed import open_testbed

    counts, duration_s = outcomes.cases(), size.pick(0.2, 1)
    figures: dict[tuple[int, str], tuple[float, ...]] = {}
    stolen, faults = watch_stolen_time(), []
    with open_testbed(scenario_of(_emulated(size, counts[0]))) as testbed:
        for count, solver in ((count, solver) for count in counts for solver in ("bcha", "auto")):
            placements = _best(outcomes, count, solver)["placements"]
            for chain in scenario_of(_emulated(size, count)).chains:
                if chain.name in placements:
                    testbed.add(chain.document(), placements[chain.name])
            rows = testbed.measure(duration_s=duration_s).document()["chains"]
            for row in rows:
                testbed.remove(row["name"])
                faults += [f"{count} functions by {solver}: {each}." for each in row["faults"]]
            model, calibrated = (
                fmean(r[key] for r in rows) for key in ("model_ms", "calibrated_model_ms")
            )
            measured = fmean(math.nan if r["faults"] else r["measured"]["median_ms"] for r in rows)
            errors = (100 * (measured / each - 1) for each in (model, calibrated))
            figures[count, solver] = model, measured, *errors

    quantities = (
        *("Model, ms", "Mininet, ms"),
        *("Error against the model, %", "Error against the calibrated model, %"),
    )
    limits = (None, None, 100 * _MOST_MININET_ERROR, 100 * _MOST_MININET_ERROR)
    tables = [
        Table(
            quantity,
            "functions",
            [Row(n, "bcha", limit, figures[n, "bcha"][i], figures[n, "auto"][i]) for n in counts],
        )
        for i, (quantity, limit) in enumerate(zip(quantities, limits, strict=True))
    ]
    claims = []
    for index, against in (
        (2, "the model"),
        (3, "the model with the testbed's calibrated overhead"),
    ):
        shares = [figures[count, "bcha"][index] / 100 for count in counts]
        holds = all(abs(share) <= _MOST_MININET_ERROR for share in shares)
        claims.append(Claim(f"Mininet is within 6% of {against}", span(shares, "+.1%"), holds))
    return Findings(
        f"For each length, {size.pick(1, 3)} chains on GEANT are placed offline, deployed as "
        f"placed, and probed for {duration_s:g} s each on the idle network. Figures are means "
        "over the chains. The paper's is its limit for all lengths. "
        + " ".join([*faults, stolen_text(stolen())]),
        tables,
        claims,
    )


EXPERIMENTS = {
    "khoshkholghi-fig2": Experiment(
        "Cost of BCHA, GAHA, FFD and the optimum", _baseline_trials, partial(_baselines, "cost")
    ),
    "khoshkholghi-fig3": Experiment(
        "Latency of BCHA, GAHA, FFD and the optimum",
        _baseline_trials,
        partial(_baselines, "latency_ms"),
    ),
    "khoshkholghi-fig4": Experiment("Cost against alpha", _alpha_trials, partial(_alphas, "cost")),
    "khoshkholghi-fig5": Experiment(
        "Latency against alpha", _alpha_trials, partial(_alphas, "latency_ms")
    ),
    "khoshkholghi-fig6": Experiment("The best balance of cost and latency", _alpha_trials, _front),
    "khoshkholghi-fig7": Experiment(
        "The model against Mininet, as chains grow; needs root",
        _mininet_trials,
        _mininet,
        require_machine,
        alone=True,
    ),
    "khoshkholghi-table5": Experiment("Cost and latency as chains grow", _length_trials, _lengths),
}
