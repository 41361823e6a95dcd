"""Link protection: the rules and fast-failover groups that take a cut link's packets round it.

A packet for a link goes to the egress table with the port in its metadata. There a group sends it
over the link, or else writes the detour's label into its Ethernet source and sends it round. The
far switch looks it up as if it had come over the link, which is why chains' hops are in a table of
their own and match metadata, not the in-port. So all this grows with links, and not with chains.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from controller_app.openflow.headers import Fields
from controller_app.openflow.rules import (
    CHAIN_TABLE,
    EGRESS_TABLE,
    ENTRY_TABLE,
    IN_PORT,
    PLAIN_TABLE,
    TAG_PRESENT,
    UNTAGGED,
    Action,
    Rule,
    Stage,
    make_group,
    make_rule,
)
from controller_app.steering.detours import Detours, Path
from controller_app.steering.health import Faults
from topologies.network import Network
from topologies.wiring import Wiring

_PORT_BITS, _MAY_TURN = 2**32 - 1, 2**32  # of the metadata
_TAGGED = TAG_PRESENT, TAG_PRESENT
_LABELS = "02:5f:c1:00:00:00", "ff:ff:ff:00:00:00"
# The sender's own address is lost under the label. No host learns one from an Ethernet header.
_UNLABELLED = "02:5f:c0:00:00:04"
_DISPATCH, _LABELLED = 400, 21_000  # priorities in the entry table
_DIRECT, _GROUP, _BACK = 100, 200, 300  # and in the egress table


def leaving(network: Network, port: int, *, turning_back: bool = False) -> list[Action]:
    """The actions that send a packet over the link at `port`, which it may have come by."""
    if network.protection == "none":
        return [("output", IN_PORT if turning_back else port)]
    if turning_back:
        return [("metadata", _MAY_TURN | port, _MAY_TURN | _PORT_BITS), ("goto", EGRESS_TABLE)]
    return [("metadata", port, _PORT_BITS), ("goto", EGRESS_TABLE)]


def arriving(network: Network, port: int) -> tuple[int, Fields]:
    """The table and match for tagged packets that have come over the link at `port`."""
    if network.protection == "none":
        return ENTRY_TABLE, {"in_port": port}
    return CHAIN_TABLE, {"metadata": (port, _PORT_BITS)}


@dataclass(frozen=True)
class Protected:
    """Owns the rules of a link's detour, or with None those that never change."""

    link: int | None


class Protection:
    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._network, self._ports = network, wiring.link_port
        self.detours = Detours(network)
        self._given: dict[int, tuple[Path | None, bool]] = {}
        self._rules: dict[int, list[Rule]] = {}

    def changes(self, faults: Faults) -> Iterator[tuple[Protected, list[Rule]]]:
        paths = self.detours.under(faults)
        if paths and not self._given:
            yield Protected(None), list(self._fixed())
        for index, path in paths.items():
            is_down = index in faults.links
            if self._given.get(index) != (path, is_down):
                self._given[index] = path, is_down
                ways = enumerate((path, path[::-1]) if path else (), start=2 * index)
                self._rules[index] = [r for n, way in ways for r in self._detour(n, way, is_down)]
                yield Protected(index), self._rules[index]

    def rules(self, link: int) -> list[Rule]:
        return self._rules.get(link, [])

    def on_the_way(self, crossings: Iterable[tuple[str, str]]) -> Iterator[Rule]:
        """The rules that a chain's packets need besides its own, while these links are up."""
        for a, b in crossings if self._network.protection == "link" else ():
            yield _direct(a, self._ports[a][b])
            yield _dispatch(b, self._ports[b][a])

    def _fixed(self) -> Iterator[Rule]:
        for node, ports in self._ports.items():
            # A label that a host has forged, or that this switch does not know.
            yield make_rule(node, Stage.TRANSIT, _LABELLED - 1, {"eth_src": _LABELS}, [])
            for port in ports.values():
                yield _dispatch(node, port)
                yield _direct(node, port)
                # A detour may end on the very port that the packet must leave by.
                back = {"metadata": (_MAY_TURN | port, _MAY_TURN | _PORT_BITS), "in_port": port}
                yield _egress(node, Stage.TRANSIT, _BACK, back, ("output", IN_PORT))

    def _detour(self, number: int, path: Path, is_down: bool) -> Iterator[Rule]:
        """Labels and groups are numbered by their content, so a new detour is made beside the old.

        A link that is down stays out of its groups, since its ports may be up.
        """
        ports, near, far = self._ports, path[0], path[-1]
        digest = zlib.crc32(repr(path).encode()) % 128
        label = _LABELS[0][:9] + (number << 7 | digest).to_bytes(3, "big").hex(":")
        port, first = ports[near][far], ports[near][path[1]]
        direct = [] if is_down else [(port, [("output", port)])]
        position = list(ports[near]).index(far)
        # It may also begin on the port that the packet came in by.
        for turns_back in (False, True):
            output = "output", IN_PORT if turns_back else first
            group = make_group(
                near,
                position << 9 | digest << 2 | is_down << 1 | turns_back,
                [*direct, (first, [("set", "eth_src", label), output])],
            )
            match: Fields = {"metadata": (port, _PORT_BITS)}
            match |= {"in_port": first} if turns_back else {}
            yield group
            yield _egress(near, Stage.RETURN, _GROUP + turns_back, match, ("group", group.cookie))
        for before, node, after in zip(path, path[1:], path[2:], strict=False):
            match = {"in_port": ports[node][before], "eth_src": label}
            yield make_rule(node, Stage.TRANSIT, _LABELLED, match, [("output", ports[node][after])])
        ending: list[Action] = [
            ("set", "eth_src", _UNLABELLED),
            ("metadata", _MAY_TURN | ports[far][near], _MAY_TURN | _PORT_BITS),
        ]
        for vlan, table in ((UNTAGGED, PLAIN_TABLE), (_TAGGED, CHAIN_TABLE)):
            match = {"in_port": ports[far][path[-2]], "eth_src": label, "vlan_vid": vlan}
            yield make_rule(far, Stage.TRANSIT, _LABELLED, match, [*ending, ("goto", table)])


def _dispatch(node: str, port: int) -> Rule:
    actions = [("metadata", port, _PORT_BITS), ("goto", CHAIN_TABLE)]
    return make_rule(
        node, Stage.TRANSIT, _DISPATCH, {"in_port": port, "vlan_vid": _TAGGED}, actions
    )


def _direct(node: str, port: int) -> Rule:
    """For a link that has no detour, and a switch that refuses groups."""
    return _egress(node, Stage.TRANSIT, _DIRECT, {"metadata": (port, _PORT_BITS)}, ("output", port))


def _egress(node: str, stage: Stage, priority: int, match: Fields, action: Action) -> Rule:
    return make_rule(node, stage, priority, match, [action], EGRESS_TABLE)
