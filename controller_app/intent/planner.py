"""Finds a chain a deployment that avoids whatever is out of service."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from controller_app.intent.ledger import Draft, Ledger
from controller_app.intent.sources import stranded
from controller_app.steering.allocation import ExhaustedError, UnsuitableError
from controller_app.steering.deployment import Deployment
from controller_app.steering.health import Faults
from placement.admission import LEAST_EXPLAINING_S, Decision, decide
from placement.model.chain import Chain, Placement
from placement.model.evaluator import appraise, shape_violations
from placement.model.objective import Objective
from placement.model.occupancy import TOLERANCE, Occupancy
from placement.model.refusal import Refusal
from placement.relocation import Bypasses, relocate
from placement.solvers.interface import SolverOptions
from topologies.network import Network
from topologies.reading.errors import InputError, quoted

# Runs a function that computes for long, so that other threads can go on meanwhile.
Offload = Callable[[Callable[[], Any]], Any]
Barred = Collection[tuple[int, str]]  # a function's position, and a node that it may not use

_MOST_NAMED = 5


class AdmissionError(Exception):
    """A valid request that cannot be admitted. For a set, `chain` names the one that was not."""

    def __init__(self, refusal: Refusal, chain: str | None = None) -> None:
        super().__init__(refusal.reason)
        self.refusal, self.chain = refusal, chain


def name_taken(name: str) -> AdmissionError:
    reason = f"a chain named {quoted(name)} exists; use PUT to replace it"
    return AdmissionError(Refusal("name", reason))


class Planner:
    """Its methods are called with `turn` held. They stage nothing, and raise `AdmissionError`."""

    def __init__(
        self, ledger: Ledger, objective: Objective, turn: "threading.Lock | None", offload: Offload
    ) -> None:
        self._ledger, self._objective, self._turn, self._offload = ledger, objective, turn, offload
        self._network = ledger.occupancy.network

    def on(self, draft: Draft) -> "Planner":
        """A planner that needs no turn, and computes on its caller's thread."""
        return Planner(draft, self._objective, None, lambda work: work())

    def admit(
        self, chain: Chain, faults: Callable[[], Faults], solver: str, options: SolverOptions
    ) -> Deployment:
        """Gives up the turn while it solves, so that a failure does not wait for it.

        A chain that cannot avoid a switch that is away is placed on it, to wait for it.
        """
        deadline = time.monotonic() + options.time_limit_s
        attempts = 0

        def solve(occupancy: Occupancy, narrowed: Chain) -> Decision | Refusal | None:
            nonlocal attempts
            attempts += 1
            before, left_s = (self._ledger.version, faults()), deadline - time.monotonic()
            limited = replace(options, time_limit_s=max(left_s, LEAST_EXPLAINING_S))
            work = partial(decide, occupancy, self._objective, narrowed, solver, limited)
            with self.aside() if attempts <= 2 else nullcontext():
                outcome: Decision | Refusal = self._offload(work)
            return outcome if (self._ledger.version, faults()) == before else None

        try:
            return self._plan(chain, faults, (), solve)
        except AdmissionError:
            if not faults().switches:
                raise
        return self._plan(chain, lambda: replace(faults(), switches=frozenset()), (), solve)

    def adopt(self, chain: Chain, placement: Placement, faults: Faults) -> Deployment:
        """For a placement that the caller chose. It is checked as a solver's answer is."""
        for malformed in shape_violations(self._network, chain, placement):
            raise InputError("placement", malformed.message)
        appraisal = appraise(
            self.snapshot(faults, chain.name),
            self._objective,
            avoiding(self._network, chain, faults),
            placement,
        )
        for broken in appraisal.violations:
            refusal = Refusal(broken.constraint, broken.message, broken.excess)
            raise AdmissionError(self._with_faults(refusal, faults))
        try:
            return self.deployment(
                chain, Decision(placement, appraisal.added_objective, None, False)
            )
        except UnsuitableError as error:
            raise AdmissionError(Refusal("sharing", str(error))) from None

    def move(
        self, name: str, faults: Faults, barred: Barred = (), bypasses: Bypasses | None = None
    ) -> Deployment:
        """Keeps as many of the chain's functions where they are as it can."""
        old = self._ledger.deployments[name]

        def solve(occupancy: Occupancy, narrowed: Chain) -> Decision | Refusal:
            work = partial(relocate, occupancy, self._objective, narrowed, old.placement, bypasses)
            outcome: Decision | Refusal = self._offload(work)
            return outcome

        new = self._plan(old.chain, lambda: faults, barred, solve)
        # It may begin and end on a switch that is away. A source that is cut off stays so.
        fault = faults.of(self._network, new)
        if fault and (fault.cause != "source" or new.placement == old.placement):
            raise AdmissionError(Refusal("path", fault.reason))
        return new

    def deployment(self, chain: Chain, decision: Decision) -> Deployment:
        """For a placement that fits. It raises `UnsuitableError` too."""
        allocator, old = self._ledger.allocator, self._ledger.deployments.get(chain.name)
        try:
            new = allocator.deployment(chain, decision, old)
        except ExhaustedError as error:
            raise AdmissionError(Refusal("pool", str(error))) from None
        if not new.takes_same_packets(old) and (conflict := allocator.claims.conflict(new)):
            raise AdmissionError(Refusal("match", conflict))
        if self._network.shared_instances:
            self._check_pools(new)
        return new

    def snapshot(self, faults: Faults, without: str | None = None) -> Occupancy:
        occupancy = self._ledger.occupancy.copy()
        if without in occupancy.footprints:
            occupancy.remove(without or "")
        occupancy.closed_links = frozenset(faults.links).union(
            index
            for index, link in enumerate(self._network.links if faults.switches else ())
            if link.a in faults.switches or link.b in faults.switches
        )
        return occupancy

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Without the turn."""
        if self._turn is None:
            yield
            return
        self._turn.release()
        try:
            yield
        finally:
            self._turn.acquire()

    def _plan(
        self,
        chain: Chain,
        current: Callable[[], Faults],
        barred: Barred,
        solve: Callable[[Occupancy, Chain], Decision | Refusal | None],
    ) -> Deployment:
        """`solve` gives None if its answer came too late to hold."""
        barred, unsuitable = set(barred), None
        while True:
            faults = current()
            occupancy = self.snapshot(faults, chain.name)
            waiting = stranded(self._network, chain, occupancy.closed_links)
            occupancy.closed_links -= waiting.links
            beyond = product(range(len(chain.functions)), waiting.nodes)
            narrowed = avoiding(self._network, chain, faults, barred.union(beyond))
            outcome = _homeless(chain, narrowed) or solve(occupancy, narrowed)
            if isinstance(outcome, Refusal):
                raise AdmissionError(unsuitable or self._with_faults(outcome, faults))
            if outcome is not None:
                try:
                    return self.deployment(chain, outcome)
                except UnsuitableError as error:
                    barred.add((error.index, outcome.placement.nodes[error.index]))
                    unsuitable = Refusal("sharing", str(error))

    def _with_faults(self, refusal: Refusal, faults: Faults) -> Refusal:
        listed = list(faults.listed(self._network))
        if not listed:
            return refusal
        more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
        named = ", ".join(listed[:_MOST_NAMED])
        return replace(refusal, reason=f"{refusal.reason} (out of service: {named}{more})")

    def _check_pools(self, new: Deployment) -> None:
        """The instances that would really run must fit too, where the model counts fewer."""
        network, occupancy = self._network, self.snapshot(Faults(), new.chain.name)
        occupancy.add(new.chain, new.placement)
        for index, name in enumerate(new.placement.nodes):
            node, server = network.node_index[name], network.node(name).server
            extra = self._ledger.allocator.pooled(new, name)
            extra.subtract({p.shared.type: p.instances for p in occupancy.pools.get(node, ())})
            loads = occupancy.load, occupancy.memory_gb, occupancy.storage_gb
            for key, load in zip(("cpu", "memory_gb", "storage_gb"), loads, strict=True):
                more = sum(
                    n * getattr(network.shared_types[kind], key) for kind, n in extra.items()
                )
                limit = getattr(server, key)
                if limit is not None and load[node] + more > limit + TOLERANCE:
                    reason = f"server {name} lacks the {key} for the shared instances that it needs"
                    raise UnsuitableError(index, reason)


def avoiding(network: Network, chain: Chain, faults: Faults, barred: Barred = ()) -> Chain:
    """The chain, with `allowed_nodes` that leave out the servers that it may not use."""
    closed = {*faults.servers, *faults.switches, *faults.drained}
    if not closed and not barred:
        return chain
    return chain.allowing(
        [
            [
                node.name
                for node in (
                    network.nodes
                    if function.allowed_nodes is None
                    else map(network.node, function.allowed_nodes)
                )
                if node.server and node.server.runs(function.type)
                if node.name not in closed and (index, node.name) not in barred
            ]
            for index, function in enumerate(chain.functions)
        ]
    )


def _homeless(chain: Chain, narrowed: Chain) -> Refusal | None:
    for function in narrowed.functions if narrowed is not chain else ():
        if not function.allowed_nodes:
            return Refusal("server", f"nothing in service can run {function.name}")
    return None
