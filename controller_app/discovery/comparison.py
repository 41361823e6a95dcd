"""Compares the wiring that the switches and LLDP show with the lab file's."""

import logging
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from controller_app.discovery.lldp import End, Sightings, describe_links
from controller_app.openflow.rules import CONTROLLER_PORT
from controller_app.openflow.switch import Switch, port_fault
from controller_app.steering.allocation import FUNCTION_PORTS
from controller_app.steering.health import SILENT, LinkFault, link_ports
from topologies.addresses import datapath_text
from topologies.network import Network
from topologies.wiring import Wiring

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED, _MOST_UNREFLECTED = 5, 3
_MOST_STRANGERS = 100
_CHANCE = 1e-9


def _most_unanswered(loss: float) -> int:
    """So many that a link's declared loss does not take them all by chance."""
    if not 0 < loss < 1:
        return _MOST_UNANSWERED
    return max(math.ceil(math.log(_CHANCE) / math.log(loss)), _MOST_UNANSWERED)


class WiringComparison:
    """A link that LLDP has never crossed is reported, but used: a bridge on it may drop LLDP."""

    def __init__(self, network: Network, wiring: Wiring, down: Mapping[int, LinkFault]) -> None:
        self._network, self._wiring = network, wiring
        self.sightings = Sightings()
        self._expected: dict[End, tuple[End, int]] = {}  # the far end, and the link
        self._patience: dict[End, int] = {}
        for index, link in enumerate(network.trunks):
            a, b = (End(*end) for end in link_ports(network, wiring, link))
            self._expected |= {a: (b, index), b: (a, index)}
            self._patience |= dict.fromkeys((a, b), _most_unanswered(link.loss or 0))
            if index in down and down[index].silent:
                self.sightings.leads_to |= {a: b, b: a}
                self.sightings.unanswered.update(dict.fromkeys((a, b), self._patience[a] + 1))
        self._appliance_ports = {
            End(each.node, port)
            for each in network.appliances
            for port in (each.inside_port, each.outside_port)
        }
        self._strangers: set[int] = set()
        self._logged: set[str] = set()

    def note_stranger(self, datapath_id: int) -> None:
        if datapath_id not in self._strangers and len(self._strangers) < _MOST_STRANGERS:
            self._strangers.add(datapath_id)
            _LOG.warning(
                "ignoring datapath %s, which is not in the file", datapath_text(datapath_id)
            )

    def senders(self, switches: Mapping[str, Switch]) -> Iterator[End]:
        """The ports to try in one round. A function or an appliance would pass the frame on."""
        for end, far in self.sightings.leads_to.copy().items():
            unplugged = end.node in switches and port_fault(switches[end.node], *end)
            if far != self._far_end(end) and (unplugged or self._is_silent(end)):
                del self.sightings.leads_to[end]
        for node, switch in switches.items():
            yield End(node, CONTROLLER_PORT)
            for number, port in switch.ports.items():
                end = End(node, number)
                expected = self._far_end(end)
                is_function = number in FUNCTION_PORTS and number not in self._wiring.cabled[node]
                audible = expected is None or expected.node in switches
                if port.up and audible and not is_function and end not in self._appliance_ports:
                    yield end

    def send(self, switch: Switch, sender: End, audible: Collection[str]) -> None:
        """Its loss counts only if the switches at both ends are `audible`."""
        far = self._far_end(sender) or self.sightings.leads_to.get(sender, sender)
        counts = sender.port == CONTROLLER_PORT or (sender.node in audible and far.node in audible)
        self.sightings.send(switch, sender, counts=counts)

    def probe_absent(self, switches: Mapping[str, Switch], audible: Collection[str]) -> None:
        """Have the neighbours of each switch that is not connected see whether it forwards."""
        for end, (far, _) in self._expected.items():
            if far.node in switches:
                self.sightings.unreflected.pop(end, None)
            elif end.node in switches and not port_fault(switches[end.node], *end):
                counts = end.node in audible
                self.sightings.send_for_reflection(switches[end.node], end, counts=counts)

    def forwards(self, node: str, switches: Mapping[str, Switch]) -> bool:
        """It is taken to, unless it has connected neighbours and they all find that it does not."""
        ports = self._wiring.link_port
        facing = [End(other, ports[other][node]) for other in ports[node] if other in switches]
        return not facing or any(
            not port_fault(switches[end.node], *end)
            and self.sightings.unreflected[end]
            <= self._patience[end] - _MOST_UNANSWERED + _MOST_UNREFLECTED
            for end in facing
        )

    def faulty_links(self) -> dict[int, LinkFault]:
        """Why a link that both its ports call up cannot be used, by its position."""
        faulty = {}
        for end, far in self.sightings.leads_to.copy().items():
            if far != self._far_end(end):
                for _, index in filter(None, map(self._expected.get, (end, far))):
                    faulty[index] = LinkFault(f"{end} is cabled to {far}")
            elif self._is_silent(end) or self._is_silent(far):
                faulty[self._expected[end][1]] = SILENT
        return faulty

    def differences(self, switches: Mapping[str, Switch]) -> list[str]:
        found = [
            f"datapath {datapath_text(number)} has connected, and is not in the file"
            for number in sorted(self._strangers.copy())
        ]
        for node, number in self._wiring.datapath_id.items():
            if node not in switches:
                found.append(f"{node} (datapath {datapath_text(number)}) is not connected")
                continue
            for port, what in self._wiring.cabled[node].items():
                if fault := port_fault(switches[node], node, port):
                    found.append(f"{fault}, where the file has {what}")
        for end, (far, _) in self._expected.items():
            heard = end in self.sightings.leads_to or self._is_silent(end)
            if not heard and all(
                e.node in switches and not port_fault(switches[e.node], *e) for e in (end, far)
            ):
                found.append(f"LLDP from {end} has not reached {far} yet")
        return found + self._miscabled(switches)

    def is_calm(self, switches: Mapping[str, Switch]) -> bool:
        """The wiring is the file's, and the last LLDP frame on each link has arrived."""
        awaited = any(self.sightings.unanswered[end] for end in self._expected)
        return not awaited and not self.differences(switches)

    def log_differences(self, switches: Mapping[str, Switch]) -> None:
        current = set(self._miscabled(switches))
        for difference in sorted(current - self._logged):
            _LOG.warning("wiring: %s", difference)
        self._logged = current

    def document(self, switches: dict[str, Switch]) -> dict[str, Any]:
        unusable = {end for end in self._expected if self._is_silent(end)} | {
            End(node, number)
            for node, switch in switches.items()
            for number, port in switch.ports.items()
            if not port.up
        }
        links = [
            link
            for link in describe_links(self.sightings, switches)
            if unusable.isdisjoint(End(link[end], link[f"{end}_port"]) for end in "ab")
        ]
        return {"links": links, "differences": self.differences(switches)}

    def _miscabled(self, switches: Mapping[str, Switch]) -> list[str]:
        leads_to, found = self.sightings.leads_to.copy(), []
        for a, b in self.sightings.cables():
            if b != self._far_end(a):
                there = [self._wiring.cabled[end.node].get(end.port, "nothing") for end in (a, b)]
                found.append(f"{a} is cabled to {b}, where the file has {' and '.join(there)}")
        for end, (far, _) in self._expected.items():
            if self._is_silent(end) and far.node in switches and leads_to.get(end, far) == far:
                found.append(f"LLDP from {end} does not reach {far}")
        return found

    def _is_silent(self, end: End) -> bool:
        return self.sightings.unanswered[end] > self._patience.get(end, _MOST_UNANSWERED)

    def _far_end(self, end: End) -> End | None:
        return self._expected[end][0] if end in self._expected else None
