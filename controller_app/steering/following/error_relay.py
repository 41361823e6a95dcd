"""Sends on each ICMP error that `error_traps` hand over, as a reply to the packet that it quotes.

So it passes the same functions as that connection's replies, and a NAT translates it.
"""

import struct
from collections.abc import Callable
from ipaddress import ip_address
from typing import NamedTuple

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.headers import IPV6_FRAGMENT, Fields, match_fields
from controller_app.openflow.matching import field_matches
from controller_app.openflow.rules import (
    CONTROLLER_PORT,
    ENTRY_TABLE,
    ETH_TYPES,
    TAG_PRESENT,
    UNTAGGED,
)
from controller_app.steering.classifiers import reply_claims
from controller_app.steering.compiler import reclassifies
from controller_app.steering.deployment import Deployment
from controller_app.steering.error_traps import ERROR_TYPES, TRAP_PRIORITY
from controller_app.steering.following.pipeline import Hit, Pipeline, next_table
from placement.model.match import PROTOCOL_NUMBERS, protocol_number
from topologies.network import Network
from topologies.routing import host_for
from topologies.wiring import Wiring

# The thread that relays also reads the switches' echoes, so a flood of errors gets only so much.
_SHARE_OF_TIME, _BURST_S = 0.1, 0.5
_MOST_REMEMBERED = 4096
_VLAN = b"\x81\x00"


class _Error(NamedTuple):
    link: Fields  # where it came in, and its Ethernet header
    packet: bytes  # from its IP header on
    own: Fields
    reply: Fields | None  # to the packet that it quotes, if it is addressed to that one's sender
    identity: tuple[str, bytes]  # its source and what it quotes, which no shared function changes


class ErrorRelay:
    """For one thread."""

    def __init__(
        self,
        network: Callable[[], Network],
        wiring: Wiring,
        tables: FlowTables,
        deployment_of: Callable[[str], Deployment | None],
        clock: Callable[[], float],
    ) -> None:
        self._network, self._wiring, self._tables = network, wiring, tables
        self._deployment_of, self._clock = deployment_of, clock
        self._relayed: dict[tuple[str, bytes], None] = {}  # as replies, lately
        self._free_at = 0.0

    def hear(self, node: str, port: int, frame: bytes) -> bool:
        """Returns whether the frame is an ICMP error."""
        error, started = _read(port, frame), self._clock()
        if error is not None and self._free_at < started + _BURST_S / _SHARE_OF_TIME:
            for at, output, link in self._sendings(node, error):
                if output != CONTROLLER_PORT and (switch := self._tables.switch(at)):
                    switch.send(output, _frame(link, error))
            spent_s = self._clock() - started
            self._free_at = max(self._free_at, started) + spent_s / _SHARE_OF_TIME
        return error is not None

    def _sendings(self, node: str, error: _Error) -> list[tuple[str, int, Fields]]:
        pipeline = Pipeline(self._tables, node)
        hits, sent = _follow(pipeline, node, error.link | (error.reply or error.own))
        if not error.reply:
            return sent
        taken = next((hit.rule for hit in hits if self._is_two_way(hit)), None)
        # After a shared function, a forged quotation could lead into another chain.
        if taken and (not reclassifies(taken) or error.identity in self._relayed):
            self._relayed[error.identity] = None
            if len(self._relayed) > _MOST_REMEMBERED:
                del self._relayed[next(iter(self._relayed))]
            return sent
        hits, sent = _follow(pipeline, node, error.link | error.own)
        if not any(hit.chains for hit in hits):
            for trap in pipeline.hits(ENTRY_TABLE, error.link | error.own):
                for deployment in filter(None, map(self._deployment_of, trap.chains)):
                    if back := self._way_back(deployment, node, error):
                        return [back]
        return sent

    def _is_two_way(self, hit: Hit) -> bool:
        return any(each and each.chain.symmetric for each in map(self._deployment_of, hit.chains))

    def _way_back(
        self, deployment: Deployment, node: str, error: _Error
    ) -> tuple[str, int, Fields] | None:
        """A one-way chain has no rules for it, so it is handed to each translator in turn."""
        if deployment.chain.symmetric:
            return None
        network, reply, at = self._network(), error.reply or {}, (node, error.link["in_port"])
        insides = [(each.node, each.inside_port) for each in deployment.instances]
        position = insides.index(at) if at in insides else None
        ahead = [each for each in deployment.instances[:position] if each.translates]
        senders = deployment.chain.ends(network).senders
        host = host_for(ip_address(reply.get("ipv4_dst") or reply["ipv6_dst"]), senders)
        if position is not None:
            is_own = host or deployment.translation(position).source == reply.get("ipv4_dst", "")
            if deployment.instances[position].shared and not is_own:
                return None
        elif not any(
            all(field_matches(value, reply.get(key)) for key, value in fields.items())
            for claim in reply_claims(network, deployment)
            for fields in match_fields(claim.match)
        ):
            return None
        if ahead:
            appliance = network.appliance_named.get(ahead[-1].appliance or "")
            mac = appliance.outside_mac if appliance else None
            return ahead[-1].node, ahead[-1].outside_port, _addressed(error, mac)
        host = host or senders[0]
        return host.node, self._wiring.host_port[host.name], _addressed(error, host.mac)


def _follow(
    pipeline: Pipeline, node: str, fields: Fields
) -> tuple[list[Hit], list[tuple[str, int, Fields]]]:
    """As if there were no traps: the rules that take the packet, and where it is sent."""
    hits: list[Hit] = []
    sent: list[tuple[str, int, Fields]] = []
    table: int | None = ENTRY_TABLE
    while table is not None:
        found = (h for h in pipeline.hits(table, fields) if h.rule.priority != TRAP_PRIORITY)
        if (hit := next(found, None)) is None:
            break
        hits.append(hit)
        sent += ((node, port, dict(fields)) for port in pipeline.apply(hit.rule.actions, fields))
        table = next_table(hit.rule)
    return hits, sent


def _addressed(error: _Error, mac: str | None) -> Fields:
    return error.link | ({"eth_dst": mac} if mac else {})


def _frame(link: Fields, error: _Error) -> bytes:
    macs = bytes.fromhex((link["eth_dst"] + link["eth_src"]).replace(":", ""))
    tag = _VLAN + struct.pack("!H", link["vlan_vid"] & ~TAG_PRESENT) if link["vlan_vid"] else b""
    return macs + tag + struct.pack("!H", error.own["eth_type"]) + error.packet


def _read(port: int, frame: bytes) -> _Error | None:
    """The framework's parsers want whole packets, and a quotation is cut short."""
    is_tagged = frame[12:14] == _VLAN
    packet = frame[18 if is_tagged else 14 :]
    try:
        tag, eth_type = struct.unpack_from("!HH", frame, 14 if is_tagged else 10)
        version = {number: version for version, number in ETH_TYPES.items()}[eth_type]
        src, dst, own, message = _headers(packet, version)
        kind, quoted = message[0], message[8:]
    except (struct.error, KeyError, IndexError):
        return None
    if own["ip_proto"] != protocol_number("icmp", version) or kind not in ERROR_TYPES[version]:
        return None
    link = {
        "in_port": port,
        "metadata": 0,
        "vlan_vid": TAG_PRESENT | tag & 0xFFF if is_tagged else UNTAGGED,
        "eth_dst": frame[:6].hex(":"),
        "eth_src": frame[6:12].hex(":"),
    }
    own |= {f"ipv{version}_src": src, f"ipv{version}_dst": dst, f"icmpv{version}_type": kind}
    return _Error(link, packet, own, _reply_to(quoted, version, dst), (src, quoted))


def _reply_to(quoted: bytes, version: int, addressee: str) -> Fields | None:
    try:
        src, dst, fields, payload = _headers(quoted, version)
        ports = struct.unpack_from("!HH", payload)
    except struct.error:
        return None
    for name in ("tcp", "udp"):
        if fields["ip_proto"] == PROTOCOL_NUMBERS[name]:
            fields |= {f"{name}_src": ports[1], f"{name}_dst": ports[0]}
    addresses = {f"ipv{version}_src": dst, f"ipv{version}_dst": src}
    return fields | addresses if src == addressee else None


def _headers(packet: bytes, version: int) -> tuple[str, str, Fields, bytes]:
    """The two addresses, the other fields, and the payload unless it is a later fragment."""
    if version == 4:
        first, kind, offset, protocol, src, dst = struct.unpack_from("!BB4xHxB2x4s4s", packet)
        payload = b"" if offset & 0x1FFF else packet[4 * (first & 0xF) :]
    else:
        first, protocol, src, dst = struct.unpack_from("!H4xBx16s16s", packet)
        kind, payload = first >> 4 & 0xFF, packet[40:]
        if protocol == IPV6_FRAGMENT:
            protocol, offset = struct.unpack_from("!BxH", payload)
            payload = b"" if offset & 0xFFF8 else payload[8:]
    fields = {"eth_type": ETH_TYPES[version], "ip_proto": protocol, "ip_dscp": kind >> 2}
    return str(ip_address(src)), str(ip_address(dst)), fields, payload
