"""Which links, switches and servers are out of service, and what that means for a chain."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from controller_app.openflow.switch import Switch, port_fault
from controller_app.steering.deployment import Deployment
from placement.model.chain import Placement
from topologies.network import Link, Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
# A switch that has lost its connection keeps forwarding, and is usually back within a second.
SWITCH_GRACE_S = 5.0
# After a restart, Open vSwitch may wait 8 s before it tries again.
FIRST_GRACE_S = 15.0
# A link that fails so many times within the hold-down stays out until it has been up for as long.
_FLAPS, HOLD_DOWN_S = 3, 10.0


class Fault(NamedTuple):
    """Why a chain should be placed again. Code goes by `cause`, and `reason` is for people."""

    cause: Literal["link", "appliance", "agent", "switch", "function", "drain", "source"]
    reason: str
    stops: bool = True  # its packets, until then


class LinkFault(NamedTuple):
    """Why a link is down. It is `silent` if its ports are up, and LLDP has stopped crossing it."""

    reason: str
    silent: bool = False


SILENT = LinkFault("LLDP no longer crosses it", silent=True)
_FLAPPING = LinkFault(f"it keeps failing, and is held down until it stays up for {HOLD_DOWN_S:g} s")


@dataclass(frozen=True)
class Faults:
    links: Mapping[int, LinkFault] = field(default_factory=dict)  # by position in `network.links`
    switches: frozenset[str] = frozenset()  # away for longer than their grace
    servers: Mapping[str, str] = field(default_factory=dict)  # why no function can start there
    drained: frozenset[str] = frozenset()
    forwarding: frozenset[str] = frozenset()  # those of `switches` that only lack their controller
    detoured: frozenset[int] = frozenset()  # those of `links` that the switches go round
    lost: frozenset[str] = frozenset()  # the instances on `servers` whose ports have gone

    @property
    def dead(self) -> frozenset[str]:
        return self.switches - self.forwarding

    def of(self, network: Network, deployment: Deployment) -> Fault | None:
        """The gravest that touches the chain. One that spares some source does not stop it."""
        placement = deployment.placement
        if not (self.switches or self.lost or self.drained or self._cuts(network, placement)):
            return None
        entries = [self._on(network, [path]) for path in placement.entries]
        cut_off = [index for index, fault in enumerate(entries) if fault and fault.stops]
        spared = len(cut_off) < len(entries)
        found = [*(() if spared else entries), self._on(network, placement.segments[1:])]
        for each in deployment.instances if self.lost else ():
            if each.id in self.lost and each.node in self.servers:
                reason = f"server {each.node} is down: {self.servers[each.node]}"
                found.append(Fault("agent", reason, stops=not each.is_tap))
        stopping = [fault for fault in found if fault and fault.stops]
        if stopping and all(fault.cause == "switch" for fault in stopping):
            return self._away(deployment.switches)
        if stopping:
            return next(fault for fault in stopping if fault.cause != "switch")
        if cut_off and (first := entries[cut_off[0]]):
            sources = deployment.chain.ends(network).sources
            names = ", ".join(sources[index].name for index in cut_off)
            return Fault("source", f"it takes nothing from {names}: {first.reason}", stops=False)
        drains = (
            Fault("drain", f"{node} is drained", stops=False)
            for node in placement.nodes
            if node in self.drained
        )
        return next(filter(None, (*entries, *found, *drains)), None)

    def needed(self, network: Network, deployment: Deployment) -> set[str]:
        """The switches that the chain waits for. It does without a cut-off source's."""
        fault = self.of(network, deployment) if self.switches else None
        is_spared = fault is not None and fault.cause == "source"
        return deployment.switches - self.dead if is_spared else deployment.switches

    def _cuts(self, network: Network, placement: Placement) -> bool:
        paths, index = placement.paths if self.links else (), network.link_index
        return any(index[hop] in self.links for path in paths for hop in pairwise(path))

    def _on(self, network: Network, paths: Sequence[tuple[str, ...]]) -> Fault | None:
        detour = None
        for path in paths if self.links else ():
            for index in (network.link_index[hop] for hop in pairwise(path)):
                if index in self.links:
                    cause, name = _link_label(network, index)
                    reason = f"{name} is down: {self.links[index].reason}"
                    if index not in self.detoured:
                        return Fault(cause, reason)
                    detour = Fault(cause, reason, stops=False)
        return self._away(node for path in paths for node in path) or detour

    def _away(self, nodes: Iterable[str]) -> Fault | None:
        away = self.dead.intersection(nodes) if self.switches else None
        return (
            Fault("switch", f"switch {', '.join(sorted(away))} is not connected") if away else None
        )

    def listed(self, network: Network) -> dict[str, str | None]:
        """The name of each thing that is out of service, with the reason if it needs one."""
        return {
            **{_link_label(network, i)[1]: fault.reason for i, fault in self.links.items()},
            **{f"switch {node}": None for node in sorted(self.switches)},
            **{f"server {node}": reason for node, reason in self.servers.items()},
            **{f"{node} (drained)": None for node in sorted(self.drained)},
        }


def _link_label(network: Network, index: int) -> tuple[Literal["link", "appliance"], str]:
    """Its kind and its name. The link that leads to an appliance stands for the appliance."""
    link = network.links[index]
    if link.b in network.appliance_named:
        return "appliance", f"appliance {link.b}"
    return "link", f"link {link.a} - {link.b}"


def link_ports(network: Network, wiring: Wiring, link: Link) -> list[tuple[str, int]]:
    if appliance := network.appliance_named.get(link.b):
        return [(link.a, appliance.inside_port), (link.a, appliance.outside_port)]
    return [(link.a, wiring.link_port[link.a][link.b]), (link.b, wiring.link_port[link.b][link.a])]


class Health:
    """Remembers what the connected switches alone cannot tell."""

    def __init__(
        self, network: Network, wiring: Wiring, known: Faults, clock: Callable[[], float]
    ) -> None:
        self._network, self._wiring, self._clock = network, wiring, clock
        self._ends = [link_ports(network, wiring, link) for link in network.links]
        self.faults = known
        self._seen: set[str] = set()
        self._last_newcomer = clock()
        self._lost_at: dict[str, float] = {}
        self._down = dict(known.links)  # without those that are only held down
        self._failed_at: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_FLAPS))
        self._held_until: dict[int, float] = {}

    def assess(
        self,
        switches: Mapping[str, Switch],
        unheard: Mapping[int, LinkFault],
        servers: Mapping[str, str],
        drained: Collection[str],
        forwards: Callable[[str], bool],
    ) -> Faults:
        """`switches` are the connected ones, and `unheard` the links that LLDP finds fault with."""
        links, away = self._links(switches, unheard), self._away(switches)
        forwarding = frozenset(filter(forwards, away))
        faults = Faults(links, away, dict(servers), frozenset(drained), forwarding)
        if faults != self.faults:
            before, now = (each.listed(self._network) for each in (self.faults, faults))
            for name in (name for name in now if name not in before):
                _LOG.warning("out of service: %s", ": ".join(filter(None, [name, now[name]])))
            for name in (name for name in before if name not in now and switches):
                _LOG.info("back in service: %s", name)
            self.faults = faults
        return self.faults

    def _links(
        self, switches: Mapping[str, Switch], unheard: Mapping[int, LinkFault]
    ) -> dict[int, LinkFault]:
        now, was_down = self._clock(), set(self._down)
        for index, ends in enumerate(self._ends):
            seen = [
                port_fault(switches[node], node, port) for node, port in ends if node in switches
            ]
            if fault := next(map(LinkFault, filter(None, seen)), unheard.get(index)):
                self._down[index] = fault
            elif len(seen) == len(ends):  # it takes both ends to say that a link is back
                self._down.pop(index, None)
        for index in self._down.keys() - was_down:
            failures = self._failed_at[index]
            failures.append(now)
            if len(failures) == _FLAPS and now - failures[0] < HOLD_DOWN_S:
                self._held_until[index] = now
        self._held_until = {
            index: now + HOLD_DOWN_S if index in self._down or index in was_down else until
            for index, until in self._held_until.items()
            if index in self._down or index in was_down or now < until
        }
        # A link that LLDP has stopped crossing is stored as that, or a restart would trust it.
        held = {i: _FLAPPING for i in self._held_until if self._down.get(i) != SILENT}
        return self._down | held

    def _away(self, switches: Collection[str]) -> frozenset[str]:
        now = self._clock()
        if not switches:
            # It is the controller that is cut off. Treat their return as it would a restart.
            self._seen.clear()
            self._lost_at.clear()
            return frozenset()
        if not self._seen.issuperset(switches):
            self._seen.update(switches)
            self._last_newcomer = now
        self._lost_at = {n: self._lost_at.get(n, now) for n in self._seen if n not in switches}
        away = {node for node, since in self._lost_at.items() if now >= since + SWITCH_GRACE_S}
        unseen = self._wiring.datapath_id.keys() - self._seen
        overdue = now >= self._last_newcomer + FIRST_GRACE_S
        return frozenset(away | (unseen if overdue else unseen & self.faults.switches))
