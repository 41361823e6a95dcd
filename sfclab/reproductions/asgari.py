"""Asgari et al., section 5.2. The paper gives neither its networks nor its weights."""

from itertools import pairwise
from typing import Any

from placement.experiments.estimates import Estimate
from sfclab.reproductions.claims import (
    Claim,
    Sample,
    above,
    below,
    every,
    mean,
    ratio,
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
from sfclab.reproductions.trials import trial

_LEAST_SAVING, _MOST_SAVING = 53, 81
_FUNCTIONS_EACH = 5  # in the runs that count functions; the paper has 3 to 6


def _trials(size: Size, instances: dict[Any, tuple[int, dict[str, Any]]], *solvers: str) -> Trials:
    """`instances` has each case's servers, and its further arguments for `generate`."""
    limits: dict[str, dict[str, Any]] = {
        "auto": size.pick({"iterations": 1, "time_limit_s": 1}, {"time_limit_s": 2}),
        "pso": size.pick({"iterations": 10}, {"time_limit_s": 3600}),
    }
    return {
        (case, solver): [
            trial(
                "place",
                {"family": "asgari", "seed": seed, "topology": f"waxman/{servers}/{seed % 2**32}"}
                | keys,
                solver,
                seed=seed,
                **limits.get(solver, {}),
            )
            for seed in size.seeds()
        ]
        for case, (servers, keys) in instances.items()
        for solver in solvers
    }


def _method(size: Size) -> str:
    return (
        f"Each figure is the mean of {len(size.seeds())} Waxman networks with their demands, where "
        f"the paper has 20 runs or more. The swarm has 20 particles and {size.pick(10, 100)} "
        f"iterations. `auto` is given {size.pick(1, 2)} s."
    )


def _random_trials(size: Size) -> Trials:
    sizes = size.pick({16: (10,), 32: (10,)}, {16: (10, 30, 60), 32: (10, 30, 90, 150)})
    instances = {
        (n, count): (n, {"chains": count}) for n, counts in sizes.items() for count in counts
    }
    return _trials(size, instances, "pso", "random", "auto")


def _against_random(size: Size, outcomes: Outcomes) -> Findings:
    cases, tables = outcomes.cases(), []

    def saving(case: object, solver: str) -> Sample:
        own, random = (
            outcomes.sample(case, s, "mean_link_utilisation") for s in (solver, "random")
        )
        return 100 * (1 - own / random)

    for servers in (16, 32):
        own = [case for case in cases if case[0] == servers]
        rows = [
            Row(c[1], "pso", _LEAST_SAVING, mean(saving(c, "pso")), mean(saving(c, "auto")))
            for c in own
        ]
        tables.append(
            Table(f"Link utilisation below random's on {servers} servers, %", "demands", rows)
        )
        for quantity, figure in (("Servers used", "servers_used"), ("Demands placed", "accepted")):
            rows = [
                Row(
                    case[1],
                    solver,
                    None,
                    *(outcomes.mean(case, s, figure) for s in (solver, "auto")),
                )
                for case in own
                for solver in ("pso", "random")
            ]
            tables.append(Table(f"{quantity} on {servers} servers", "demands", rows))
    savings = [mean(saving(case, "pso")) for case in cases]
    fewer = [
        mean(
            outcomes.sample(c, "random", "servers_used") - outcomes.sample(c, "pso", "servers_used")
        )
        for c in cases
    ]
    larger = [
        mean(saving((32, n), "pso") - saving((16, n), "pso"))
        for s, n in cases
        if s == 16 and (32, n) in cases
    ]
    return Findings(
        f"{_method(size)} The paper's figure is the least of its savings.",
        tables,
        [
            Claim(
                "The swarm uses links 53% to 81% less than random placement",
                span(savings, ".0f", "%"),
                within(savings, _LEAST_SAVING, _MOST_SAVING),
            ),
            Claim(
                "It saves more on the larger network",
                span(larger, "+.0f", " points"),
                above(larger, 0),
            ),
            Claim("It uses fewer servers", span(fewer, ".1f", " fewer"), above(fewer, 0)),
        ],
    )


def _scaling_trials(size: Size) -> Trials:
    """A case is what varies, the servers, and its value."""
    demands = size.pick(6, 30)
    instances: dict[Any, tuple[int, dict[str, Any]]] = {}
    for count in size.pick((1, 9), (1, 3, 5, 7, 9)):
        instances["length", 32, count] = 32, {"chains": demands, "functions": count}
    for servers in (8, 16, 32):
        for total in size.pick((30, 60), (30, 90, 150, 210)):
            keys = {"chains": total // _FUNCTIONS_EACH, "functions": _FUNCTIONS_EACH}
            instances["functions", servers, total] = servers, keys
    for count in size.pick((demands,), (30, 150)):
        for units in (100, 160):
            paths = (f"network.shared_instances[*].{key}" for key in ("cpu", "capacity_mbps"))
            instances[f"{count} demands", 32, units] = (
                32,
                {"chains": count, "set": dict.fromkeys(paths, units)},
            )
    return _trials(size, instances, "pso", "auto")


def _scaling(size: Size, outcomes: Outcomes) -> Findings:
    def table(quantity: str, along: str, figure: str, kinds: list[str]) -> Table:
        rows = [
            Row(
                case[2],
                f"pso, {case[0] if 'demands' in case[0] else f'{case[1]} servers'}",
                None,
                *(outcomes.mean(case, solver, figure) for solver in ("pso", "auto")),
            )
            for case in outcomes.cases()
            if case[0] in kinds
        ]
        return Table(quantity, along, rows)

    def growth(figure: str, first: Any, last: Any) -> Sample:
        return outcomes.sample(last, "pso", figure) / outcomes.sample(first, "pso", figure)

    def times(figure: str, first: Any, last: Any) -> Estimate:
        return ratio(outcomes.sample(last, "pso", figure), outcomes.sample(first, "pso", figure))

    def grows(claim: str, figure: str) -> Claim:
        steps = [times(figure, *pair) for pair in pairwise(lengths)]
        whole = shown(times(figure, lengths[0], lengths[-1]), ".1f", " times")
        return Claim(claim, f"{whole} from 1 to 9; a step is {span(steps, '.2f')}", above(steps, 1))

    cases = outcomes.cases()
    lengths = [case for case in cases if case[0] == "length"]
    totals = [case for case in cases if case[:2] == ("functions", 32)]
    loads = [kind for kind in dict.fromkeys(case[0] for case in cases) if "demands" in kind]
    functions = totals[0], totals[-1]
    servers = ("functions", 8, totals[0][2]), totals[0]
    by_servers, by_functions = (times("cpu_seconds", *ends) for ends in (servers, functions))
    steeper = ratio(growth("cpu_seconds", *functions), growth("cpu_seconds", *servers))
    by_capacity = [times("cpu_seconds", (kind, 32, 100), (kind, 32, 160)) for kind in loads]
    return Findings(
        f"{_method(size)} Eight servers cannot hold all of the larger batches. The paper gives "
        "its results only as plots. Seconds are of CPU time.",
        [
            table("Seconds", "functions in a chain", "cpu_seconds", ["length"]),
            table(
                "Mean propagation, ms", "functions in a chain", "mean_propagation_ms", ["length"]
            ),
            table("Seconds", "functions in all", "cpu_seconds", ["functions"]),
            table("Seconds", "size of an instance", "cpu_seconds", loads),
        ],
        [
            grows("Time grows with the chains' length", "cpu_seconds"),
            grows("So does propagation delay", "mean_propagation_ms"),
            Claim(
                "Time grows with the servers, and more with the functions",
                " and ".join(shown(each, ".1f", " times") for each in (by_servers, by_functions)),
                above([by_servers, steeper], 1),
            ),
            Claim(
                "Larger instances take longer with few demands, and less long with many",
                " and ".join(shown(each, ".2f", " times") for each in by_capacity),
                every([above(by_capacity[:1], 1), below(by_capacity[1:], 1)]),
            ),
        ],
    )


EXPERIMENTS = {
    "asgari-random": Experiment(
        "The swarm against random placement (figure 10)", _random_trials, _against_random
    ),
    "asgari-scaling": Experiment(
        "The swarm's time and delay as the problem grows (figures 4 to 8)",
        _scaling_trials,
        _scaling,
    ),
}
