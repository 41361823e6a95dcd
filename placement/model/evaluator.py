"""Scores and checks any placement, term by term. Every solver's answer passes through here."""

from __future__ import annotations  # or nested functions would build theirs on each call

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np

from placement.model.chain import Chain, Placement
from placement.model.footprint import Footprint, Walk, charge, link_queue_count, queue_name
from placement.model.host_links import terminals
from placement.model.objective import Objective
from placement.model.occupancy import TOLERANCE, Occupancy, Pool, wait_ms
from placement.model.scenario import Scenario
from topologies.network import Network
from topologies.reading.errors import require_known

COST_TERMS = ("cpu", "memory", "storage", "license", "site", "energy", "bandwidth")
LATENCY_TERMS = ("propagation", "link_queue", "virtualization", "server_queue", "switching")
_NO_COST, _NO_LATENCY = dict.fromkeys(COST_TERMS, 0.0), dict.fromkeys(LATENCY_TERMS, 0.0)

Constraint = Literal[
    "path",
    "server",
    "types",
    "allowed_nodes",
    "together",
    "apart",
    "cpu",
    "memory",
    "storage",
    "appliance",
    "bandwidth",
    "latency",
]


@dataclass(frozen=True)
class Violation:
    """A broken constraint. `excess` is in the constraint's own unit, where it has one."""

    constraint: Constraint
    subject: str
    message: str
    excess: float | None = None


class _Latencies:
    latency_terms_ms: dict[str, float]
    idle_latency_terms_ms: dict[str, float]

    @property
    def latency_ms(self) -> float:
        return sum(self.latency_terms_ms.values())

    @property
    def idle_latency_ms(self) -> float:
        return sum(self.idle_latency_terms_ms.values())


@dataclass(frozen=True)
class SourceScore(_Latencies):
    """The latency from one source of a chain to its destination."""

    source: str
    latency_terms_ms: dict[str, float]
    idle_latency_terms_ms: dict[str, float]


@dataclass(frozen=True)
class ChainScore(_Latencies):
    """A chain's own terms. Sites, energy and shared instances appear only in the total.

    Its latency is the mean over its `sources`.
    """

    cost_terms: dict[str, float]
    latency_terms_ms: dict[str, float]
    idle_latency_terms_ms: dict[str, float]
    sources: tuple[SourceScore, ...]

    @property
    def worst_latency_ms(self) -> float:
        return max(source.latency_ms for source in self.sources)


@dataclass(frozen=True)
class Evaluation:
    """The score of some chains' placements together, and the constraints that they break.

    Money is in the unit of the scenario's prices.

    Attributes:
        objective: What the solvers minimise: a weighted sum with no unit.
        cost_terms: Money, by term: cpu, memory, storage, license, site, energy and bandwidth.
        latency_terms_ms: Milliseconds summed over the chains, by term: propagation, link_queue,
            virtualization, server_queue and switching. The wait at a full queue is infinite.
        chains: Each chain's own `cost_terms`, `latency_terms_ms` and `latency_ms`, by its name.
            They are means over its `sources`, which each have a `source` and a `latency_ms`. The
            highest of those is its `worst_latency_ms`.
        violations: Each has a `constraint`, a `subject`, a `message`, and perhaps an `excess` in
            the constraint's unit. The placements are feasible if there are none.
        servers_used: How many servers and appliances host a function.
        mean_link_utilisation: Load as a share of bandwidth, where 1 is full. The mean is over all
            links, and over both directions of a full-duplex one.
        pools: The shared instances, by node. Each pool has its type in `shared`, its `load_mbps`
            and its number of `instances`.
    """

    objective: float
    cost_terms: dict[str, float]
    latency_terms_ms: dict[str, float]
    chains: dict[str, ChainScore]
    violations: tuple[Violation, ...]
    servers_used: int
    mean_link_utilisation: float
    pools: dict[str, list[Pool]]

    @property
    def cost(self) -> float:
        """The sum of `cost_terms`."""
        return sum(self.cost_terms.values())

    @property
    def latency_ms(self) -> float:
        """The sum of `latency_terms_ms`, and so of all the chains' latencies."""
        return sum(self.latency_terms_ms.values())

    def __repr__(self) -> str:
        return (
            f"<Evaluation: objective {self.objective:.4g}, cost {self.cost:.6g}, "
            f"latency {self.latency_ms:.4g} ms, violations {len(self.violations)}>"
        )


@dataclass(frozen=True)
class Appraisal:
    """What one more chain would break, and add. That counts the delay it causes other chains."""

    violations: tuple[Violation, ...]
    added_objective: float
    added_cost: float


def evaluate(scenario: Scenario, placements: Mapping[str, Placement]) -> Evaluation:
    """Score the chains named in `placements` together, and list every constraint they break.

    Args:
        scenario: The network, the chains and the objective.
        placements: A `Placement` for each chain to score, by the chain's name, such as a result's
            `placements`. The scenario's other chains put no load on the network.

    Returns:
        An `Evaluation`, even if constraints are broken. A placement that is malformed, as when a
        segment follows no link, is listed in its `violations` and left out of the score.

    Raises:
        InputError: A name in `placements` is not that of a chain in the scenario.
    """
    chains = {chain.name: chain for chain in scenario.chains}
    occupancy = Occupancy(scenario.network)
    violations: list[Violation] = []
    for name, placement in placements.items():
        require_known("chain", name, chains, "placements")
        malformed = list(shape_violations(scenario.network, chains[name], placement))
        violations += malformed or _rule_violations(scenario.network, chains[name], placement)
        if not malformed:
            occupancy.add(chains[name], placement)

    used = occupancy.functions.nonzero()[0].tolist()
    cost, latency_ms = _server_costs(occupancy, used), _NO_LATENCY.copy()
    loaded: set[int] = set()
    scores, utilisation = {}, 0.0
    for name, taken in occupancy.footprints.items():
        score = scores[name] = score_chain(occupancy, name)
        for term, amount in score.cost_terms.items():
            cost[term] += amount
        for term, amount in score.latency_terms_ms.items():
            latency_ms[term] += amount
        loaded.update(taken.load)
        utilisation += taken.utilisation
    violations += _load_violations(occupancy, scenario.objective, sorted(loaded))
    totals = sum(cost.values()), sum(latency_ms.values())
    return Evaluation(
        objective=scenario.objective.value(
            *totals, len(used), utilisation, latency_ms["propagation"]
        ),
        cost_terms=cost,
        latency_terms_ms=latency_ms,
        chains=scores,
        violations=tuple(violations),
        servers_used=len(used),
        mean_link_utilisation=utilisation / max(link_queue_count(scenario.network), 1),
        pools={
            scenario.network.nodes[node].name: pools
            for node, pools in sorted(occupancy.pools.items())
            if pools
        },
    )


def appraise(
    occupancy: Occupancy,
    objective: Objective,
    chain: Chain,
    placement: Placement,
    *,
    admit: bool = False,
) -> Appraisal:
    """Check and price `chain` beside the chains in `occupancy`, which must break nothing.

    With `admit` it stays in `occupancy` if it breaks nothing either.
    """
    malformed = tuple(shape_violations(occupancy.network, chain, placement))
    if malformed:
        return Appraisal(malformed, math.inf, math.inf)
    taken = occupancy.footprint(chain, placement)

    def shared_part() -> tuple[float, float]:
        used = [node for node in taken.functions if occupancy.functions[node]]
        cost = sum(_server_costs(occupancy, used).values())
        queues = taken.load if objective.counts_latency else ()
        waits_ms = sum(occupancy.wait_ms(q, occupancy.numerator.item(q)) for q in queues)
        return objective.value(cost, waits_ms, len(used)), cost

    objective_before, cost_before = shared_part()
    occupancy.add(chain, placement)
    objective_after, cost_after = shared_part()
    violations = (
        *_rule_violations(occupancy.network, chain, placement),
        *_closure_violations(occupancy, chain, placement),
        *_load_violations(occupancy, objective, taken.load),
    )
    if violations or not admit:
        occupancy.remove(chain.name)
    cost, fixed_ms = sum(taken.cost.values()), taken.fixed_ms
    own = objective.value(
        cost, sum(fixed_ms.values()), 0, taken.utilisation, fixed_ms["propagation"]
    )
    return Appraisal(
        violations, objective_after - objective_before + own, cost_after - cost_before + cost
    )


def score_chain(occupancy: Occupancy, name: str) -> ChainScore:
    taken = occupancy.footprints[name]
    servers = len(occupancy.network.nodes)

    def latency_terms(way: Footprint | Walk) -> tuple[dict[str, float], dict[str, float]]:
        """Under the load, and idle."""
        loaded = _NO_LATENCY | way.fixed_ms
        idle = loaded.copy()
        for queue, numerator in way.numerator.items():
            term = "server_queue" if queue < servers else "link_queue"
            capacity = occupancy.capacity.item(queue)
            loaded[term] += wait_ms(numerator, capacity - occupancy.load.item(queue))
            idle[term] += wait_ms(numerator, capacity)
        return loaded, idle

    means, alone = latency_terms(taken), len(taken.walks) == 1
    sources = [
        SourceScore(walk.source, *(means if alone else latency_terms(walk))) for walk in taken.walks
    ]
    return ChainScore(taken.cost, *means, tuple(sources))


def shape_violations(network: Network, chain: Chain, placement: Placement) -> Iterator[Violation]:
    """Faults that leave a placement without a score: it does not describe a walk."""
    count, index, links = len(chain.functions), network.node_index, network.link_index
    if len(placement.nodes) != count or len(placement.segments) != count + 1:
        yield _fault("path", chain, f"needs {count} nodes and {count + 1} segments")
        return
    for function, name in zip(chain.functions, placement.nodes, strict=True):
        if name not in index or network.nodes[index[name]].server is None:
            yield _fault("server", chain, f"{function.name} is on {name}, which has no server")
    sources, destination = terminals(network, chain)
    if len(placement.branches) != len(sources) - 1:
        counts = f"{len(sources) - 1}, not {len(placement.branches)}"
        yield _fault("path", chain, f"needs one branch for each source after the first: {counts}")
        return
    stops = (sources[0].node, *placement.nodes, destination.node)
    for number, path in enumerate(placement.paths):
        start, end = (
            stops[number : number + 2]
            if number <= count
            else (sources[number - count].node, stops[1])
        )
        if not path or path[0] != start or path[-1] != end:
            yield _astray(chain, number, f"must go {start} to {end}")
        if len(path) > 1:
            if len(set(path)) < len(path):
                yield _astray(chain, number, "has a loop")
            for pair in pairwise(path):
                if pair not in links:
                    yield _astray(chain, number, f"needs a link from {pair[0]} to {pair[1]}")


def _fault(constraint: Constraint, chain: Chain, message: str) -> Violation:
    return Violation(constraint, chain.name, f"{chain.name}: {message}")


def _astray(chain: Chain, number: int, message: str) -> Violation:
    branch = number - len(chain.functions) - 1
    path = f"segment {number}" if branch < 0 else f"branch {branch}"
    return _fault("path", chain, f"{path} {message}")


def _rule_violations(network: Network, chain: Chain, placement: Placement) -> Iterator[Violation]:
    nodes = placement.nodes
    for function, name in zip(chain.functions, nodes, strict=True):
        server = network.node(name).server
        if server is not None and not server.runs(function.type):
            yield _fault("types", chain, f"server {name} does not run the type {function.type}")
        if function.allowed_nodes is not None and name not in function.allowed_nodes:
            yield _fault("allowed_nodes", chain, f"{function.name} is not allowed on {name}")
    if not (chain.together or chain.apart):
        return
    names = [function.name for function in chain.functions]
    for a, b in chain.pairs(chain.together):
        if nodes[a] != nodes[b]:
            yield _fault("together", chain, f"{names[a]} and {names[b]} must share a server")
    for a, b in chain.pairs(chain.apart):
        if nodes[a] == nodes[b]:
            yield _fault("apart", chain, f"{names[a]} and {names[b]} must not share a server")


def _closure_violations(
    occupancy: Occupancy, chain: Chain, placement: Placement
) -> Iterator[Violation]:
    for path in placement.paths if occupancy.closed_links else ():
        for a, b in pairwise(path):
            if occupancy.network.link_index[a, b] in occupancy.closed_links:
                yield _fault("path", chain, f"the link {a} - {b} is down")


def _load_violations(
    occupancy: Occupancy, objective: Objective, queues: Iterable[int]
) -> Iterator[Violation]:
    """Those at `queues`, and every broken latency bound."""
    network, servers = occupancy.network, len(occupancy.network.nodes)
    for queue in queues:
        capacity, load = occupancy.capacity.item(queue), occupancy.load.item(queue)
        server = network.nodes[queue].server if queue < servers else None
        if load > 0 and capacity - load <= TOLERANCE:
            constraint: Constraint = "cpu" if server else "bandwidth"
            unit, subject = "cores" if server else "Mbit/s", queue_name(network, queue)
            if capacity - load < -TOLERANCE:
                yield _overload(constraint, subject, load, capacity, unit)
            elif objective.counts_latency and occupancy.numerator[queue] > 0:
                message = f"{subject} needs all its {capacity:g} {unit}, so its delay is infinite"
                yield Violation(constraint, subject, message, 0.0)
        if server is None:
            continue
        stores: tuple[tuple[Constraint, float, float | None], ...] = (
            ("memory", occupancy.memory_gb.item(queue), server.memory_gb),
            ("storage", occupancy.storage_gb.item(queue), server.storage_gb),
        )
        for constraint, used, limit in stores:
            if limit is not None and used > limit + TOLERANCE:
                subject = queue_name(network, queue)
                yield _overload(constraint, subject, used, limit, f"GB of {constraint}")
        if (most := server.max_functions) and (count := occupancy.functions.item(queue)) > most:
            subject = queue_name(network, queue)
            message = f"{subject} is not shared, and {count} functions need it"
            yield Violation("appliance", subject, message, float(count - most))

    if not occupancy.bounded:
        return
    slack_ms = occupancy.slack_ms()
    late = np.flatnonzero(slack_ms < -TOLERANCE).tolist()
    for name, slots in groupby(late, occupancy.bounded.__getitem__):
        taken, slot = occupancy.footprints[name], min(slots, key=slack_ms.item)
        bound, excess, origin = taken.chain.max_latency_ms, -slack_ms.item(slot), ""
        assert bound is not None
        if len(taken.walks) > 1:
            origin = f" from {taken.walks[slot - occupancy.bounded.index(name)].source}"
        message = f"chain {name} passes a full queue, so it breaks its bound of {bound:g} ms"
        if math.isfinite(excess):
            message = (
                f"chain {name} takes {bound + excess:.6g} ms{origin}, "
                f"{excess:.4g} over its bound of {bound:g} ms"
            )
        yield Violation("latency", name, message, excess)


def _overload(
    constraint: Constraint, subject: str, used: float, limit: float, unit: str
) -> Violation:
    message = f"{subject} needs {used:g} {unit}, {used - limit:.4g} more than its {limit:g}"
    return Violation(constraint, subject, message, used - limit)


def _server_costs(occupancy: Occupancy, used: Iterable[int]) -> dict[str, float]:
    """The terms that chains share, on some of the servers in use."""
    cost = _NO_COST.copy()
    for node in used:
        server = occupancy.network.nodes[node].server
        assert server is not None
        share = occupancy.load.item(node) / server.cpu
        watts = server.idle_watts + (server.peak_watts - server.idle_watts) * share
        cost["site"] += server.site_price
        cost["energy"] += occupancy.network.watt_price * watts
        for pool in occupancy.pools.get(node, ()):
            charge(cost, server, pool.shared, pool.instances)
    return cost
