"""Khoshkholghi et al. (2020), section 5.2: figures 2 to 7 and table 5.

The plots cannot be read from the text that we have, so the paper's figures here are the margins
that its words give, and table 5. The text allows two readings of the objective, and both are run.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from emulation.machine import require_machine, watch_stolen_time
from placement.experiments.estimates import Estimate
from placement.experiments.pareto import knee
from placement.fronts import non_dominated
from sfclab.report.figures import stolen_text
from sfclab.reproductions.claims import (
    Claim,
    Sample,
    about,
    above,
    below,
    every,
    excess,
    mean,
    ratio,
    shown,
    span,
    within,
)
from sfclab.reproductions.experiment import Experiment, Findings, Outcomes, Row, Size, Table, Trials
from sfclab.reproductions.trials import Trial, scenario_of, trial

# What each reading changes in the `khoshkholghi` family.
READINGS: dict[str, dict[str, float]] = {
    "scaled": {},
    "as printed": {
        "objective.cost_scale": 1,
        "objective.latency_scale_ms": 1,
        "chains[*].functions[*].license_price": 1000,
    },
}
_QUANTITIES = {"cost": "Cost", "latency_ms": "Sum of latencies, ms"}
_NAMES = {"cost": "cost", "latency_ms": "latency"}
# BCHA's, in percent: above the optimum, below FFD and below GAHA. Section 6 has them all.
_MARGINS = {"cost": (5, 20, 4), "latency_ms": (4, 57, 6)}
_MOST_APART = {"cost": 7, "latency_ms": 5}  # BCHA and GAHA, at any alpha
_TABLE_5: dict[str, dict[int, float]] = {
    "cost": {4: 1.26e5, 5: 1.58e5, 6: 1.89e5, 7: 2.22e5},
    "latency_ms": {4: 133, 5: 169, 6: 191, 7: 225},
}
_BEST_ALPHA, _MOST_MININET_PERCENT = 0.3, 6
_BASELINE_BATCHES, _BASELINE_RUNS, _OTHER_RUNS = 5, 10, 3
_AUTO_ROUNDS = 3
# Runs end by their own rule or by a count, so a busy machine gives the same figures.
_NO_LIMIT_S = 3600

# One reading's tables and claims, from each batch's best run by case and solver.
_Judge = Callable[[Outcomes], tuple[list[Table], list[Claim]]]


def _instance(size: Size, seed: int, **keys: Any) -> dict[str, Any]:
    return {"family": "khoshkholghi", "seed": seed, "chains": size.pick(3, 10)} | keys


def _runs(size: Size, instance: dict[str, Any], solver: str, most: int) -> list[Trial]:
    if solver in ("auto", "ffd"):
        count, iterations = 1, size.pick(1, _AUTO_ROUNDS)
    else:
        count, iterations = size.pick((1, 15), (most, None))
    limit_s = size.pick(1, _NO_LIMIT_S)
    return [
        trial("place", instance, solver, seed=seed, iterations=iterations, time_limit_s=limit_s)
        for seed in range(size.seed, size.seed + count)
    ]


def _trials(
    size: Size, seeds: range, cases: dict[Any, dict[str, Any]], solvers: Iterable[str], runs: int
) -> Trials:
    """`cases` has further keys of each one's instance."""
    return {
        ((reading, case, seed), solver): _runs(
            size,
            _instance(size, seed, **keys | {"set": keys.get("set", {}) | changes}),
            solver,
            runs,
        )
        for seed in seeds
        for reading, changes in READINGS.items()
        for case, keys in cases.items()
        for solver in solvers
    }


def _best(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return min(runs, key=lambda run: (-run["accepted"], run["objective"]))


def _findings(judge: _Judge, runs: int, size: Size, outcomes: Outcomes) -> Findings:
    tables, claims, gaps = [], [], []
    for reading in READINGS:
        best: dict[tuple[Any, str], list[dict[str, Any]]] = {}
        for (own, case, seed), solver in outcomes:
            if own == reading:
                best.setdefault((case, solver), []).append(
                    _best(outcomes[(own, case, seed), solver])
                )
        own_tables, own_claims = judge(Outcomes(best))
        tables += [replace(each, reading=reading) for each in own_tables]
        claims += [replace(each, reading=reading) for each in own_claims]
        found = [run["gap"] for key, own in best.items() if key[1] == "auto" for run in own]
        gaps.append(("not known" if None in found else f"at most {max(found):.1%}") + f" {reading}")
    chains = size.pick(3, 10)
    short = sum(_best(outcomes[key])["accepted"] < chains for key in outcomes)
    beaten = sum(
        _best(outcomes[case, solver]) is _best([*outcomes[case, "auto"], *outcomes[case, solver]])
        for case, solver in outcomes
        if solver != "auto"
    )
    return Findings(
        f"Means over {len({seed for *_, seed in outcomes.cases()})} batches of {chains} chains on "
        "GEANT, in the ranges of table 4; the paper does not say how many chains it used. A "
        f"heuristic's figure for a batch is its best of {size.pick(1, runs)} runs. "
        'The reading "as printed" adds cost to latency without scales (equation 12), and pays the '
        'licence for each instance and each site (equation 3). The reading "scaled" divides each '
        "by sfclab's scale, as the paper's heuristics normalise them, and pays for each site only. "
        "`auto` stands for the optimum of the weighted sum, so another solver can have less cost "
        f"or less latency by having more of the other. Its optimality gap is {', and '.join(gaps)}."
        + f" It stops early, and {beaten} of the others' figures have a better objective."
        * bool(beaten)
        + f" {short} of the figures leave out chains that were refused." * bool(short),
        tables,
        claims,
    )


def _baseline_trials(size: Size) -> Trials:
    solvers = ("bcha", "gaha", "ffd", "auto")
    return _trials(size, size.seeds(_BASELINE_BATCHES), {_BEST_ALPHA: {}}, solvers, _BASELINE_RUNS)


def _baselines(figure: str, best: Outcomes) -> tuple[list[Table], list[Claim]]:
    over_optimum, under_ffd, under_gaha = _MARGINS[figure]
    said = 1 + over_optimum / 100
    papers = {
        "bcha": said,
        "gaha": said / (1 - under_gaha / 100),
        "ffd": said / (1 - under_ffd / 100),
    }
    sample = partial(best.sample, _BEST_ALPHA)

    ratios = [
        Row(
            _NAMES.get(key, key),
            solver,
            papers[solver] if key == figure else None,
            ratio(sample(solver, key), sample("auto", key)),
            Estimate(1),
        )
        for key in (*_NAMES, "objective")
        for solver in papers
    ]
    means = [
        Row(_BEST_ALPHA, s, None, mean(sample(s, figure)), mean(sample("auto", figure)))
        for s in papers
    ]
    name = _NAMES[figure]
    auto, ffd, gaha = (
        excess(sample("bcha", figure), sample(s, figure)) for s in ("auto", "ffd", "gaha")
    )
    tables = [Table(_QUANTITIES[figure], "alpha", means), Table("Over auto's", "figure", ratios)]
    return tables, [
        Claim(
            f"BCHA's {name} is {over_optimum}% above the optimum's (taken as half to twice that)",
            shown(auto, "+.1f", "%"),
            about(auto, over_optimum),
        ),
        Claim(
            f"BCHA's {name} is {under_ffd}% below FFD's (taken as within 10 points)",
            shown(ffd, "+.1f", "%"),
            within([ffd], -under_ffd - 10, -under_ffd + 10),
        ),
        Claim(f"BCHA's {name} is below GAHA's", shown(gaha, "+.1f", "%"), below([gaha], 0)),
    ]


def _alpha_trials(size: Size) -> Trials:
    alphas = size.pick([0, 0.5, 1], [step / 10 for step in range(11)])
    cases = {alpha: {"set": {"objective.alpha": alpha}} for alpha in alphas}
    return _trials(size, size.seeds(), cases, ("bcha", "gaha", "auto"), _OTHER_RUNS)


def _alphas(figure: str, best: Outcomes) -> tuple[list[Table], list[Claim]]:
    alphas, name = best.cases(), _NAMES[figure]
    first, middle, last = (best.sample(alpha, "bcha", figure) for alpha in (0, 0.5, 1))
    if figure == "cost":
        trend, steep, gentle = "falls with alpha, most below", first - middle, middle - last
    else:
        trend, steep, gentle = "rises with alpha, most above", last - middle, middle - first
    apart = [excess(*(best.sample(a, s, figure) for s in ("bcha", "gaha"))) for a in alphas]
    rows = [
        Row(alpha, solver, None, *(best.mean(alpha, s, figure) for s in (solver, "auto")))
        for alpha in alphas
        for solver in ("bcha", "gaha")
    ]
    return [Table(_QUANTITIES[figure], "alpha", rows)], [
        Claim(
            f"BCHA's {name} {trend} 0.5",
            f"by {shown(mean(steep), '.0f')} in that half, "
            f"and {shown(mean(gentle), '.0f')} in the other",
            above([mean(steep - gentle), mean(gentle)], 0),
        ),
        Claim(
            f"BCHA's {name} is below GAHA's at every alpha, by at most {_MOST_APART[figure]}%",
            span(apart, "+.1f", "%"),
            every([below(apart, 0), within(apart, -_MOST_APART[figure], 0)]),
        ),
    ]


def _front(best: Outcomes) -> tuple[list[Table], list[Claim]]:
    """The paper does not say how it reads the best balance from its normalised figures."""
    alphas, tables = best.cases(), []

    def curves(solver: str, figure: str) -> Sample:
        """A row for each alpha, and a column for each batch."""
        return np.array([best.sample(alpha, solver, figure) for alpha in alphas])

    for figure, quantity in _QUANTITIES.items():
        bcha, auto = curves("bcha", figure), curves("auto", figure)
        top = np.nanmax(bcha, axis=0)
        rows = [
            Row(a, "bcha", None, mean(b / top), mean(c / top))
            for a, b, c in zip(alphas, bcha, auto, strict=True)
        ]
        tables.append(Table(f"{quantity}, over BCHA's largest", "alpha", rows))
    rows, claims = [], []
    for rule, balance in (("the knee", _knee), ("the least sum", _least_sum)):
        found = []
        for solver in ("bcha", "auto"):
            batches = zip(curves(solver, "cost").T, curves(solver, "latency_ms").T, strict=True)
            found.append(mean(np.array([alphas[balance(*each)] for each in batches], float)))
        rows.append(Row(rule, "bcha", _BEST_ALPHA, *found))
        claims.append(
            Claim(
                f"Alpha 0.3 balances cost and latency best (taken as {rule} at 0.2 to 0.4)",
                shown(found[0], ".2f"),
                within(found[:1], 0.2 - 1e-9, 0.4 + 1e-9),
            )
        )
    return [*tables, Table("Alpha of the best balance", "taken as", rows)], claims


def _knee(costs: Sample, latencies: Sample) -> int:
    finite = np.flatnonzero(np.isfinite(latencies)).tolist()
    front = [finite[at] for at in non_dominated((costs[i], latencies[i]) for i in finite)]
    return int(front[knee([(costs[i], latencies[i]) for i in front]) or 0])


def _least_sum(costs: Sample, latencies: Sample) -> int:
    """Each is first divided by its largest."""
    return int(np.nanargmin(costs / np.nanmax(costs) + latencies / np.nanmax(latencies)))


def _length_trials(size: Size) -> Trials:
    cases = {count: {"functions": 7, "first": count} for count in size.pick((4, 7), (4, 5, 6, 7))}
    return _trials(size, size.seeds(), cases, ("bcha", "auto"), _OTHER_RUNS)


def _lengths(best: Outcomes) -> tuple[list[Table], list[Claim]]:
    counts, tables, claims = best.cases(), [], []
    for figure, papers in _TABLE_5.items():
        rows = [
            Row(n, "bcha", papers[n], *(best.mean(n, s, figure) for s in ("bcha", "auto")))
            for n in counts
        ]
        tables.append(Table(_QUANTITIES[figure], "functions", rows))
        bcha = [best.sample(count, "bcha", figure) for count in counts]
        said, growth = papers[7] / papers[4], ratio(bcha[-1], bcha[0])
        steps = [ratio(longer, shorter) for shorter, longer in pairwise(bcha)]
        claims.append(
            Claim(
                f"{_NAMES[figure].capitalize()} grows with each function, {said:.2f} times from 4 "
                "to 7 (taken as within a fifth)",
                f"{shown(growth, '.2f', ' times')}; a step is {span(steps, '.2f')}",
                every([above(steps, 1), within([growth], 0.8 * said, 1.2 * said)]),
            )
        )
    return tables, claims


def _emulated(size: Size, count: int) -> dict[str, Any]:
    return _instance(size, size.seed, functions=10, first=count, chains=size.pick(1, 3))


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
    figures: dict[tuple[int, str], tuple[Estimate, ...]] = {}
    stolen, faults = watch_stolen_time(), []
    with open_testbed(scenario_of(_emulated(size, counts[0]))) as testbed:
        for count, solver in ((count, solver) for count in counts for solver in ("bcha", "auto")):
            placements = _best(outcomes[count, solver])["placements"]
            for chain in scenario_of(_emulated(size, count)).chains:
                if chain.name in placements:
                    testbed.add(chain.document(), placements[chain.name])
            rows = testbed.measure(duration_s=duration_s).document()["chains"]
            for row in rows:
                testbed.remove(row["name"])
                faults += [f"{count} functions by {solver}: {each}." for each in row["faults"]]
            model, calibrated = (
                np.array([r[key] for r in rows]) for key in ("model_ms", "calibrated_model_ms")
            )
            measured = np.array(
                [math.nan if r["faults"] else r["measured"]["median_ms"] for r in rows]
            )
            errors = (excess(measured, each) for each in (model, calibrated))
            figures[count, solver] = mean(model), mean(measured), *errors

    quantities = (
        *("Model, ms", "Mininet, ms"),
        *("Error against the model, %", "Error against the calibrated model, %"),
    )
    limits = (None, None, _MOST_MININET_PERCENT, _MOST_MININET_PERCENT)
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
        shares = [figures[count, "bcha"][index] for count in counts]
        holds = within(shares, -_MOST_MININET_PERCENT, _MOST_MININET_PERCENT)
        claims.append(Claim(f"Mininet is within 6% of {against}", span(shares, "+.1f", "%"), holds))
    return Findings(
        f"For each length, {size.pick(1, 3)} chains on GEANT are placed offline, deployed as "
        f"placed, and probed for {duration_s:g} s each on the idle network. Figures are means "
        "over the chains. The paper's is its limit for all lengths. "
        + " ".join([*faults, stolen_text(stolen())]),
        tables,
        claims,
    )


def _experiment(subject: str, trials: Callable[[Size], Trials], judge: _Judge) -> Experiment:
    runs = _BASELINE_RUNS if trials is _baseline_trials else _OTHER_RUNS
    return Experiment(subject, trials, partial(_findings, judge, runs))


EXPERIMENTS = {
    "khoshkholghi-fig2": _experiment(
        "Cost of BCHA, GAHA, FFD and the optimum", _baseline_trials, partial(_baselines, "cost")
    ),
    "khoshkholghi-fig3": _experiment(
        "Latency of BCHA, GAHA, FFD and the optimum",
        _baseline_trials,
        partial(_baselines, "latency_ms"),
    ),
    "khoshkholghi-fig4": _experiment("Cost against alpha", _alpha_trials, partial(_alphas, "cost")),
    "khoshkholghi-fig5": _experiment(
        "Latency against alpha", _alpha_trials, partial(_alphas, "latency_ms")
    ),
    "khoshkholghi-fig6": _experiment("The best balance of cost and latency", _alpha_trials, _front),
    "khoshkholghi-fig7": Experiment(
        "The model against Mininet, as chains grow; needs root",
        _mininet_trials,
        _mininet,
        require_machine,
        alone=True,
    ),
    "khoshkholghi-table5": _experiment("Cost and latency as chains grow", _length_trials, _lengths),
}
