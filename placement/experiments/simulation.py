"""Requests arrive, are admitted or refused as the controller would, and leave again."""

import heapq
import math
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import count
from typing import Any

from placement.admission import admit
from placement.budget import DEFAULT_REQUESTS, DEFAULT_TIME_LIMIT_S
from placement.experiments.estimates import BATCHES, BatchMeans, Estimate
from placement.model.chain import Chain, Placement
from placement.model.occupancy import Occupancy
from placement.model.scenario import Scenario
from placement.model.workload import Workload
from placement.solvers import SOLVERS
from placement.solvers.interface import SolverOptions, Task
from placement.warm_up import warm_up
from topologies.brief import brief
from topologies.reading.errors import InputError
from topologies.reading.schema import validate

# The number of chains in the network forgets its empty start within a few lifetimes.
_WARM_UP_LIFETIMES = 5
_MOST_REQUESTS = 10**10


@dataclass(frozen=True)
class Simulation:
    """What `simulate` found, over the requests after the warm-up.

    `requests`, `accepted`, `timed_out` and `warm_up` are counts, and `solver`, `seed`, `rate` and
    `mean_lifetime` are as used. The rest each have a `mean`, and a 95% interval `low` to `high`.

    Attributes:
        acceptance_ratio: Accepted requests, as a share of all.
        cost: What an accepted request added, in the unit of the scenario's prices.
        objective: What it added to the objective.
        path_length: The links that it crosses.
        time_ms: Solving and checking one request.
        active_chains: The chains that an arrival found in the network.
    """

    solver: str
    seed: int
    rate: float
    mean_lifetime: float
    warm_up: int
    requests: int
    accepted: int
    timed_out: int
    acceptance_ratio: Estimate
    cost: Estimate
    objective: Estimate
    path_length: Estimate
    time_ms: Estimate
    active_chains: Estimate

    __repr__ = brief("solver", "requests", "accepted", "timed_out")

    def document(self) -> dict[str, Any]:
        """What `sfclab simulate --json` prints."""
        return asdict(self)


def simulate(
    scenario: Scenario,
    solver: str = "auto",
    *,
    requests: int = DEFAULT_REQUESTS,
    warm_up_requests: int | None = None,
    rate: float | None = None,
    lifetime: float | Sequence[float] | None = None,
    seed: int = 0,
    time_limit_s: float = DEFAULT_TIME_LIMIT_S,
    iterations: int | None = None,
    options: Mapping[str, Any] | None = None,
    on_request: Callable[[], None] = lambda: None,
) -> Simulation:
    """Offer random requests to an empty network, which admits or refuses each in turn.

    Args:
        scenario: From `load_scenario`. Its `workload` says what a request asks for.
        requests: How many count.
        warm_up_requests: How many come before those. By default, those of five mean lifetimes.
        rate: Arrivals in one unit of time, in place of the workload's.
        lifetime: In that unit, in place of the workload's: a mean, or a range `(low, high)`.
        solver: A name from `sfclab solvers`.
        seed: Also decides the requests, which are then the same for every solver.
        time_limit_s: Seconds, for each request.
        iterations: Ends a heuristic after so many rounds, which with `seed` makes it repeatable.
        options: The solver's own, by name.
        on_request: Called after each request.

    >>> scenario = sfclab.load_scenario(sfclab.generate("khoshkholghi", chains=1, functions=4))
    >>> sfclab.simulate(scenario, "exact", requests=20, rate=0.001).acceptance_ratio.mean
    1.0
    """
    workload = _workload(scenario, rate, lifetime)
    if warm_up_requests is None:
        arrivals = _WARM_UP_LIFETIMES * workload.rate * workload.mean_lifetime
        warm_up_requests = math.ceil(min(arrivals, max(10 * requests, 10_000)))
    for place, number, least in (("requests", requests, 1), ("warm-up", warm_up_requests, 0)):
        if not least <= number <= _MOST_REQUESTS:
            raise InputError(place, f"should be from {least} to 10^10, not {number}")
    SolverOptions(time_limit_s, seed, iterations)
    settings = SOLVERS.settings(solver, options or {})
    warm_up(solver, scenario)

    occupancy, rng = Occupancy(scenario.network), random.Random(seed)
    chains = _requests(scenario, workload, rng)
    accepted, cost, value, length, spent_ms, active = (BatchMeans() for _ in range(6))
    departures: list[tuple[float, str]] = []
    now, admitted, timed_out = 0.0, 0, 0
    for number in range(-warm_up_requests, requests):
        now += rng.expovariate(workload.rate)
        chain, leaves = next(chains), now + workload.draw_lifetime(rng)
        while departures and departures[0][0] <= now:
            occupancy.remove(heapq.heappop(departures)[1])

        present, started = len(departures), time.monotonic()
        deadline, draws = started + time_limit_s, seed + number * 2**32
        task = Task(
            occupancy,
            scenario.objective,
            (chain,),
            settings=settings,
            deadline=deadline,
            seed=draws,
            iterations=iterations,
        )
        answer, appraisal = admit(solver, task)
        ended = time.monotonic()
        if appraisal is not None:
            heapq.heappush(departures, (leaves, chain.name))
        if number < 0:
            continue

        batch = number * BATCHES // requests
        accepted.add(batch, appraisal is not None)
        spent_ms.add(batch, (ended - started) * 1000)
        active.add(batch, present)
        timed_out += ended >= deadline
        if appraisal is not None:
            admitted += 1
            cost.add(batch, appraisal.added_cost)
            value.add(batch, appraisal.added_objective)
            length.add(batch, _hops(answer.placements[chain.name]))
        on_request()
    return Simulation(
        *(solver, seed, workload.rate, workload.mean_lifetime),
        *(warm_up_requests, requests, admitted, timed_out),
        *(accepted.proportion(), cost.estimate(), value.estimate(), length.estimate()),
        *(spent_ms.estimate(), active.estimate()),
    )


def _hops(placement: Placement) -> float:
    """The mean over the sources."""
    entries, later = placement.entries, placement.segments[1:]
    return sum(len(path) - 1 for path in entries) / len(entries) + sum(len(p) - 1 for p in later)


def _workload(
    scenario: Scenario, rate: float | None, lifetime: float | Sequence[float] | None
) -> Workload:
    given = {"rate": rate, "lifetime": lifetime}
    document = (scenario.workload or Workload()).document()
    workload = validate(Workload, document | {k: v for k, v in given.items() if v is not None})
    if workload.requests is None and not scenario.chains:
        cause = "there is nothing to draw requests from; give workload.requests, or some chains"
        raise InputError("workload", cause)
    return workload


def _requests(scenario: Scenario, workload: Workload, rng: random.Random) -> Iterator[Chain]:
    if workload.requests is not None:
        return workload.requests.chains(scenario.network, rng)
    return (rng.choice(scenario.chains).model_copy(update={"name": f"c{n}"}) for n in count())
