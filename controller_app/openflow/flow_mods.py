"""The messages that add and delete rules and groups, ready to send.

The framework encodes each field and action, but only once: encoding whole flow-mods with it would
be a third of a repair's time.
"""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.rules import Action, Rule, is_group

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_FLOW_MOD = struct.Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
_MATCH = struct.Struct("!HH")
_APPLY = struct.Struct(ofp.OFP_INSTRUCTION_ACTIONS_PACK_STR)
_INSTRUCTIONS = {
    "metadata": parser.OFPInstructionWriteMetadata,
    "goto": parser.OFPInstructionGotoTable,
}


def additions(datapath: Any, rule: Rule) -> Iterator[Any]:
    """No one message sets a group whether it exists or not. See `is_harmless`."""
    if is_group(rule.cookie):
        buckets = [
            parser.OFPBucket(watch_port=port, actions=[_action(*each) for each in actions])
            for _, port, actions in rule.actions
        ]
        for command in (ofp.OFPGC_ADD, ofp.OFPGC_MODIFY):
            yield parser.OFPGroupMod(datapath, command, ofp.OFPGT_FF, rule.cookie, buckets)
        return
    applied = b"".join(_encoded(each) for each in rule.actions if each[0] not in _INSTRUCTIONS)
    if applied:
        applied = _APPLY.pack(ofp.OFPIT_APPLY_ACTIONS, _APPLY.size + len(applied)) + applied
    instructions = b"".join(_encoded(each) for each in rule.actions if each[0] in _INSTRUCTIONS)
    # In the order of their numbers, each field comes after its prerequisites.
    fields = b"".join(sorted(_field(*each) for each in rule.match))
    yield _flow_mod(
        ofp.OFPFC_ADD, rule.cookie, rule.table, rule.priority, fields, applied + instructions
    )


def is_harmless(error: Any) -> bool:
    return bool(error.type == ofp.OFPET_GROUP_MOD_FAILED and error.code == ofp.OFPGMFC_GROUP_EXISTS)


def deletion(datapath: Any, cookie: int) -> Any:
    if is_group(cookie):
        return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_FF, cookie)
    return _flow_mod(ofp.OFPFC_DELETE, cookie, ofp.OFPTT_ALL, 0, b"", b"")


def _flow_mod(
    command: int, cookie: int, table: int, priority: int, fields: bytes, instructions: bytes
) -> bytes:
    """With a transaction id of 0."""
    is_add = command == ofp.OFPFC_ADD
    mask, flags = (0, ofp.OFPFF_SEND_FLOW_REM) if is_add else (2**64 - 1, 0)
    anywhere = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY
    match = _MATCH.pack(ofp.OFPMT_OXM, _MATCH.size + len(fields)) + fields
    body = _FLOW_MOD.pack(cookie, mask, table, command, 0, 0, priority, *anywhere, flags)
    body += match + bytes(-len(match) % 8) + instructions
    return _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_FLOW_MOD, _HEADER.size + len(body), 0) + body


@lru_cache(maxsize=16384)
def _field(name: str, value: Any) -> bytes:
    wire = bytearray()
    parser.OFPMatch(**{name: value}).serialize(wire, 0)
    return bytes(wire[_MATCH.size : _MATCH.unpack_from(wire)[1]])


@lru_cache(maxsize=8192)
def _encoded(action: Action) -> bytes:
    (kind, *arguments), wire = action, bytearray()
    made = _INSTRUCTIONS[kind](*arguments) if kind in _INSTRUCTIONS else _action(*action)
    made.serialize(wire, 0)
    return bytes(wire)


def _action(kind: str, *arguments: Any) -> Any:
    if kind == "output":
        return parser.OFPActionOutput(arguments[0], ofp.OFPCML_NO_BUFFER)
    if kind == "set":
        return parser.OFPActionSetField(**{arguments[0]: arguments[1]})
    if kind == "group":
        return parser.OFPActionGroup(arguments[0])
    return parser.OFPActionPushVlan() if kind == "push_vlan" else parser.OFPActionPopVlan()
