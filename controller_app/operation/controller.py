"""Takes requests and the switches' news, and gives each its turn at changing the network."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from prometheus_client import CollectorRegistry

from controller_app.discovery.comparison import WiringComparison
from controller_app.discovery.lldp import End, is_lldp
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import FunctionDriver
from controller_app.intent.chains import Intent
from controller_app.intent.instances import NO_AGENT
from controller_app.intent.metrics import Metrics, Timing, TrafficCollector, WarningCollector
from controller_app.intent.planner import AdmissionError, Offload, Planner, name_taken
from controller_app.intent.reconciler import Reconciler, Status
from controller_app.intent.store import Store, StoreError
from controller_app.intent.view import View, chain_row
from controller_app.openflow.roster import Roster
from controller_app.openflow.switch import Switch
from controller_app.operation.census import Censuses
from controller_app.operation.hosts import Hosts
from controller_app.operation.repairs import Repairs
from controller_app.operation.warnings import Warnings
from controller_app.operation.watch import Watch
from controller_app.steering.allocation import Allocator
from controller_app.steering.checks import check_deployable
from controller_app.steering.deployment import Deployment
from controller_app.steering.following.error_relay import ErrorRelay
from controller_app.steering.following.trace import Packet, Tracer
from controller_app.steering.health import Faults, Health
from placement.model.chain import Chain, Placement
from placement.model.evaluator import score_chain
from placement.model.scenario import Scenario
from placement.solvers.interface import SolverOptions
from topologies.wiring import wiring_of

_LOG = logging.getLogger(__name__)
# How often graces and retries are looked at, when nothing else happens.
_TICK_S = 0.5


class Controller:
    """An `Owner` of switches. Reads use `view`, and wait for no change.

    Requests go one after another, so two can never reserve the same capacity. Each holds the turn
    only while it changes something, so a repair need not wait for a solve.
    """

    def __init__(
        self,
        scenario: Scenario,
        store: Store,
        *,
        catalogue: Catalogue | None = None,
        solver: str = "auto",
        options: SolverOptions | None = None,
        agents: Mapping[str, FunctionDriver] | None = None,
        offload: Offload = lambda work: work(),
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.scenario, self.offload = scenario, offload
        self.network = network = scenario.network
        self.wiring = wiring = wiring_of(network)
        self.metrics = metrics = Metrics(CollectorRegistry())
        self._store, self.catalogue = store, catalogue or Catalogue()
        self.solver, self.options = solver, options or SolverOptions()
        self._nodes = {number: node for node, number in wiring.datapath_id.items()}
        self._roster = Roster(wiring.cabled, clock)
        self._requests, self._turn = threading.Lock(), threading.Lock()
        self._wake, self.closed = threading.Event(), threading.Event()

        down = store.down_links(network)
        self._health = Health(network, wiring, Faults(down), clock)
        self.comparison = WiringComparison(network, wiring, down)
        self._reconciler = reconciler = Reconciler(
            network, wiring, self._roster.seated, agents or {}, metrics, clock
        )
        allocator = Allocator(network, wiring, self.catalogue, clock)
        self._hosts = hosts = Hosts(
            network, wiring, store, reconciler, allocator.claims.leads_to, self._wake.set, clock
        )
        self._censuses = censuses = Censuses(network, reconciler.tables, self._wake.set)
        self._warnings = warnings = Warnings(
            network, wiring, reconciler, self._roster, hosts, censuses
        )
        self.view = view = View(network, wiring, reconciler, warnings)
        followed = lambda: reconciler.network, wiring, reconciler.tables, view.deployment
        self._tracer, self._errors = Tracer(*followed), ErrorRelay(*followed, clock)
        self.watch = Watch(
            network,
            self._roster,
            reconciler,
            self.comparison,
            hosts,
            censuses,
            warnings,
            self._wake.set,
        )
        self.intent = Intent(scenario, store, allocator, reconciler, view)
        self.planner = Planner(self.intent, scenario.objective, self._turn, offload)
        self.repairs = Repairs(
            wiring, self.intent, self.planner, reconciler, metrics, view.obstacles, clock
        )
        self._assess()

        for state in ("active", "pending", "down"):
            metrics.chains.labels(state).set_function(partial(view.count, state))
        metrics.switches.set_function(lambda: len(reconciler.programmed))
        metrics.links_down.set_function(lambda: len(reconciler.faults.links))
        metrics.registry.register(TrafficCollector(lambda: view.traffic(view.names())))
        metrics.registry.register(WarningCollector(view.chain_warnings))
        metrics.network_warnings.set_function(lambda: len(warnings.of_network()))
        metrics.links_unprotected.set_function(lambda: len(view.of_network.unprotected()))

    def submit(
        self,
        chain: Chain,
        *,
        placement: Placement | None = None,
        replace: bool = False,
        dry_run: bool = False,
        timing: Timing | None = None,
    ) -> tuple[dict[str, Any], bool]:
        """Admit a chain, at `placement` if given. Returns its row, and whether the name is new.

        Raises `InputError`, `AdmissionError` or `DeployError`, and has then changed nothing.
        """
        check_deployable(self.network, self.catalogue, chain)
        chain, timing = chain.fitted_to(self.network), Timing() if timing is None else timing
        with self.request():
            old = self.intent.deployments.get(chain.name)
            if old is not None and not replace:
                raise name_taken(chain.name)
            if old is not None and old.meets(chain, placement):
                return self.view.row(chain.name), False
            outcome = "refused"
            try:
                with self.metrics.solve_seconds.time(), timing.of("solve"):
                    if placement is not None:
                        new = self.planner.adopt(chain, placement, self._reconciler.faults)
                    else:
                        new = self.planner.admit(chain, self.faults, self.solver, self.options)
                if dry_run:
                    return self._planned_row(new), old is None
                outcome = "failed"
                with self.metrics.install_seconds.time():
                    self.intent.stage(chain.name, new)
                    timing |= self.intent.commit(on_trial={chain.name})
                outcome = "accepted"
            finally:
                self.metrics.admissions.labels("dry_run" if dry_run else outcome).inc()
            return self.view.row(chain.name), old is None

    def faults(self) -> Faults:
        return self._reconciler.faults

    def admit_first(self, chains: Sequence[Chain]) -> None:
        """The scenario's own chains, once in the life of a state file, even across a crash."""
        for chain in chains if self._store.facts.new else ():
            try:
                self.submit(chain, replace=True)
            except AdmissionError as error:
                _LOG.warning("chain %s is refused: %s", chain.name, error)
        self._store.note(new=False)

    def delete(self, name: str) -> bool:
        """Returns whether there was such a chain."""
        with self.request():
            if name not in self.intent.deployments:
                return False
            self.intent.stage(name, None)
            self.intent.commit()
            _LOG.info("chain %s is deleted", name)
            return True

    @contextmanager
    def request(self) -> Iterator[None]:
        with self._requests, self._turn:
            try:
                yield
            finally:
                if self._reconciler.troubled:  # there may be room for one of them now
                    self._wake.set()

    def give_way(self) -> None:
        """Between the steps of a long request, mend whatever has failed meanwhile."""
        self._tend(evacuating=False)

    def set_drained(self, node: str, drained: bool) -> None:
        others = set(self._store.facts.drained) - {node}
        self._store.note(drained=tuple(sorted(others | {node} if drained else others)))
        self._assess()

    def reconcile(self) -> None:
        """Take in the news, and mend all that can be mended."""
        more = True
        while more:
            with self._turn:
                more = not self.closed.is_set() and self._tend(evacuating=True)
            time.sleep(0.001 * more)  # a lock does not take turns by itself

    def run(self) -> None:
        while not self.closed.is_set():
            self._wake.wait(_TICK_S)
            self._wake.clear()
            try:
                self.reconcile()
            except Exception:
                _LOG.exception("reconciling failed, and will be tried again")

    def close(self) -> None:
        """Switches keep their rules and functions keep running, so traffic goes on."""
        with self._turn:
            self.closed.set()
            self._store.close()

    def node_of(self, datapath_id: int) -> str | None:
        if datapath_id not in self._nodes:
            self.comparison.note_stranger(datapath_id)
        return self._nodes.get(datapath_id)

    def switch_connected(self, node: str, switch: Switch) -> None:
        self._roster.admit(node, switch)
        self._wake.set()

    def switch_changed(self) -> None:
        self._wake.set()

    def rule_removed(self, node: str, cookie: int) -> None:
        if self._reconciler.tables.rule_removed(node, cookie):
            self._wake.set()

    def packet_in(self, node: str, port: int, frame: bytes) -> bytes | None:
        if is_lldp(frame):
            if self.comparison.sightings.hear(End(node, port), frame):
                self._wake.set()
            return None
        if self._errors.hear(node, port, frame):
            return None
        return self._hosts.packet_in(End(node, port), frame)

    def wiring_report(self) -> dict[str, Any]:
        self._hosts.search()
        self._censuses.take_now()
        report = self.comparison.document(self._reconciler.tables.connected())
        strays = self._hosts.strays.found()
        return report | {
            "differences": [*report["differences"], *map(str, strays)],
            "strays": [stray.document() for stray in strays],
            "warnings": self._warnings.of_network(with_strays=False),
            "unprotected": self.view.of_network.unprotected(),
        }

    def trace(self, packet: Packet) -> dict[str, Any]:
        """With the warnings of its chain and of the hosts at its ends."""
        self._censuses.take_now()
        traced = self._tracer.trace(packet)
        hosts = self._reconciler.network.hosts
        found = [
            *traced["warnings"],
            *self.view.chain_warnings([traced["chain"]]).get(traced["chain"], ()),
            *self._warnings.of_hosts(h for h in hosts if h.name in (packet.host, traced["host"])),
        ]
        return traced | {"warnings": list(dict.fromkeys(found))}

    def _tend(self, *, evacuating: bool) -> bool:
        self._roster.review()
        with self._hosts.following():
            self._reconciler.take_in()
            self._reconciler.check_ports()
            self._assess()
            self._reconciler.reroute()
            more = self.repairs.step(evacuating=evacuating)
            self.view.repairing &= more
        # After the repair, which should not wait for the disk. It only spares a restart a detour.
        with suppress(StoreError):
            self._store.note_down_links(self.network, self._reconciler.faults.links)
        return more

    def _assess(self) -> None:
        tables, switches = self._reconciler.tables, self._reconciler.tables.connected()
        instances = self._reconciler.instances
        agentless = {node: NO_AGENT for node in switches if tables.driver(node) is None}
        servers = {
            node: reason
            for node, reason in (dict(instances.unreachable) | agentless).items()
            if self.network.node(node).server
        }
        drained = [node for node in self._store.facts.drained if node in self.network.node_index]
        unheard = self.comparison.faulty_links()
        forwards = partial(self.comparison.forwards, switches=switches)
        faults = self._health.assess(switches, unheard, servers, drained, forwards)
        faults = replace(
            faults, detoured=self._reconciler.detoured(faults), lost=instances.portless(servers)
        )
        self.view.repairing |= faults != self._reconciler.faults
        self._reconciler.face(faults)

    def _planned_row(self, new: Deployment) -> dict[str, Any]:
        occupancy = self.planner.snapshot(Faults(), new.chain.name)
        occupancy.add(new.chain, new.placement)
        return chain_row(new, score_chain(occupancy, new.chain.name), Status("planned"))
