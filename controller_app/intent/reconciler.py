"""Turns the intent into switch state. A new chain, a change, a failure and a restart all use it.

One pass makes before it breaks: start functions, add rules stage by stage with a barrier after
each, remove the old classifiers, let packets drain, then remove the old rules and functions.
"""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Address
from itertools import product
from typing import Literal

from controller_app.functions.driver import FunctionDriver
from controller_app.intent.instances import Instances, StartError
from controller_app.intent.metrics import Metrics, Timing
from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.rules import Rule, Stage
from controller_app.openflow.switch import Switch
from controller_app.steering.compiler import compile_chain
from controller_app.steering.deployment import Deployment
from controller_app.steering.health import Fault, Faults
from controller_app.steering.plain.forwarding import PlainForwarding
from controller_app.steering.protection import Protection
from topologies.network import Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
RETRY_S = 5.0
# For the flow cache of a switch that was away to let go of rules whose tags are in use again.
_REVALIDATION_S = 1.0
# For flow caches, and packets in flight, to follow one wave of plain routes before the next.
_WAVE_S = 0.05


class DeployError(RuntimeError):
    """A switch refused a rule, or a function did not start."""


@dataclass(frozen=True)
class Status:
    state: Literal["active", "pending", "down", "planned"]  # the last only in a dry run
    reason: str | None = None


@dataclass
class _Chain:
    deployment: Deployment
    rules: list[Rule]
    served: bool = False  # it has been active


class Reconciler:
    """Not thread-safe: the controller runs one pass at a time. `status` may be read at any time."""

    def __init__(
        self,
        network: Network,
        wiring: Wiring,
        switches: Mapping[str, Switch],
        agents: Mapping[str, FunctionDriver],
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._network, self._wiring, self._switches = network, wiring, switches
        self._listed, self._metrics, self._clock = network.hosts, metrics, clock
        self.plain, self.protection = PlainForwarding(network, wiring), Protection(network, wiring)
        self.tables = FlowTables(agents, metrics.repairs.labels("table").inc)
        self.instances = Instances(self.tables, clock)
        self._chains: dict[str, _Chain] = {}
        self._unsettled: dict[str, None] = {}  # the chains that the next pass looks at, in order
        self._retry_at: dict[str, float] = {}
        self._last_errors: set[str] = set()
        self._drained_at = 0.0  # when no packet can be using a rule that has gone out of use
        self._is_classified = False  # whether each switch has the classifiers for each lease
        self.faults = Faults()
        self.troubled: dict[str, Fault] = {}  # the chains that should be placed again
        self.failed_starts: dict[str, set[tuple[int, str]]] = {}  # by chain: function and node
        self.status: dict[str, Status] = {}
        self.programmed: set[str] = set()  # nodes that have confirmed their plain forwarding

    def intend(self, name: str, deployment: Deployment | None) -> None:
        """Record what a chain should be, or that it should be gone. The next pass acts on it."""
        self.instances.want(name, deployment)
        self._retry_at.pop(name, None)
        self.troubled.pop(name, None)
        if deployment is None:
            self.tables.want(name, ())
            for record in (self._chains, self._unsettled, self.failed_starts, self.status):
                record.pop(name, None)
            return
        self._chains[name] = _Chain(
            deployment, compile_chain(self._network, self._wiring, deployment)
        )
        self._unsettled[name] = None
        self.status[name] = Status("pending", "its rules are being installed")
        if fault := self.faults.of(self._network, deployment):
            self.troubled[name] = fault

    def rules(self, name: str) -> list[Rule]:
        chain = self._chains.get(name)
        return chain.rules if chain else []

    def has_served(self, name: str) -> bool:
        chain = self._chains.get(name)
        return chain is not None and chain.served

    @property
    def network(self) -> Network:
        """With the addresses that the rules have for its hosts."""
        return self._network

    def readdress(self, macs: Mapping[str, str | None], leases: Mapping[str, IPv4Address]) -> None:
        """Take these as the hosts' addresses, by name. The next pass acts on it."""
        changed = {}
        for listed, host in zip(self._listed, self._network.hosts, strict=True):
            mac, ip = macs[host.name], leases.get(host.name, listed.ip)
            if (mac, ip) != (host.mac, host.ip):
                changed[host.name] = replace(host, mac=mac, ip=ip)
        if not changed:
            return
        hosts = tuple(changed.get(host.name, host) for host in self._network.hosts)
        self._network = network = replace(self._network, hosts=hosts)
        nodes, self._is_classified = {host.node for host in changed.values()}, False
        self._want(self.plain.readdress(network, nodes))
        # What a gateway stands for leaves out the other hosts' addresses.
        nodes |= {host.node for host in hosts if host.routes}
        for name, chain in self._chains.items():
            if nodes & chain.deployment.chain.ends(network).nodes:
                chain.rules = compile_chain(network, self._wiring, chain.deployment)
                self._unsettled[name] = None

    def detoured(self, faults: Faults) -> frozenset[int]:
        """The links that are down, and that the switches go round."""
        paths = self.protection.detours.under(faults)
        return frozenset(i for i in faults.links if paths.get(i) and not self.detour_refusal(i))

    def detour_refusal(self, link: int) -> str | None:
        for rule in self.protection.rules(link):
            if error := self.tables.refusal(rule):
                return f"switch {rule.node} refused a rule or group: {error}"
        return None

    def face(self, faults: Faults) -> None:
        if faults != self.faults:
            self.faults = faults
            for name, chain in self._chains.items():
                fault = faults.of(self._network, chain.deployment)
                before = self.troubled.get(name)
                if fault != before:
                    self.troubled.pop(name, None)
                    if any(each and each.stops for each in (fault, before)):
                        self._unsettled[name] = None
                if fault is not None:
                    self.troubled[name] = fault

    def take_in(self) -> None:
        """Read the switches and agents that have changed, and note the chains that they touch."""
        changed = self.tables.refresh(dict(self._switches))
        self._is_classified &= changed.isdisjoint(self.tables.connected())
        for name in self.instances.survey(changed):
            self._metrics.repairs.labels("function").inc()
            self._unsettled[name] = None
        for name, chain in self._chains.items() if changed else ():
            if not changed.isdisjoint(chain.deployment.switches):
                self._unsettled[name] = None

    def check_ports(self) -> None:
        for name in self.instances.unplugged():
            self._metrics.repairs.labels("function").inc()
            self._unsettled[name] = None

    def reroute(self) -> None:
        """Bring detours and plain forwarding into line with the faults, ahead of any chain.

        While a switch that has just connected may have leftovers, it is left to the next pass.
        """
        detours = list(self.protection.changes(self.faults))
        first, *waves = self.plain.changes(self.tables.connected(), self.faults)
        self._want(first)
        if detours:
            self._send(detours, Stage.TRANSIT, Stage.RETURN)
        for number, wave in enumerate(waves):
            time.sleep(_WAVE_S if number else 0)
            self._send(wave, Stage.TRANSIT, *[Stage.PLAIN] * self._is_classified)

    def _send(self, owned: Iterable[tuple[object, list[Rule]]], *stages: Stage) -> None:
        self._want(owned)
        for stage in () if self.tables.has_newcomers else stages:
            self.tables.add_missing(stage, replacing=True)

    def _want(self, owned: Iterable[tuple[object, list[Rule]]]) -> None:
        for owner, rules in owned:
            self.tables.want(owner, rules)

    def pause(self, names: Collection[str], drain_s: float, *, on_trial: bool = False) -> None:
        """Drop these chains' traffic until the next pass, and let what is in flight arrive.

        `on_trial`, a drop that is refused raises `DeployError`, and nothing is removed.
        """
        # After a pass that failed, other chains' classifiers are half changed too.
        self.take_in()
        for name in self._unsettled:
            self._hold(name, self.status[name], drop=False)
        for name in names:
            self._hold(name, Status("pending", "its functions are being changed"), drop=True)
            self._unsettled[name] = None
        errors = self.tables.add_missing(Stage.CLASSIFIER, replacing=True)
        if on_trial and (refused := [name for name in names if name in errors]):
            raise DeployError(f"chain {refused[0]} cannot be paused: {errors[refused[0]]}")
        self.tables.remove_stale_entries()
        self.tables.await_changes()
        time.sleep(drain_s)
        # At a shared function, a chain's old return rule could outrank its new one.
        for name in names:
            rules = self._chains[name].rules
            self.tables.want(name, [r.dropping() for r in rules if r.stage == Stage.CLASSIFIER])
        self.tables.remove_stale([Stage.RETURN])
        self.tables.await_changes()

    def reconcile(
        self, *, drain_s: float = 0, on_trial: Collection[str] = (), tidy: bool = True
    ) -> Timing:
        """One pass. If a chain `on_trial` fails, raise `DeployError` and remove nothing.

        Unless `tidy`, the rules and functions that no classifier leads to wait for the next.
        """
        tables, timing = self.tables, Timing()
        self.take_in()
        self.reroute()
        for name in [name for name, due in self._retry_at.items() if due <= self._clock()]:
            self._unsettled[name] = None
        with timing.of("functions"):
            ready = [name for name in list(self._unsettled) if self._prepare(name, on_trial)]

        with timing.of("rules"):
            for name in ready:
                tables.want(name, self._chains[name].rules)
            if tables.clear_leftovers():
                tables.await_changes()
                time.sleep(max(drain_s, _REVALIDATION_S))
            errors: set[str] = set()
            for stage, replacing in product(Stage, (False, True)):
                errors |= self._install(stage, replacing, ready, on_trial)
            for error in errors - self._last_errors:
                _LOG.error("%s", error)
            self._last_errors = errors
            tables.remove_stale_entries()
            tables.await_changes()
        for name in ready:
            if absent := self._absent(name):
                self._set_status(name, absent)
            else:
                self._set_status(name, Status("active"))
                self._chains[name].served = True
                self.failed_starts.pop(name, None)
        self._unsettled.clear()
        self._is_classified = True
        self.programmed = set(tables.connected())

        self._drained_at = max(self._drained_at, time.monotonic() + drain_s)
        if tidy:
            if tables.has_stale([Stage.TRANSIT, Stage.RETURN]):
                time.sleep(max(self._drained_at - time.monotonic(), 0))
                tables.remove_stale([Stage.TRANSIT, Stage.RETURN])
                tables.await_changes()
            self.instances.stop_unwanted()
            self.instances.revive_taps()
        return timing

    def _prepare(self, name: str, on_trial: Collection[str]) -> bool:
        """Start the chain's functions, or else hold it. Returns whether its rules can go in."""
        chain = self._chains[name]
        self._retry_at.pop(name, None)
        fault = self.troubled.get(name)
        if fault is not None and fault.cause == "function":  # it is being tried again
            fault = self.faults.of(self._network, chain.deployment)
            self.troubled.pop(name)
            self.troubled |= {name: fault} if fault else {}
        if fault and fault.stops and (chain.served or fault.cause != "switch"):
            self._hold(name, Status("down", fault.reason), drop=True)
        elif absent := self._absent(name):
            self._hold(name, absent, drop=False)
        else:
            try:
                self.instances.start(chain.deployment, on_trial=name in on_trial)
            except StartError as error:
                self._fail(name, str(error), on_trial)
                self.troubled[name] = Fault("function", str(error))
                failure = error.index, chain.deployment.placement.nodes[error.index]
                self.failed_starts.setdefault(name, set()).add(failure)
            else:
                return True
        return False

    def _install(
        self, stage: Stage, replacing: bool, ready: list[str], on_trial: Collection[str]
    ) -> set[str]:
        """Returns the errors that are no ready chain's."""
        # A switch that fell away during an earlier stage may lack rules that this one leads to.
        if len(self.tables.connected()) < len(self._wiring.datapath_id):
            for name in list(ready):
                if absent := self._absent(name):
                    ready.remove(name)
                    self._hold(name, absent, drop=False)
        errors = self.tables.add_missing(stage, replacing=replacing)
        failed = [name for name in ready if name in errors]
        for name in failed:
            ready.remove(name)
            self._fail(name, errors.pop(name), on_trial)
        if failed and stage == Stage.CLASSIFIER:
            self.tables.add_missing(stage, replacing=True)  # the drops
        return set(errors.values())

    def _absent(self, name: str) -> Status | None:
        switches = self.faults.needed(self._network, self._chains[name].deployment)
        absent = sorted(node for node in switches if self.tables.switch(node) is None)
        return Status("pending", f"waiting for switch {', '.join(absent)}") if absent else None

    def _fail(self, name: str, reason: str, on_trial: Collection[str]) -> None:
        if name in on_trial:
            self.tables.distrust(
                self.tables.connected()
                if len(on_trial) > 1
                else self._chains[name].deployment.switches
            )
            raise DeployError(f"chain {name}: {reason}" if len(on_trial) > 1 else reason)
        self._retry_at[name] = self._clock() + RETRY_S
        self._hold(name, Status("down", reason), drop=True)

    def _hold(self, name: str, status: Status, *, drop: bool) -> None:
        """Fail closed: the chain keeps the rules it has, gains none, and drops its other traffic.

        Keeping them lets traffic flow while switches reconnect one by one to a new controller.
        With `drop`, all its traffic is dropped.
        """
        wanted = []
        for rule in self._chains[name].rules:
            if rule.stage == Stage.CLASSIFIER and (drop or not self.tables.has(rule)):
                wanted.append(rule.dropping())
            elif self.tables.has(rule):
                wanted.append(rule)
        self.tables.want(name, wanted)
        self._set_status(name, status)

    def _set_status(self, name: str, status: Status) -> None:
        if status.state != self.status[name].state:
            level = logging.WARNING if status.state == "down" else logging.INFO
            reason = f": {status.reason}" if status.reason else ""
            _LOG.log(level, "chain %s is %s%s", name, status.state, reason)
        self.status[name] = status
