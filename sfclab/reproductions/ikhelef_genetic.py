"""Ikhelef (2024), section 5.5.4: four genetic algorithms against CSP and exhaustive search."""

from functools import partial

from sfclab.reproductions.arrivals import AUTO, Contender, simulations, table_of, without_figures
from sfclab.reproductions.claims import Claim, above, below, excess, mean, span, within
from sfclab.reproductions.experiment import (
    Experiment,
    Findings,
    Outcomes,
    Size,
    Trials,
)

_VARIANTS = {f"GA-{name}": ("knapsack-ga", {"variant": name}) for name in ("RB", "RT", "CB", "CT")}
_CSP: dict[str, Contender] = {"CSP": ("csp", {})}
_SEARCH = {"ES": ("exhaustive", {"virtual_links": True})}


def _genetic_trials(size: Size) -> Trials:
    """The three experiments of section 5.5.4, which does not give their rates."""
    medium = {"family": "ikhelef-knapsack", "topology": size.pick("mesh/10", "mesh/30")}
    large = medium | {"topology": size.pick("mesh/20", "mesh/100")}
    large["set"] = {"workload.requests.functions": [10, 20]}
    plans = [
        (("functions", n), medium | {"functions": n}, size.pick(0.5, 2))
        for n in size.pick([2], [2, 4])
    ]
    plans += [(("rate", rate), medium, rate) for rate in size.pick([0.5], [1, 2])]
    plans += [(("large", rate), large, rate) for rate in size.pick([0.4], [2])]
    trials: Trials = {}
    for case, instance, rate in plans:
        solvers = _VARIANTS | _CSP | ({} if instance is large else _SEARCH) | AUTO
        for name, solver in solvers.items():
            requests = 200 if instance is large else 400
            trials[case, name] = simulations(size, instance, rate, solver, requests)
    return trials


def _genetic(size: Size, outcomes: Outcomes) -> Findings:
    names, tables = without_figures(_VARIANTS | _CSP | _SEARCH), []
    groups = {
        kind: [c for c in outcomes.cases() if c[0] == kind]
        for kind in ("functions", "rate", "large")
    }
    for kind, cases in groups.items():
        along, where = ("rate", ", large network") if kind == "large" else (kind, "")
        for quantity, figure in (
            ("Requests accepted, %", "accepted_percent"),
            ("Mean cost", "cost"),
        ):
            tables.append(table_of(outcomes, quantity + where, figure, along, cases, names))
    medium, (large,) = groups["functions"] + groups["rate"], groups["large"]
    accepted, cost = (partial(outcomes.sample, figure=f) for f in ("accepted_percent", "cost"))
    dearer = [excess(cost(c, name), cost(c, "ES")) for c in medium for name in _VARIANTS]
    more = [mean(accepted(large, name) - accepted(large, "CSP")) for name in _VARIANTS]
    seeded = [excess(cost(large, f"GA-C{kind}"), cost(large, f"GA-R{kind}")) for kind in "BT"]
    selected = [excess(cost(large, f"GA-{start}T"), cost(large, f"GA-{start}B")) for start in "RC"]
    return Findings(
        f"Means over {len(size.seeds())} draws of "
        f"{size.pick('10 nodes with 20', '30 nodes with 400')} requests for each "
        f"figure, and of {size.pick('20 nodes with 10', '100 nodes with 200')} requests of 10 to "
        f"20 functions. The rates are ours; the lengths vary at rate {size.pick(0.5, 2)}. The "
        "thesis gives its results only as plots.",
        tables,
        [
            Claim(
                "On 30 nodes, every GA costs as exhaustive search does (taken as within 2%)",
                span(dearer, "+.1f", "%"),
                within(dearer, -2, 2),
            ),
            Claim(
                "On 100 nodes, every GA accepts more than CSP",
                span(more, "+.1f", " points"),
                above(more, 0),
            ),
            Claim(
                "There, a start from shortest paths costs less than a random one",
                span(seeded, "+.1f", "%"),
                below(seeded, 0),
            ),
            Claim(
                "The way of selecting matters little (taken as within 2%)",
                span(selected, "+.1f", "%"),
                within(selected, -2, 2),
            ),
        ],
    )


EXPERIMENTS = {
    "ikhelef-ga": Experiment(
        "The four GAs against CSP and exhaustive search (figures 5.5 to 5.7)",
        _genetic_trials,
        _genetic,
    ),
}
