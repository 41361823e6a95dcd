"""Admission: validates a request, places it, stores it, and has the reconciler carry it out."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from ipaddress import IPv4Address
from typing import Any

from prometheus_client import CollectorRegistry

from controller_app.allocation import Allocator, ExhaustedError
from controller_app.arp import arp_reply
from controller_app.deployment import Deployment
from controller_app.functions.catalogue import Catalogue
from controller_app.metrics import Metrics
from controller_app.reconciler import RETRY_S, Reconciler, Status
from controller_app.store import Store
from controller_app.switch import Switch
from controller_app.view import View, chain_row
from placement.admission import decide
from placement.chain import Chain
from placement.evaluator import evaluate, score_chain
from placement.occupancy import Occupancy
from placement.scenario import Scenario
from placement.solvers.interface import Refusal, SolverOptions
from topologies.errors import InputError, join_place, quoted
from topologies.network import Network
from topologies.wiring import default_wiring

_LOG = logging.getLogger(__name__)
_LEAST_DRAIN_S, _MOST_DRAIN_S = 0.05, 2.0


class RefusedError(Exception):
    """A valid request that cannot be admitted beside the chains that are there."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.reason)
        self.refusal = refusal


def check_deployable(network: Network, catalogue: Catalogue, chain: Chain, place: str = "") -> None:
    """Raise `InputError` for a chain that could be placed on paper, but never steered."""
    chain.check_against(network, place)
    for end, node in (("source", chain.source), ("destination", chain.destination)):
        if not network.hosts_at[node]:
            cause = f"node {quoted(node)} has no host; add one to network.hosts"
            raise InputError(join_place(place, end), cause)
    for index, function in enumerate(chain.functions):
        if function.type in network.shared_types:
            raise InputError(
                join_place(place, "functions", index, "type"),
                f"{quoted(function.type)} is in network.shared_instances, and the controller "
                "cannot steer shared instances; remove it there, or use `sfclab place`",
            )
    for index, config in enumerate(catalogue.configs(chain, place)):
        if catalogue.translates_source(chain.functions[index]) and config.get("address"):
            address = IPv4Address(config["address"])
            for host in network.hosts:
                if host.ip == address:
                    raise InputError(
                        join_place(place, "functions", index, "config", "address"),
                        f"{address} is the address of host {host.name}",
                    )


def check_all_deployable(network: Network, catalogue: Catalogue, chains: Sequence[Chain]) -> None:
    for index, chain in enumerate(chains):
        check_deployable(network, catalogue, chain, f"chains[{index}]")


class Controller:
    """Changes take turns, so two requests can never book the same capacity. Reads use `view`."""

    def __init__(
        self,
        scenario: Scenario,
        store: Store,
        *,
        catalogue: Catalogue | None = None,
        solver: str = "auto",
        options: SolverOptions | None = None,
    ) -> None:
        self.network = network = scenario.network
        self.wiring = default_wiring(network)
        self.metrics = Metrics(CollectorRegistry())
        self._objective, self._store = scenario.objective, store
        self._catalogue = catalogue or Catalogue()
        self._solver, self._options = solver, options or SolverOptions()
        self._occupancy = Occupancy(network)
        self._allocator = Allocator(network, self._catalogue)
        self._reconciler = Reconciler(network, self.wiring)
        self.view = View(network, self.wiring, self._reconciler)
        self._switches: dict[str, Switch] = {}
        self._turn = threading.Lock()
        self._wake = threading.Event()
        self._closed = False

        stored = store.load()
        self._check_stored(stored)
        for deployment in stored:
            self._allocator.hold(deployment)
            self._intend(deployment.chain.name, deployment)
        for state in ("active", "pending", "down"):
            self.metrics.chains.labels(state).set_function(partial(self.view.count, state))
        self.metrics.switches.set_function(lambda: len(self._reconciler.programmed))

    def submit(
        self, chain: Chain, *, replace: bool = False, dry_run: bool = False
    ) -> tuple[dict[str, Any], bool]:
        """Admit a chain. Returns its row, and whether the name is new.

        Raises `InputError`, `RefusedError` or `DeployError`, and has then changed nothing.
        """
        check_deployable(self.network, self._catalogue, chain)
        with self._turn:
            old = self.view.deployment(chain.name)
            if old is not None and not replace:
                reason = f"a chain named {quoted(chain.name)} exists; use PUT to replace it"
                raise RefusedError(Refusal("name", reason))
            if old is not None and old.chain == chain:
                return self.view.row(chain.name), False
            outcome = "refused"
            try:
                with self._without(old):
                    new = self._plan(chain, old)
                    if dry_run:
                        return self._planned_row(new), old is None
                outcome = "failed"
                with self.metrics.install_seconds.time():
                    self._change(chain.name, old, new)
                outcome = "accepted"
            finally:
                self.metrics.admissions.labels("dry_run" if dry_run else outcome).inc()
            return self.view.row(chain.name), old is None

    def delete(self, name: str) -> bool:
        """Returns whether there was such a chain."""
        with self._turn:
            old = self.view.deployment(name)
            if old is None:
                return False
            self._change(name, old, None)
            _LOG.info("chain %s is deleted", name)
            return True

    def switch_connected(self, node: str, switch: Switch) -> None:
        previous = self._switches.get(node)
        self._switches[node] = switch
        if previous is not None:
            previous.close()
        self._wake.set()

    def switch_lost(self) -> None:
        self._wake.set()

    def answer_arp(self, node: str, frame: bytes) -> bytes | None:
        return arp_reply(frame, partial(self.view.leads_to, node))

    def reconcile(self) -> None:
        with self._turn:
            if not self._closed:
                self._reconciler.reconcile(dict(self._switches))

    def run(self) -> None:
        """Reconcile whenever a switch comes or goes, and now and then to retry, until `close`."""
        while not self._closed:
            self._wake.wait(RETRY_S)
            self._wake.clear()
            try:
                self.reconcile()
            except Exception:
                _LOG.exception("reconciling failed, and will be tried again")

    def close(self) -> None:
        """Switches keep their rules and functions keep running, so traffic goes on."""
        with self._turn:
            self._closed = True
            self._store.close()
        self._wake.set()

    @contextmanager
    def _without(self, old: Deployment | None) -> Iterator[None]:
        """A replacement may use the capacity of the chain that it replaces."""
        if old is not None:
            self._occupancy.remove(old.chain.name)
        try:
            yield
        finally:
            if old is not None:
                self._occupancy.add(old.chain, old.placement)

    def _plan(self, chain: Chain, old: Deployment | None) -> Deployment:
        """The deployment that `chain` would get in place of `old`."""
        with self.metrics.solve_seconds.time():
            decision = decide(self._occupancy, self._objective, chain, self._solver, self._options)
        if isinstance(decision, Refusal):
            raise RefusedError(decision)
        try:
            new = self._allocator.deployment(chain, decision, old)
        except ExhaustedError as error:
            raise RefusedError(Refusal("pool", str(error))) from None
        if conflict := self.view.conflict(new):
            raise RefusedError(Refusal("match", conflict))
        return new

    def _planned_row(self, new: Deployment) -> dict[str, Any]:
        with self._occupancy.trying(new.chain, new.placement):
            return chain_row(new, score_chain(self._occupancy, new.chain.name), Status("planned"))

    def _change(self, name: str, old: Deployment | None, new: Deployment | None) -> None:
        """Go from `old` to `new`, or back to `old` if a switch or a function fails."""
        in_flight_ms = score_chain(self._occupancy, name).latency_ms if old is not None else 0
        drain_s = min(_LEAST_DRAIN_S + 2 * in_flight_ms / 1000, _MOST_DRAIN_S)
        self._record(name, new)
        if new is not None:
            self._allocator.hold(new)
        leaving = old
        try:
            self._reconciler.reconcile(dict(self._switches), drain_s=drain_s, on_trial=name)
        except Exception:
            leaving = new
            self._record(name, old)
            self._reconciler.reconcile(dict(self._switches), drain_s=drain_s)
            raise
        finally:
            if leaving is not None:
                self._allocator.release(leaving)

    def _record(self, name: str, deployment: Deployment | None) -> None:
        if deployment is None:
            self._store.delete(name)
        else:
            self._store.save(deployment)
        self._intend(name, deployment)

    def _intend(self, name: str, deployment: Deployment | None) -> None:
        if name in self._occupancy.footprints:
            self._occupancy.remove(name)
        if deployment is not None:
            self._occupancy.add(deployment.chain, deployment.placement)
        self._reconciler.intend(name, deployment)
        self.view.publish(name, deployment)

    def _check_stored(self, stored: list[Deployment]) -> None:
        chains = tuple(deployment.chain for deployment in stored)
        placements = {deployment.chain.name: deployment.placement for deployment in stored}
        evaluation = evaluate(Scenario(self.network, chains, self._objective), placements)
        faults = [violation.message for violation in evaluation.violations] + [
            f"{chain.name}: {node} has no host"
            for chain in chains
            for node in (chain.source, chain.destination)
            if not self.network.hosts_at.get(node)
        ]
        if faults:
            cause = f"does not fit this network: {faults[0]}; serve it with its own scenario"
            raise InputError(self._store.origin, cause)
