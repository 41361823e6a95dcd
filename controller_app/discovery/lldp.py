"""Finds what each port is cabled to, and how long the cable takes, with LLDP frames.

A frame carries a random number that is good once, so a host cannot forge one. Its time from
controller to controller includes both switches' connections. Each of those is taken as half the
time of a frame that the switch is told to send straight back. That frame also shows that the
connection is good, without which the loss of another says nothing about a cable.
"""

import secrets
import time
from collections import Counter, defaultdict, deque
from typing import Any, NamedTuple

from controller_app.openflow.framework import build_frame, lldp
from controller_app.openflow.rules import CONTROLLER_PORT, LLDP
from controller_app.openflow.switch import Switch
from controller_app.steering.plain.forwarding import LLDP_MAC, REFLECTED_MAC

_HEADER_BYTES = 14
_SAMPLES = 30
_MOST_AWAITED = 100_000


class End(NamedTuple):
    node: str
    port: int

    def __str__(self) -> str:
        return f"port {self.port} of {self.node}"


def _frame(sender: End, description: bytes, source: str) -> bytes:
    """To the nearest bridge, which no standard one passes on."""
    name = sender.node.encode("ascii", "replace")[:64]
    items = [
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=name),
        lldp.PortID(subtype=lldp.PortID.SUB_LOCALLY_ASSIGNED, port_id=b"%d" % sender.port),
        lldp.TTL(ttl=120),
        lldp.SystemDescription(system_description=description),
        lldp.End(),
    ]
    return build_frame(lldp.LLDP_MAC_NEAREST_BRIDGE, source, LLDP, lldp.lldp(items))


def _description(frame: bytes) -> bytes:
    """Empty if it has none. The parser gives None for a malformed frame, and never raises."""
    message, _, _ = lldp.lldp.parser(frame[_HEADER_BYTES:])
    items = message.tlvs if message else ()
    return next((each.tlv_info for each in items if isinstance(each, lldp.SystemDescription)), b"")


class Sightings:
    """One thread sends, another hears, and any may read."""

    def __init__(self) -> None:
        self._awaited: dict[bytes, tuple[End, float | None]] = {}  # no time if reflected
        self._seconds: dict[End, deque[float]] = defaultdict(lambda: deque(maxlen=_SAMPLES))
        self.leads_to: dict[End, End] = {}  # where each port's frames last arrived
        self.unanswered = Counter[End]()  # frames sent since then
        self.unreflected = Counter[End]()  # frames for the far switch to send back, that it has not

    def is_audible(self, node: str) -> bool:
        """Whether the last frame that the switch was to send straight back has come."""
        return not self.unanswered[End(node, CONTROLLER_PORT)]

    def send(self, switch: Switch, sender: End, *, counts: bool = True) -> None:
        self.unanswered[sender] += counts
        self._send(switch, sender, reflected=False)

    def send_for_reflection(self, switch: Switch, sender: End, *, counts: bool) -> None:
        self.unreflected[sender] += counts
        self._send(switch, sender, reflected=True)

    def _send(self, switch: Switch, sender: End, *, reflected: bool) -> None:
        if len(self._awaited) > _MOST_AWAITED:  # most go to hosts, and never return
            self._awaited = {}
        description = b"sfclab " + secrets.token_hex(12).encode()
        frame = _frame(sender, description, REFLECTED_MAC if reflected else LLDP_MAC)
        self._awaited[description] = sender, None if reflected else time.perf_counter()
        switch.send(sender.port, frame)

    def hear(self, receiver: End, frame: bytes) -> bool:
        """Returns whether it is news."""
        now = time.perf_counter()
        awaited = self._awaited.pop(_description(frame), None)
        if awaited is None:
            return False
        sender, sent = awaited
        if sent is None:
            return receiver == sender and self.unreflected.pop(sender, 0) > 1
        is_news = self.unanswered.pop(sender, 0) > 1
        if sender.port != CONTROLLER_PORT and self.leads_to.get(sender) != receiver:
            self.leads_to[sender], is_news = receiver, True
            self._seconds.pop(sender, None)
        self._seconds[sender].append(now - sent)
        return is_news

    def cables(self) -> list[tuple[End, End]]:
        """Each whose frames have arrived, once."""
        return sorted({(min(ends), max(ends)) for ends in self.leads_to.copy().items()})

    def delay_ms(self, a: End, b: End) -> float | None:
        """From the quickest recent frames each way, which waited behind nothing."""
        ends = (a, b, End(a.node, CONTROLLER_PORT), End(b.node, CONTROLLER_PORT))
        samples = [list(self._seconds.get(end, ())) for end in ends]
        if not all(samples):
            return None
        there, back, at_a, at_b = map(min, samples)
        return round(max(there + back - at_a - at_b, 0) / 2 * 1000, 3)


def is_lldp(frame: bytes) -> bool:
    return frame[12:_HEADER_BYTES] == LLDP.to_bytes(2, "big")


def describe_links(sightings: Sightings, switches: dict[str, Switch]) -> list[dict[str, Any]]:
    links = []
    for a, b in sightings.cables():
        ports = [switches[e.node].ports.get(e.port) for e in (a, b) if e.node in switches]
        speeds = [port.speed_mbps for port in ports if port and port.speed_mbps]
        links.append(
            {"a": a.node, "b": b.node, "a_port": a.port, "b_port": b.port}
            | {"bandwidth_mbps": min(speeds, default=None), "delay_ms": sightings.delay_ms(a, b)}
        )
    return links
