"""Plain data from the framework's OpenFlow 1.3 messages, and packet-outs."""

from collections.abc import Iterable
from typing import Any

from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.rules import Action
from controller_app.openflow.switch import Port


def packet_out(datapath: Any, port: int, frame: bytes) -> Any:
    output = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)]
    return parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, output, frame)


def actions_of(instructions: Iterable[Any]) -> tuple[Action, ...]:
    """As the rule that was sent had them. One that sfclab never uses equals none of its."""
    found: list[Action] = []
    for instruction in instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            found.append(("goto", instruction.table_id))
        elif instruction.type == ofp.OFPIT_WRITE_METADATA:
            found.append(("metadata", instruction.metadata, instruction.metadata_mask))
        elif instruction.type == ofp.OFPIT_APPLY_ACTIONS:
            found += map(_action, instruction.actions)
        else:
            found.append(("instruction", instruction.type))
    return tuple(found)


def buckets_of(group: Any) -> tuple[Action, ...]:
    kind = "bucket" if group.type == ofp.OFPGT_FF else group.type
    return tuple((kind, b.watch_port, tuple(map(_action, b.actions))) for b in group.buckets)


def _action(action: Any) -> Action:
    if action.type == ofp.OFPAT_OUTPUT:
        return "output", action.port
    if action.type == ofp.OFPAT_SET_FIELD:
        return "set", action.key, action.value
    if action.type == ofp.OFPAT_GROUP:
        return "group", action.group_id
    named = {ofp.OFPAT_PUSH_VLAN: "push_vlan", ofp.OFPAT_POP_VLAN: "pop_vlan"}
    return (named.get(action.type, action.type),)


def port_of(description: Any) -> Port:
    down = description.config & ofp.OFPPC_PORT_DOWN or description.state & ofp.OFPPS_LINK_DOWN
    return Port(description.name.decode(errors="replace"), not down, description.curr_speed / 1000)


def error_text(message: Any) -> str:
    if message.type == ofp.OFPET_EXPERIMENTER:
        return f"error {message.exp_type} of vendor {message.experimenter:#x}"
    kind = ofp.ofp_error_type_to_str(message.type)
    return f"{kind}, {ofp.ofp_error_code_to_str(message.type, message.code)}"
