"""Says which constraint keeps a chain out, and by how much.

Constraints are relaxed one after another until the chain fits. The last one relaxed binds. It is
then tightened again as far as it will go, and the evaluator describes what is still broken.
"""

import math
import time
from dataclasses import replace

import numpy as np

from placement.model.chain import Chain, Placement
from placement.model.evaluator import Constraint, Violation, appraise, score_chain
from placement.model.objective import Objective
from placement.model.occupancy import TOLERANCE, Occupancy
from placement.model.refusal import Refusal
from placement.solvers.exact.problem import UNLIMITED, Easing, build_problem
from placement.solvers.exact.search import Search, any_placement
from placement.solvers.fan_in.entries import Entries
from placement.solvers.fan_in.parts import trunk_of
from placement.solvers.fan_in.search import FanIn, trunk_floors
from placement.solvers.interface import Task
from placement.solvers.kernels.terms import STORES, Weights

_MOST_TIGHTENINGS = 24
_CAPACITIES: tuple[Constraint, ...] = ("latency", "bandwidth", "cpu", *STORES, "appliance")


def diagnose(
    occupancy: Occupancy, objective: Objective, chain: Chain, seconds: float, ruled_out: bool
) -> Refusal | bool:
    """Why `chain` cannot fit; or else whether it was seen to fit."""
    deadline = time.monotonic() + seconds
    # The search for one source does not see shared instances, and that for several does.
    blind = isinstance(chain.source, str) and chain.shared_types(occupancy.network)
    if blind or not ruled_out:
        trial = _any_placement(occupancy, objective, chain, Easing())
        trial.run(deadline - seconds / 2, until_found=True)
        placement = trial.placement()
        if placement is not None:
            # Only the shared instances can be at fault.
            broken = appraise(occupancy, objective, chain, placement).violations
            if not broken:
                return True
            if not ruled_out:
                # Imported late, since few refusals need its kernel.
                from placement.solvers.papers.exhaustive import try_everything

                task = Task(occupancy, objective, (chain,), settings=None, deadline=deadline)
                answer = try_everything(task, until_found=True)
                if answer.placements or not answer.optimal:
                    return bool(answer.placements)
            reason = f"no room was found for its shared instances; for one, {broken[0].message}"
            return Refusal(broken[0].constraint, f"{broken[0].constraint}: {reason}")
        if not trial.finished:
            return False
    return _explain(occupancy, objective, chain, max(deadline - time.monotonic(), seconds / 2))


def _any_placement(
    occupancy: Occupancy, objective: Objective, chain: Chain, easing: Easing
) -> Search | FanIn:
    if isinstance(chain.source, str):
        return any_placement(occupancy, chain, Weights.of(objective), easing)
    return FanIn(Task(occupancy, objective, (chain,), settings=None, deadline=math.inf), easing)


def _explain(occupancy: Occupancy, objective: Objective, chain: Chain, seconds: float) -> Refusal:
    several = isinstance(chain.source, tuple)
    refusal = _without_a_host(occupancy, trunk_of(chain, None) if several else chain)
    if refusal is not None:
        return refusal
    diagnosis = _Diagnosis(occupancy, objective, chain, seconds)
    easing = Easing(own_bound=True)
    if chain.max_latency_ms is not None and (placement := diagnosis.fit(easing)):
        return (
            diagnosis.slowest_source(easing, placement) if several else diagnosis.too_slow(easing)
        )
    for constraint in _CAPACITIES:
        easing = _with_extra(easing, constraint, UNLIMITED)
        placement = diagnosis.fit(easing)
        if placement is not None:
            return diagnosis.least_excess(easing, constraint, placement)
    placement = diagnosis.fit(replace(easing, affinity=True))
    if placement is not None:
        return diagnosis.broken_affinity(placement)
    if diagnosis.in_doubt:
        return Refusal(
            "time_limit", "it does not fit, and the time ran out before the cause was found"
        )
    return Refusal(
        "path",
        f"no route leads from {_cut_off(occupancy, chain)} to {chain.destination}"
        + (" past servers that may host its functions" if chain.functions else ""),
    )


def _cut_off(occupancy: Occupancy, chain: Chain) -> str:
    """The chain's source; of several, one that no open links join to the destination."""
    if isinstance(chain.source, str):
        return chain.source
    import networkx as nx

    network = occupancy.network
    closed = [(network.links[index].a, network.links[index].b) for index in occupancy.closed_links]
    graph = nx.restricted_view(network.graph, [], closed)
    reached = nx.node_connected_component(graph, chain.destination)
    return next((source for source in chain.source if source not in reached), "its sources")


def _with_extra(easing: Easing, constraint: Constraint, amount: float) -> Easing:
    return replace(easing, extra={**easing.extra, constraint: amount})


def _without_a_host(occupancy: Occupancy, chain: Chain) -> Refusal | None:
    """The plain case: one function, or one `together` group, fits on no server even alone."""
    servers = [node.server for node in occupancy.network.nodes]
    problem = build_problem(occupancy, chain, Weights(counts_latency=False), Easing())
    allowed = problem.allowed
    for function, row in zip(chain.functions, allowed, strict=True):
        if not any(servers):
            return Refusal(
                "server",
                "the network has no server; give a node one, or set network.defaults.server",
            )
        if not any(server and server.runs(function.type) for server in servers):
            return Refusal("types", f"no server runs the type {function.type} ({function.name})")
        if not row.any():
            return Refusal(
                "allowed_nodes",
                f"none of {function.name}'s allowed_nodes has a server that runs {function.type}",
            )
        if problem.servers["free_functions"][row].max() < 1:
            reason = f"appliance: each one that {function.name} may use is taken, and not shared"
            return Refusal("appliance", reason)

    leaders = problem.functions["leader"]
    spare = [("cpu", "cores", problem.queues["spare"][: len(servers)])]
    spare += [(store, unit, problem.servers[f"free_{store}"]) for store, unit in STORES.items()]
    for leader in np.unique(leaders):
        members = problem.functions[leaders == leader]
        names = " and ".join(chain.functions[i].name for i in np.flatnonzero(leaders == leader))
        hosts = allowed[leaders == leader].all(axis=0)
        if not hosts.any():
            return Refusal("together", f"{names} must be together, and no server may host them all")
        for constraint, unit, free in spare:
            needed, most = members[constraint].sum(), free[hosts].max()
            if needed > most + TOLERANCE:
                subject = f"{names} needs" if len(members) == 1 else f"{names} together need"
                return Refusal(
                    constraint,
                    f"{constraint}: {subject} {needed:g} {unit}; the most free on a server that "
                    f"may host it is {most:g}, which is {needed - most:.4g} short",
                    float(needed - most),
                )
    return None


def _too_slow(bound: float, subject: str, ms: float) -> Refusal:
    reason = f"needs {bound:g} ms; {subject} {ms:.6g} ms, which is {ms - bound:.4g} over"
    return Refusal("latency", f"latency: {reason}", ms - bound)


class _Diagnosis:
    def __init__(
        self, occupancy: Occupancy, objective: Objective, chain: Chain, seconds: float
    ) -> None:
        self._occupancy, self._chain, self._stated = occupancy, chain, objective
        # With `alpha` 1 a full queue would show only as a broken bound. Have it named instead.
        self._objective = Objective(0, 1, 1)
        self._deadline = time.monotonic() + seconds
        self._weights = Weights(objective.counts_latency, latency=1)
        self.in_doubt = False

    def _share_of_time(self) -> float:
        return (2 * time.monotonic() + self._deadline) / 3

    def fit(self, easing: Easing) -> Placement | None:
        search = _any_placement(self._occupancy, self._stated, self._chain, easing)
        search.run(self._share_of_time(), until_found=True)
        self.in_doubt |= not (search.found or search.finished)
        return search.placement()

    def too_slow(self, easing: Easing) -> Refusal:
        bound = self._chain.max_latency_ms
        assert bound is not None
        search = Search(self._occupancy, self._chain, self._weights, easing)
        search.run(self._deadline)
        placement = search.placement()
        least, takes = max(search.lower_bound, bound), "takes at least"
        if placement is not None and search.finished:
            with self._occupancy.trying(self._chain, placement):
                least, takes = score_chain(self._occupancy, self._chain.name).latency_ms, "takes"
        return _too_slow(bound, f"the quickest placement {takes}", least)

    def slowest_source(self, easing: Easing, placement: Placement) -> Refusal:
        """`placement` breaks only the chain's own bound."""
        occupancy, chain, bound = self._occupancy, self._chain, self._chain.max_latency_ms
        assert bound is not None
        entering_ms = Entries(occupancy, chain, self._weights, easing).least()[1]
        floors = entering_ms + trunk_floors(occupancy, chain, self._weights, easing)
        least = math.inf
        for root in np.argsort(floors).tolist():
            if floors[root] >= least or time.monotonic() > self._deadline:
                least = min(least, floors.item(root))
                break
            trunk = trunk_of(chain, occupancy.network.nodes[root].name, 0)
            search = Search(occupancy, trunk, self._weights, easing)
            search.run(self._deadline)
            least = min(least, entering_ms.item(root) + search.lower_bound)
        if least > bound:
            return _too_slow(bound, "its slowest source takes at least", least)
        # It is the sources' load on each other that makes one late.
        if full := self._worst("bandwidth", placement) or self._worst("cpu", placement):
            return Refusal(full.constraint, f"{full.constraint}: {full.message}", full.excess)
        with occupancy.trying(chain, placement):
            worst_ms = score_chain(occupancy, chain.name).worst_latency_ms
        return _too_slow(
            bound, "in the placement that was found, its slowest source takes", worst_ms
        )

    def least_excess(self, easing: Easing, constraint: Constraint, placement: Placement) -> Refusal:
        worst = self._worst(constraint, placement)
        too_little = 0.0
        for attempt in range(_MOST_TIGHTENINGS):
            excess = min(worst.excess or 0.0, UNLIMITED) if worst else 0.0
            # Try just under the excess, which ends the search if it fails, and bisect in between.
            extra = (too_little + excess) / 2 if attempt % 2 else excess * (1 - 1e-6)
            if extra <= too_little or time.monotonic() > self._deadline:
                break
            better = self.fit(_with_extra(easing, constraint, extra))
            if better is not None:
                worst = self._worst(constraint, better) or worst
            elif attempt % 2:
                too_little = extra
            else:
                break
        if worst is None:  # an earlier, stricter search ran out of time
            return Refusal(constraint, f"{constraint}: too little is left, with the other limits")
        return Refusal(constraint, f"{constraint}: at best, {worst.message}", worst.excess)

    def broken_affinity(self, placement: Placement) -> Refusal:
        broken = self._worst("apart", placement) or self._worst("together", placement)
        constraint = broken.constraint if broken else "apart"
        detail = f" ({broken.message})" if broken else ""
        return Refusal(
            constraint, f"{constraint}: no choice of servers keeps all the affinity rules{detail}"
        )

    def _worst(self, constraint: Constraint, placement: Placement) -> Violation | None:
        """The chain's own bound is relaxed throughout, so it is not a candidate."""
        appraisal = appraise(self._occupancy, self._objective, self._chain, placement)
        violations = [
            violation
            for violation in appraisal.violations
            if violation.constraint == constraint
            and (constraint != "latency" or violation.subject != self._chain.name)
        ]
        return max(violations, key=lambda violation: violation.excess or 0, default=None)
