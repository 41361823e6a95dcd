"""Rules to and from the framework's OpenFlow 1.3 messages."""

from collections.abc import Iterable, Iterator
from typing import Any

from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.rules import Action, Rule, is_group
from controller_app.openflow.switch import Port


def additions(datapath: Any, rule: Rule) -> Iterator[Any]:
    """No one message sets a group whether it exists or not. See `is_harmless`."""
    if is_group(rule.cookie):
        buckets = [
            parser.OFPBucket(watch_port=port, actions=[_encoded(*each) for each in actions])
            for _, port, actions in rule.actions
        ]
        for command in (ofp.OFPGC_ADD, ofp.OFPGC_MODIFY):
            yield parser.OFPGroupMod(datapath, command, ofp.OFPGT_FF, rule.cookie, buckets)
    else:
        yield _flow_addition(datapath, rule)


def is_harmless(error: Any) -> bool:
    return bool(error.type == ofp.OFPET_GROUP_MOD_FAILED and error.code == ofp.OFPGMFC_GROUP_EXISTS)


def _encoded(kind: str, *arguments: Any) -> Any:
    if kind == "output":
        return parser.OFPActionOutput(arguments[0], ofp.OFPCML_NO_BUFFER)
    if kind == "set":
        return parser.OFPActionSetField(**{arguments[0]: arguments[1]})
    if kind == "group":
        return parser.OFPActionGroup(arguments[0])
    return parser.OFPActionPushVlan() if kind == "push_vlan" else parser.OFPActionPopVlan()


def _flow_addition(datapath: Any, rule: Rule) -> Any:
    actions, instructions = [], []
    for kind, *arguments in rule.actions:
        if kind == "goto":
            instructions.append(parser.OFPInstructionGotoTable(*arguments))
        elif kind == "metadata":
            instructions.append(parser.OFPInstructionWriteMetadata(*arguments))
        else:
            actions.append(_encoded(kind, *arguments))
    if actions:
        instructions.insert(0, parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    return parser.OFPFlowMod(
        datapath,
        cookie=rule.cookie,
        table_id=rule.table,
        priority=rule.priority,
        flags=ofp.OFPFF_SEND_FLOW_REM,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=instructions,
    )


def deletion(datapath: Any, cookie: int) -> Any:
    if is_group(cookie):
        return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_FF, cookie)
    return parser.OFPFlowMod(
        datapath,
        cookie=cookie,
        cookie_mask=2**64 - 1,
        table_id=ofp.OFPTT_ALL,
        command=ofp.OFPFC_DELETE,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )


def packet_out(datapath: Any, port: int, frame: bytes) -> Any:
    output = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)]
    return parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, output, frame)


def actions_of(instructions: Iterable[Any]) -> tuple[Action, ...]:
    """As `additions` would have been given them. One that sfclab never uses equals none of its."""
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
