"""The Ryu-style app. This is the only module that imports the OpenFlow framework."""

import contextlib
import logging
import socket
import threading
from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count
from typing import Any, ClassVar

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.controller import Datapath
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.controller.ofp_handler import OFPHandler
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller_app.address import is_loopback
from controller_app.controller import Controller
from controller_app.functions.agent import advertised_driver
from controller_app.rules import COOKIE_MARK, COOKIE_MASK, Rule
from controller_app.switch import Survey

_LOG = logging.getLogger(__name__)
_ARP_FRAME_BYTES = 64


@dataclass
class _Batch:
    """Requests that end with a barrier, and the replies so far."""

    future: Future[Any]
    cookies: dict[int, int]  # of its flow-mods, by transaction id
    is_survey: bool
    errors: dict[int, str] = field(default_factory=dict)
    found: set[int] = field(default_factory=set)
    description: str = ""


class _Connection:
    """A `Switch`. Requests come from the reconciler's thread, and replies from the app's."""

    def __init__(self, node: str, datapath: Datapath) -> None:
        self.node, self._datapath = node, datapath
        self.connected = True
        self._xids = count()
        self._batches: dict[int, _Batch] = {}  # by the transaction id of each of its requests
        self._lock = threading.Lock()

    def survey(self) -> Future[Survey]:
        flows = parser.OFPFlowStatsRequest(
            self._datapath, cookie=COOKIE_MARK, cookie_mask=COOKIE_MASK
        )
        return self._send([(parser.OFPDescStatsRequest(self._datapath), 0), (flows, 0)], True)

    def change(self, add: Collection[Rule], delete: Collection[int]) -> Future[dict[int, str]]:
        adds = [(_addition(self._datapath, rule), rule.cookie) for rule in add]
        deletes = [(_deletion(self._datapath, cookie), cookie) for cookie in delete]
        return self._send(adds + deletes, False)

    def close(self) -> None:
        with self._lock:
            self.connected = False
            futures = {batch.future for batch in self._batches.values()}
            self._batches.clear()
        for future in futures:
            future.set_exception(ConnectionError("the connection closed"))
        with contextlib.suppress(OSError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)

    def receive(self, message: Any) -> None:
        with self._lock:
            batch = self._batches.get(message.xid)
            if batch is None:
                return
            if isinstance(message, parser.OFPErrorMsg):
                batch.errors[batch.cookies[message.xid]] = _error_text(message)
            elif isinstance(message, parser.OFPFlowStatsReply):
                batch.found.update(flow.cookie for flow in message.body)
            elif isinstance(message, parser.OFPDescStatsReply):
                batch.description = message.body.dp_desc.decode(errors="replace")
            if not isinstance(message, parser.OFPBarrierReply):
                return
            for xid in batch.cookies:
                del self._batches[xid]
        if not batch.is_survey:
            batch.future.set_result(batch.errors)
        elif batch.errors:
            batch.future.set_exception(ConnectionError(f"cannot read its table: {batch.errors[0]}"))
        else:
            # The description names a socket on this machine, so only a local switch is believed.
            is_local = is_loopback(self._datapath.address[0])
            driver = advertised_driver(batch.description) if is_local else None
            batch.future.set_result(Survey(batch.found, driver))

    def _send(self, requests: list[tuple[Any, int]], is_survey: bool) -> Future[Any]:
        batch = _Batch(Future(), {}, is_survey)
        wire = bytearray()
        for message, cookie in (*requests, (parser.OFPBarrierRequest(self._datapath), 0)):
            message.set_xid(next(self._xids) % ofp.MAX_XID)
            message.serialize()
            wire += message.buf
            batch.cookies[message.xid] = cookie
        with self._lock:
            if not self.connected:
                batch.future.set_exception(ConnectionError("the connection closed"))
                return batch.future
            self._batches |= dict.fromkeys(batch.cookies, batch)
        if not self._datapath.send(wire):
            self.close()
        return batch.future


def _addition(datapath: Datapath, rule: Rule) -> Any:
    actions, instructions = [], []
    for kind, *arguments in rule.actions:
        if kind == "output":
            actions.append(parser.OFPActionOutput(arguments[0], _ARP_FRAME_BYTES))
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
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=instructions,
    )


def _deletion(datapath: Datapath, cookie: int) -> Any:
    return parser.OFPFlowMod(
        datapath,
        cookie=cookie,
        cookie_mask=2**64 - 1,
        table_id=ofp.OFPTT_ALL,
        command=ofp.OFPFC_DELETE,
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )


def _error_text(message: Any) -> str:
    if message.type == ofp.OFPET_EXPERIMENTER:
        return f"error {message.exp_type} of vendor {message.experimenter:#x}"
    kind = ofp.ofp_error_type_to_str(message.type)
    return f"{kind}, {ofp.ofp_error_code_to_str(message.type, message.code)}"


class ChainApp(app_manager.OSKenApp):
    """Hands switches and their replies to the `Controller`. No handler waits for anything."""

    OFP_VERSIONS: ClassVar[list[int]] = [ofp.OFP_VERSION]

    def __init__(self, *args: Any, controller: Controller, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._controller = controller
        self._nodes = {number: node for node, number in controller.wiring.datapath_id.items()}
        self._connections: dict[Datapath, _Connection] = {}

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == DEAD_DISPATCHER:
            if connection := self._connections.pop(datapath, None):
                _LOG.info("switch %s disconnected", connection.node)
                connection.close()
                self._controller.switch_lost()
        elif node := self._nodes.get(datapath.id):
            _LOG.info("switch %s connected", node)
            self._connections[datapath] = _Connection(node, datapath)
            self._controller.switch_connected(node, self._connections[datapath])
        else:
            _LOG.warning("ignoring datapath %#x, which is not in the network", datapath.id)

    @set_ev_cls(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPErrorMsg,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPDescStatsReply,
        ],
        MAIN_DISPATCHER,
    )
    def replied(self, event: Any) -> None:
        if connection := self._connections.get(event.msg.datapath):
            connection.receive(event.msg)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event: Any) -> None:
        message, datapath = event.msg, event.msg.datapath
        connection = self._connections.get(datapath)
        reply = connection and self._controller.answer_arp(connection.node, bytes(message.data))
        if reply:
            output = [parser.OFPActionOutput(message.match["in_port"])]
            datapath.send_msg(
                parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, output, reply)
            )


class _Handshake(OFPHandler):
    """The framework's handshake and echo replies, without the listener that it would start."""

    def start(self) -> None:
        app_manager.OSKenApp.start(self)


class _Datapath(Datapath):
    """os-ken 5 never reports a lost switch: it waits for a sending thread that nothing wakes."""

    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self.close()
            self.send(b"", close_socket=True)


def serve_openflow(controller: Controller, listener: socket.socket) -> None:
    """Run the app for the switches that connect, until `listener` is shut down.

    The framework's threads cannot be stopped. Call this in a daemon thread, so that they are too.
    """
    apps = app_manager.AppManager.get_instance()
    apps.applications_cls.update(handshake=_Handshake, chains=ChainApp)
    apps.instantiate_apps(controller=controller)

    def serve(connection: socket.socket, address: Any) -> None:
        with connection:
            try:
                _Datapath(connection, address).serve()
            except Exception as error:
                _LOG.warning("dropped the connection from %s: %r", address[0], error)

    while True:
        try:
            accepted = listener.accept()
        except ConnectionError:
            continue
        except OSError:
            return
        threading.Thread(target=serve, args=accepted).start()
