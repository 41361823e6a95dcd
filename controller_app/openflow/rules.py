"""Flow rules and fast-failover groups as plain data, in OpenFlow 1.3's field names."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

ENTRY_TABLE, PLAIN_TABLE = 0, 1
CHAIN_TABLE, EGRESS_TABLE = 2, 3  # only with link protection
_GROUP_TABLE = -1
IN_PORT, CONTROLLER_PORT = 0xFFFFFFF8, 0xFFFFFFFD
UNTAGGED, TAG_PRESENT = 0x0000, 0x1000
IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
ETH_TYPES = {4: IPV4, 6: IPV6}
ARP_REQUEST, SOLICITATION, ADVERTISEMENT = 1, 135, 136

# A cookie is this mark, the rule's stage, and a digest of the rule. So the cookies in a switch say
# which of sfclab's rules it has, and rules without the mark are someone else's.
COOKIE_MARK, COOKIE_MASK = 0x5FC << 52, 0xFFF << 52
_STAGE_SHIFT = 50
# A group has no cookie. Its id has the mark, and stands for one.
GROUP_MARK, GROUP_MASK = 0x5FC << 20, 0xFFF << 20

# ("output", port), ("push_vlan",), ("pop_vlan",), ("set", field, value), ("group", id),
# ("metadata", value, mask) or ("goto", table). A group has ("bucket", watched port, actions).
Action = tuple[Any, ...]
IPAddress = IPv4Address | IPv6Address


class Stage(IntEnum):
    """Rules go in stage by stage, so that a packet never meets half a path."""

    TRANSIT = 0  # nothing reaches these until a later stage sends it
    RETURN = 1  # from a function back into its chain
    CLASSIFIER = 2  # from a host into a chain
    PLAIN = 3  # into plain forwarding, or to a lease: neither may overtake the classifiers


@dataclass(frozen=True)
class Rule:
    """A match value is exact, or a pair of value and mask. No actions is a drop."""

    node: str
    stage: Stage
    table: int
    priority: int
    match: tuple[tuple[str, Any], ...]
    actions: tuple[Action, ...]

    @cached_property
    def cookie(self) -> int:
        if self.table == _GROUP_TABLE:
            return int(self.match[0][1])
        content = repr((self.table, self.priority, self.match, self.actions)).encode()
        digest = int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "big")
        return COOKIE_MARK | self.stage << _STAGE_SHIFT | digest >> (64 - _STAGE_SHIFT)

    @property
    def slot(self) -> tuple[object, ...]:
        """A switch holds one rule for each slot: adding another overwrites it."""
        return self.node, self.table, self.priority, self.match

    def dropping(self) -> "Rule":
        return replace(self, actions=())


def make_rule(
    node: str,
    stage: Stage,
    priority: int,
    match: Mapping[str, Any],
    actions: Sequence[Action],
    table: int = ENTRY_TABLE,
) -> Rule:
    return Rule(node, stage, table, priority, tuple(sorted(match.items())), tuple(actions))


def make_group(node: str, number: int, buckets: Sequence[tuple[int, Sequence[Action]]]) -> Rule:
    """A fast-failover group, which takes the first bucket whose watched port is up.

    It is a `TRANSIT` rule, so the rules that lead to it must be of a later stage.
    """
    actions = [("bucket", port, tuple(each)) for port, each in buckets]
    return make_rule(node, Stage.TRANSIT, 0, {"id": GROUP_MARK | number}, actions, _GROUP_TABLE)


def is_group(cookie: int) -> bool:
    return cookie & COOKIE_MASK != COOKIE_MARK


class ForeignRule(NamedTuple):
    """One that sfclab did not add, and never touches."""

    node: str
    table: int
    priority: int
    match: tuple[tuple[str, Any], ...]


def stage_cookies(stage: Stage) -> tuple[int, int]:
    """The cookie and mask that select one stage's rules."""
    return COOKIE_MARK | stage << _STAGE_SHIFT, COOKIE_MASK | 3 << _STAGE_SHIFT


def stage_of(cookie: int) -> Stage:
    return Stage(cookie >> _STAGE_SHIFT & 3)
