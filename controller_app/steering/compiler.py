"""A deployment's flow rules: a pure function of the stored intent.

The first switch classifies a packet and pushes a VLAN tag. A tag means something on one link only
and is swapped at each hop, so a rule matches (in-port, tag) and a revisit is no special case. The
tag is popped before a function. After it, the function's own port identifies the chain, whatever
headers it rewrote. After a shared function the headers do, and so only packets that will be
classified into the same chain again are let into it. Several sources meet at the first
function, and from there replies part by their destination.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

from controller_app.openflow.headers import (
    Fields,
    fragment_fields,
    is_later_fragment,
    narrowed_fields,
)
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
from controller_app.steering.classifiers import Claim, claims, return_claims
from controller_app.steering.deployment import Deployment, Leg
from controller_app.steering.error_traps import (
    end_traps,
    inside_traps,
    may_miss_errors,
    needs_end_traps,
    traps,
)
from controller_app.steering.protection import arriving, leaving
from placement.model.match import IPNetwork
from topologies.network import Host, Network
from topologies.routing import prefixes_of
from topologies.wiring import Wiring

_HOP_PRIORITY = 500
# Each chain priority has a band of rule priorities. Odd ones narrow the rule below them.
_FIRST_BAND, _BAND = 1000, 8
_LATER_FRAGMENT, _REPLY, _FORWARD, _FRAGMENT = -1, 0, 2, 4


class _Arrival(NamedTuple):
    """Packets at one switch that have yet to be sent on."""

    node: str
    stage: Stage
    priority: int
    match: Fields
    table: int = ENTRY_TABLE
    link_port: int | None = None  # by which they came, with a tag
    copies: tuple[Action, ...] = ()  # for the taps that they have passed here, with the tag popped
    is_narrowed: bool = False

    def rule(self, actions: Sequence[Action]) -> Rule:
        actions = [*self.copies, *actions] if actions else []
        return make_rule(self.node, self.stage, self.priority, self.match, actions, self.table)

    def narrowed(self, match: Fields) -> "_Arrival":
        """Some of them, whose rule comes before that for all."""
        priority = self.priority + (not self.is_narrowed)
        return self._replace(match=match, priority=priority, is_narrowed=True)

    def within(self, end: str, prefixes: Iterable[IPNetwork]) -> list["_Arrival"]:
        matches = (narrowed_fields(self.match, end, prefix) for prefix in prefixes)
        return [self.narrowed(match) for match in matches if match is not None]

    @property
    def tagged(self) -> bool:
        return self.link_port is not None and not self.copies

    @property
    def popping(self) -> list[Action]:
        return [("pop_vlan",)] if self.tagged else []


class _Stop(NamedTuple):
    """A function, as packets that go one way meet it."""

    node: str
    entry_port: int
    exit_port: int | None  # a tap has none
    mac: str | None  # to address frames to
    returns: list[Claim] | None  # if it is shared


def compile_chain(network: Network, wiring: Wiring, deployment: Deployment) -> list[Rule]:
    ends, taken = deployment.chain.ends(network), claims(network, deployment)
    symmetric = deployment.chain.symmetric
    # Another chain's traps may bring it an error, so those at shared functions are always there.
    walk = _Walk(network, wiring, relayed=symmetric and may_miss_errors(deployment))

    entries, onward = deployment.legs(reply=False)
    arrivals = []
    for source, leg in zip(ends.sources, entries, strict=True):
        own = (claim for claim in taken if not claim.reply and claim.end == source)
        arrivals += walk.cross(walk.classify(own), leg)
    for stop, leg in zip(_stops(network, deployment, reply=False), onward, strict=True):
        arrivals = walk.cross(walk.visit(arrivals, stop), leg)
    walk.deliver(arrivals, ends.destination.hosts)

    if symmetric:
        exits, back = deployment.legs(reply=True)
        arrivals = walk.classify(claim for claim in taken if claim.reply)
        for leg, stop in zip(back, _stops(network, deployment, reply=True)[::-1], strict=True):
            arrivals = walk.visit(walk.cross(arrivals, leg), stop)
        walk.deliver(walk.cross(arrivals, exits[0]), ends.sources[0].hosts)
        for source, leg in zip(ends.sources[1:], exits[1:], strict=True):
            prefixes = [each for host in source.hosts for each in prefixes_of(host, network.hosts)]
            parted = [each for arrival in arrivals for each in arrival.within("dst", prefixes)]
            walk.deliver(walk.cross(parted, leg), source.hosts)
    else:
        walk.rules += inside_traps(deployment, taken)
    if needs_end_traps(network, deployment):
        walk.rules += end_traps(network, wiring, deployment)
    return list(dict.fromkeys(walk.rules))


def classifies_replies(rule: Rule) -> bool:
    return (rule.priority - _FIRST_BAND) % _BAND < _FORWARD


def reclassifies(rule: Rule) -> bool:
    """Whether it takes packets from a shared function."""
    return rule.stage == Stage.RETURN and rule.priority >= _FIRST_BAND


def _stops(network: Network, deployment: Deployment, *, reply: bool) -> list[_Stop]:
    found = []
    for index, each in enumerate(deployment.instances):
        appliance = network.appliance_named.get(each.appliance or "")
        mac = (appliance.outside_mac if reply else appliance.inside_mac) if appliance else None
        ports = (each.inside_port, each.outside_port)[:: -1 if reply else 1]
        returns = None
        if each.shared:
            returns = [c for c in return_claims(network, deployment, index) if c.reply == reply]
        if each.is_tap:
            found.append(_Stop(each.node, each.inside_port, None, None, None))
        else:
            found.append(_Stop(each.node, ports[0], ports[1], mac, returns))
    return found


class _Walk:
    """Each step adds the rules for the packets that have arrived, and says where they go."""

    def __init__(self, network: Network, wiring: Wiring, *, relayed: bool) -> None:
        self._network, self._wiring, self._relayed = network, wiring, relayed
        self.rules: list[Rule] = []

    def classify(self, taken: Iterable[Claim]) -> list[_Arrival]:
        arrivals = []
        for claim in taken:
            dropped = () if claim.fragments or not claim.is_known else fragment_fields(claim.match)
            ports = [self._wiring.host_port[host.name] for host in claim.end.hosts]
            for port in ports:
                arrivals += _classified(claim.node, Stage.CLASSIFIER, port, claim)
            for fields, port in product(dropped, ports):
                # A chain of this priority may take later fragments. Ours lack their first.
                place = _LATER_FRAGMENT if is_later_fragment(fields) else _FRAGMENT
                priority, match = _band(claim) + place, fields | _from(port)
                self.rules.append(make_rule(claim.node, Stage.CLASSIFIER, priority, match, []))
        return arrivals

    def cross(self, arrivals: list[_Arrival], leg: Leg) -> list[_Arrival]:
        network, ports = self._network, self._wiring.link_port
        for (node, onward), number in zip(pairwise(leg.path), leg.tags, strict=True):
            tag, port, far_port = TAG_PRESENT | number, ports[node][onward], ports[onward][node]
            for arrival in arrivals:
                pushing: list[Action] = [] if arrival.tagged else [("push_vlan",)]
                sending = leaving(network, port, turning_back=port == arrival.link_port)
                self.rules.append(arrival.rule([*pushing, ("set", "vlan_vid", tag), *sending]))
            table, match = arriving(network, far_port)
            match = match | {"vlan_vid": tag}
            arrivals = [_Arrival(onward, Stage.TRANSIT, _HOP_PRIORITY, match, table, far_port)]
        return arrivals

    def visit(self, arrivals: list[_Arrival], stop: _Stop) -> list[_Arrival]:
        entering = [*_addressing(stop.mac), ("output", stop.entry_port)]
        if stop.exit_port is None:
            return [a._replace(copies=(*a.copies, *a.popping, *entering)) for a in arrivals]
        if stop.returns is None:
            self.rules += (each.rule([*each.popping, *entering]) for each in arrivals)
            return [_Arrival(stop.node, Stage.RETURN, _HOP_PRIORITY, _from(stop.exit_port))]
        for arrival in arrivals:
            self.rules += _guarded(arrival, [*arrival.popping, *entering], stop.returns)
            if self._relayed and "eth_type" not in arrival.match:
                self.rules += traps(stop.node, arrival.match, stop.returns, arrival.table)
        if self._relayed:
            self.rules += traps(stop.node, _from(stop.exit_port), stop.returns)
        return [
            arrival
            for claim in stop.returns
            for arrival in _classified(stop.node, Stage.RETURN, stop.exit_port, claim)
        ]

    def deliver(self, arrivals: list[_Arrival], hosts: Sequence[Host]) -> None:
        """To the host that the destination leads to, and failing that to the first."""
        for index, host in enumerate(hosts):
            port, prefixes = self._wiring.host_port[host.name], None
            for arrival in arrivals:
                output = "output", IN_PORT if port == arrival.match.get("in_port") else port
                actions = [*arrival.popping, *_addressing(host.mac), output]
                if index or arrival.is_narrowed:
                    prefixes = prefixes or prefixes_of(host, self._network.hosts)
                    self.rules += (each.rule(actions) for each in arrival.within("dst", prefixes))
                else:
                    self.rules.append(arrival.rule(actions))


def _band(claim: Claim) -> int:
    return _FIRST_BAND + _BAND * claim.priority


def _classified(node: str, stage: Stage, port: int, claim: Claim) -> list[_Arrival]:
    priority = _band(claim) + (_REPLY if claim.reply else _FORWARD)
    return [_Arrival(node, stage, priority, each | _from(port)) for each in claim.fields]


def _guarded(arrival: _Arrival, entering: list[Action], returns: list[Claim]) -> Iterator[Rule]:
    """Into a shared function, for the packets that one of `returns` will take again."""
    if "eth_type" not in arrival.match:
        guards = (fields for claim in returns for fields in claim.fields)
        yield from (arrival.narrowed(arrival.match | each).rule(entering) for each in guards)
        return
    # It has just been classified, and at most its source is still open.
    sources = dict.fromkeys(c.match.src for c in returns if c.is_known and c.match.src)
    open_to = arrival.within("src", sources)
    if any(each.match == arrival.match for each in open_to):
        yield arrival.rule(entering)
    else:
        yield arrival.rule([])
        yield from (each.rule(entering) for each in open_to)


def _addressing(mac: str | None) -> list[Action]:
    return [("set", "eth_dst", mac)] if mac else []


def _from(port: int) -> Fields:
    return {"in_port": port, "vlan_vid": UNTAGGED}
