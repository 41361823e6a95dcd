"""Rules to and from the framework's OpenFlow 1.3 messages."""

from typing import Any

from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.rules import Action, Rule
from controller_app.openflow.switch import Port


def addition(datapath: Any, rule: Rule) -> Any:
    actions, instructions = [], []
    for kind, *arguments in rule.actions:
        if kind == "output":
            actions.append(parser.OFPActionOutput(arguments[0], ofp.OFPCML_NO_BUFFER))
        elif kind == "set":
            actions.append(parser.OFPActionSetField(**{arguments[0]: arguments[1]}))
        elif kind == "push_vlan":
            actions.append(parser.OFPActionPushVlan())
        elif kind == "pop_vlan":
            actions.append(parser.OFPActionPopVlan())
        else:
            instructions.append(parser.OFPInstructionGotoTable(arguments[0]))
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


def actions_of(flow: Any) -> tuple[Action, ...]:
    """As `addition` would have been given them. One that sfclab never uses equals none of its."""
    found: list[Action] = []
    for instruction in flow.instructions:
        if instruction.type == ofp.OFPIT_GOTO_TABLE:
            found.append(("goto", instruction.table_id))
        elif instruction.type == ofp.OFPIT_APPLY_ACTIONS:
            found += map(_action, instruction.actions)
        else:
            found.append(("instruction", instruction.type))
    return tuple(found)


def _action(action: Any) -> Action:
    if action.type == ofp.OFPAT_OUTPUT:
        return "output", action.port
    if action.type == ofp.OFPAT_SET_FIELD:
        return "set", action.key, action.value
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
