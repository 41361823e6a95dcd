"""The framework's events, handed to the controller; and the listener for `sfclab serve`."""

import logging
import socket
import ssl
from typing import Any, ClassVar

from controller_app.openflow import framework
from controller_app.openflow.connection import Connection
from controller_app.openflow.flow_stats import defer_decoding
from controller_app.openflow.framework import handler, ofp, ofp_event
from controller_app.openflow.switch import Owner
from controller_app.openflow.throttle import ThrottledSocket
from controller_app.transport.listening import accept_each
from controller_app.transport.tls import decrypted

_LOG = logging.getLogger(__name__)
_MAIN, _DEAD = handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER


class SwitchEvents(framework.App):
    """Hands switches and their messages to its owner. No handler waits for anything."""

    OFP_VERSIONS: ClassVar[list[int]] = [ofp.OFP_VERSION]

    def __init__(self, *args: Any, owner: Owner, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._connections: dict[Any, Connection] = {}
        self._auxiliary: set[Any] = set()
        self._owner = owner
        defer_decoding()

    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def introduced(self, event: Any) -> None:
        if event.msg.auxiliary_id:
            self._auxiliary.add(event.msg.datapath)

    @handler.set_ev_cls(ofp_event.EventOFPStateChange, [_MAIN, _DEAD])
    def state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == _DEAD:
            self._auxiliary.discard(datapath)
            if connection := self._connections.pop(datapath, None):
                connection.close()
        elif datapath in self._auxiliary:
            # Closed, since a switch may send its packet-ins over one that is open.
            _LOG.debug("closing an auxiliary connection of datapath %x", datapath.id)
            datapath.close()
        elif (node := self._owner.node_of(datapath.id)) is not None:
            self._connections[datapath] = Connection(node, datapath, self._owner.switch_changed)
            self._owner.switch_connected(node, self._connections[datapath])

    @handler.set_ev_cls(
        [
            ofp_event.EventOFPBarrierReply,
            ofp_event.EventOFPEchoReply,
            ofp_event.EventOFPErrorMsg,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPDescStatsReply,
            ofp_event.EventOFPAggregateStatsReply,
            ofp_event.EventOFPGroupDescStatsReply,
            ofp_event.EventOFPPortStatsReply,
        ],
        _MAIN,
    )
    def replied(self, event: Any) -> None:
        if connection := self._connections.get(event.msg.datapath):
            connection.channel.receive(event.msg)

    @handler.set_ev_cls(ofp_event.EventOFPPortStatus, _MAIN)
    def port_changed(self, event: Any) -> None:
        if connection := self._connections.get(event.msg.datapath):
            connection.port_changed(event.msg)

    @handler.set_ev_cls(ofp_event.EventOFPFlowRemoved, _MAIN)
    def flow_removed(self, event: Any) -> None:
        if (connection := self._connections.get(event.msg.datapath)) and not connection.parked:
            self._owner.rule_removed(connection.node, event.msg.cookie)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, _MAIN)
    def packet_in(self, event: Any) -> None:
        if (connection := self._connections.get(event.msg.datapath)) and not connection.parked:
            port = event.msg.match.get("in_port", ofp.OFPP_CONTROLLER)
            if reply := self._owner.packet_in(connection.node, port, bytes(event.msg.data)):
                connection.send(port, reply)


class _Handshake(framework.OFPHandler):
    """The framework's handshake and echo replies, without the listener that it would start."""

    def start(self) -> None:
        framework.App.start(self)


class _Datapath(framework.Datapath):
    """os-ken 5 never reports a lost switch: it waits for a sending thread that nothing wakes."""

    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self.close()
            self.send(b"", close_socket=True)


def serve_openflow(owner: Owner, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
    """Run the app for the switches that connect, until `listener` is shut down.

    The framework's threads cannot be stopped. Call this in a daemon thread, so that they are too.
    """
    apps = framework.AppManager.get_instance()
    apps.applications_cls.update(handshake=_Handshake, chains=SwitchEvents)
    apps.instantiate_apps(owner=owner)

    def serve(connection: socket.socket, address: Any) -> None:
        with decrypted(connection, tls) as plain:
            _Datapath(ThrottledSocket(plain), address).serve()

    accept_each(listener, serve, "OpenFlow")
