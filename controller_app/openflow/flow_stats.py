"""The entries of a flow-stats reply, decoded only as far as their reader needs.

The framework would decode each whole, on the thread that also hears LLDP and echoes. That takes it
seconds for a large table.
"""

import struct
from functools import cached_property, lru_cache
from typing import Any

from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.messages import actions_of
from controller_app.openflow.rules import Action

_HEAD = struct.Struct(ofp.OFP_FLOW_STATS_0_PACK_STR)


class FlowEntry:
    """It stands in for the framework's own, so other apps of the same manager see no change."""

    def __init__(self, wire: bytes) -> None:
        self._wire = wire
        self.length, self.table_id, _, _, self.priority, *rest = _HEAD.unpack_from(wire)
        self.cookie, self.packet_count, self.byte_count = rest[-3:]

    @classmethod
    def parser(cls, wire: bytes, offset: int) -> "FlowEntry":
        length = int.from_bytes(wire[offset : offset + 2], "big")
        return cls(bytes(wire[offset : offset + length]))

    def actions(self) -> tuple[Action, ...]:
        match_bytes = int.from_bytes(self._wire[_HEAD.size + 2 : _HEAD.size + 4], "big")
        return _actions(self._wire[_HEAD.size + (match_bytes + 7) // 8 * 8 :])

    def fields(self) -> tuple[tuple[str, Any], ...]:
        return tuple(parser.OFPMatch.parser(self._wire, _HEAD.size).items())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._decoded, name)

    @cached_property
    def _decoded(self) -> Any:
        return parser.OFPFlowStats.parser(self._wire, 0)


def defer_decoding() -> None:
    parser.OFPFlowStatsReply.cls_stats_body_cls = FlowEntry


@lru_cache(maxsize=8192)
def _actions(wire: bytes) -> tuple[Action, ...]:
    instructions, offset = [], 0
    while offset < len(wire):
        instructions.append(parser.OFPInstruction.parser(wire, offset))
        offset += instructions[-1].len
    return actions_of(instructions)
