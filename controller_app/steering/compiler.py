"""A deployment's flow rules: a pure function of the stored intent.

The first switch classifies a packet and pushes a VLAN tag. A tag means something on one link only
and is swapped at each hop, so a rule matches (in-port, tag) and a revisit is no special case. The
tag is popped before a function. After it, the function's own port identifies the chain, whatever
headers it rewrote. After a shared function the headers do, and so only packets that will be
classified into the same chain again are let into it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

from controller_app.openflow.headers import Fields, fragment_fields, match_fields, prefix_fields
from controller_app.openflow.matching import field_matches
from controller_app.openflow.rules import (
    ENTRY_TABLE,
    IN_PORT,
    TAG_PRESENT,
    UNTAGGED,
    Action,
    Rule,
    Stage,
    make_rule,
)
from controller_app.steering.classifiers import Claim, claims, host_prefix, return_claims
from controller_app.steering.deployment import Deployment
from controller_app.steering.protection import arriving, leaving
from topologies.network import Host, Network
from topologies.wiring import Wiring

_HOP_PRIORITY = 500
# Each chain priority has a band of rule priorities. Odd ones narrow the rule below them.
_FIRST_BAND, _BAND = 1000, 8
_REPLY, _FORWARD, _FRAGMENT = 0, 2, 4


@dataclass(frozen=True)
class _Arrival:
    """Packets at one switch that have yet to be sent on."""

    stage: Stage
    priority: int
    match: Fields
    table: int = ENTRY_TABLE

    def rule(self, node: str, actions: Sequence[Action], narrowed: Fields | None = None) -> Rule:
        priority = self.priority + (narrowed is not None)
        match = self.match | (narrowed or {})
        return make_rule(node, self.stage, priority, match, actions, self.table)

    @property
    def tagged(self) -> bool:
        return self.stage == Stage.TRANSIT


class _Stop(NamedTuple):
    """A function, as packets that go one way meet it."""

    entry_port: int
    exit_port: int
    mac: str | None  # to address frames to
    returns: list[Claim] | None  # if it is shared


def compile_chain(network: Network, wiring: Wiring, deployment: Deployment) -> list[Rule]:
    paths, taken, tags = deployment.paths, claims(network, deployment), iter(deployment.tags)
    there, back = [], []
    for index, instance in enumerate(deployment.instances):
        appliance = network.appliance_named.get(instance.appliance or "")
        macs = (appliance.inside_mac, appliance.outside_mac) if appliance else (None, None)
        returns = return_claims(network, deployment, index) if instance.shared else None
        inside, outside = instance.inside_port, instance.outside_port
        onward, replies = (
            None if returns is None else _going(returns, reply=r) for r in (False, True)
        )
        there.append(_Stop(inside, outside, macs[0], onward))
        back.append(_Stop(outside, inside, macs[1], replies))
    rules = list(_direction(network, wiring, _going(taken, reply=False), paths, there, tags))
    if deployment.chain.symmetric:
        paths = [path[::-1] for path in reversed(paths)]
        rules += _direction(network, wiring, _going(taken, reply=True), paths, back[::-1], tags)
    return rules


def classifies_replies(rule: Rule) -> bool:
    return (rule.priority - _FIRST_BAND) % _BAND < _FORWARD


def _going(listed: Sequence[Claim], *, reply: bool) -> list[Claim]:
    return [claim for claim in listed if claim.reply == reply]


def _direction(
    network: Network,
    wiring: Wiring,
    taken: list[Claim],
    paths: Sequence[tuple[str, ...]],
    stops: list[_Stop],
    tags: Iterator[int],
) -> Iterator[Rule]:
    arrivals = []
    for claim, host in product(taken, network.hosts_at[paths[0][0]]):
        port = wiring.host_port[host.name]
        arrivals += _classified(Stage.CLASSIFIER, port, claim)
        priority = _FIRST_BAND + _BAND * claim.priority + _FRAGMENT
        for fields in fragment_fields(claim.match):
            yield make_rule(claim.node, Stage.CLASSIFIER, priority, fields | _from(port), [])

    for index, path in enumerate(paths):
        for node, onward in pairwise(path):
            tag = TAG_PRESENT | next(tags)
            send = [("set", "vlan_vid", tag), *leaving(network, wiring.link_port[node][onward])]
            for arrival in arrivals:
                yield arrival.rule(node, send if arrival.tagged else [("push_vlan",), *send])
            table, match = arriving(network, wiring.link_port[onward][node])
            arrivals = [_Arrival(Stage.TRANSIT, _HOP_PRIORITY, match | {"vlan_vid": tag}, table)]

        if index == len(stops):
            for arrival in arrivals:
                yield from _deliveries(wiring, network.hosts_at[path[-1]], arrival)
            return
        stop = stops[index]
        yield from _entries(path[-1], arrivals, stop)
        if stop.returns is None:
            arrivals = [_Arrival(Stage.RETURN, _HOP_PRIORITY, _from(stop.exit_port))]
        else:
            arrivals = [
                arrival
                for claim in stop.returns
                for arrival in _classified(Stage.RETURN, stop.exit_port, claim)
            ]


def _classified(stage: Stage, port: int, claim: Claim) -> list[_Arrival]:
    priority = _FIRST_BAND + _BAND * claim.priority + (_REPLY if claim.reply else _FORWARD)
    return [_Arrival(stage, priority, each | _from(port)) for each in match_fields(claim.match)]


def _entries(node: str, arrivals: list[_Arrival], stop: _Stop) -> Iterator[Rule]:
    guards = [fields for claim in stop.returns or () for fields in match_fields(claim.match)]
    sources = {
        tuple(prefix_fields("src", claim.match.src).items()): None
        for claim in stop.returns or ()
        if claim.match.src is not None
    }
    for arrival in arrivals:
        actions = [*_popping(arrival), *_addressing(stop.mac), ("output", stop.entry_port)]
        if stop.returns is None:
            yield arrival.rule(node, actions)
        elif "eth_type" not in arrival.match:
            yield from (arrival.rule(node, actions, guard) for guard in guards)
        else:  # it has just been classified, and at most its source is still open
            open_to = [dict(each) for each in sources if each[0][1] == arrival.match["eth_type"]]
            if any(each.items() <= arrival.match.items() for each in open_to):
                yield arrival.rule(node, actions)
            else:
                yield arrival.rule(node, [])
                yield from (arrival.rule(node, actions, source) for source in open_to)


def _deliveries(wiring: Wiring, hosts: list[Host], arrival: _Arrival) -> Iterator[Rule]:
    """To the host that is addressed, and failing that to the first, as a gateway."""

    def deliver(host: Host, narrowed: Fields | None) -> Rule:
        port = wiring.host_port[host.name]
        output = ("output", IN_PORT if port == arrival.match.get("in_port") else port)
        return arrival.rule(
            host.node, [*_popping(arrival), *_addressing(host.mac), output], narrowed
        )

    yield deliver(hosts[0], None)
    for host in hosts[1:]:
        for address in host.addresses:
            addressed = prefix_fields("dst", host_prefix(address))
            same_version = arrival.match.get("eth_type") in (None, addressed["eth_type"])
            matched = arrival.match.get(f"ipv{address.version}_dst", str(address))
            if same_version and field_matches(matched, str(address)):
                yield deliver(host, addressed)


def _popping(arrival: _Arrival) -> list[Action]:
    return [("pop_vlan",)] if arrival.tagged else []


def _addressing(mac: str | None) -> list[Action]:
    return [("set", "eth_dst", mac)] if mac else []


def _from(port: int) -> Fields:
    return {"in_port": port, "vlan_vid": UNTAGGED}
