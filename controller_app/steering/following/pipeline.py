"""What one switch does with a packet, by the rules that it has confirmed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.headers import Fields
from controller_app.openflow.matching import field_matches
from controller_app.openflow.rules import IN_PORT, TAG_PRESENT, UNTAGGED, Action, Rule
from controller_app.openflow.switch import port_fault


class Hit(NamedTuple):
    rule: Rule
    chains: list[str]  # that own it


class Pipeline:
    def __init__(self, tables: FlowTables, node: str) -> None:
        self._node, self._switch = node, tables.switch(node)
        self._installed = tables.installed(node)

    def hits(self, table: int, fields: Fields) -> list[Hit]:
        """The rules that match, with the one that wins first."""
        found = [
            Hit(rule, [owner for owner in owners if isinstance(owner, str)])
            for rule, owners in self._installed
            if rule.table == table
            and all(field_matches(value, fields.get(key)) for key, value in rule.match)
        ]
        return sorted(found, key=lambda hit: -hit.rule.priority)

    def apply(self, actions: Sequence[Action], fields: Fields) -> Iterator[int]:
        """Changes the fields, and yields each port that the packet is sent to as it then is."""
        for kind, *arguments in actions:
            if kind == "output":
                yield fields["in_port"] if arguments[0] == IN_PORT else arguments[0]
            elif kind == "group":
                yield from self.apply(self._live_bucket(arguments[0]), fields)
            elif kind == "set":
                fields[arguments[0]] = arguments[1]
            elif kind == "metadata":
                fields[kind] = fields[kind] & ~arguments[1] | arguments[0]
            elif kind != "goto":
                fields["vlan_vid"] = TAG_PRESENT if kind == "push_vlan" else UNTAGGED

    def _live_bucket(self, group: int) -> Sequence[Action]:
        live = (
            actions
            for rule, _ in self._installed
            if rule.cookie == group
            for _, port, actions in rule.actions
            if self._switch and not port_fault(self._switch, self._node, port)
        )
        return next(live, ())


def next_table(rule: Rule) -> int | None:
    return next((action[1] for action in rule.actions if action[0] == "goto"), None)
