"""One switch's OpenFlow connection, as a `Switch`."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

from controller_app.functions.agent import advertised_driver
from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.messages import (
    actions_of,
    addition,
    deletion,
    error_text,
    packet_out,
    port_of,
)
from controller_app.openflow.rules import COOKIE_MARK, COOKIE_MASK, Rule, Stage, stage_cookies
from controller_app.openflow.switch import Inventory
from controller_app.transport.address import is_loopback

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED = 5
_MESSAGES_PER_BREATH = 200


@dataclass
class _Batch:
    """Requests that end with a barrier, and the replies so far."""

    conclude: Callable[["_Batch"], Any]
    future: Future[Any] = field(default_factory=Future)
    cookies: dict[int, int] = field(default_factory=dict)  # of its flow-mods, by transaction id
    errors: dict[int, str] = field(default_factory=dict)
    flows: list[Any] = field(default_factory=list)
    description: str = ""


class Connection:
    """Requests come from any thread, and replies from the app's."""

    def __init__(self, node: str, datapath: Any, on_change: Callable[[], None]) -> None:
        self.node, self._datapath, self._on_change = node, datapath, on_change
        self.connected = True
        listed = datapath.ports.copy().items()
        self.ports = {number: port_of(port) for number, port in listed if number <= ofp.OFPP_MAX}
        self._xids = count(1)
        self._batches: dict[int, _Batch] = {}  # by the transaction id of each of its requests
        self._unanswered = 0
        self._lock = threading.Lock()

    def survey(self) -> Future[Inventory]:
        def conclude(batch: _Batch) -> Inventory:
            # The description names a socket on this machine, so only a local switch is believed.
            is_local = is_loopback(self._datapath.address[0])
            driver = advertised_driver(batch.description) if is_local else None
            return Inventory({flow.cookie: actions_of(flow) for flow in _flows(batch)}, driver)

        description = parser.OFPDescStatsRequest(self._datapath)
        return self._request([(description, 0), self._flows(COOKIE_MARK, COOKIE_MASK)], conclude)

    def change(self, add: Collection[Rule], delete: Collection[int]) -> Future[dict[int, str]]:
        adds = ((addition(self._datapath, rule), rule.cookie) for rule in add)
        deletes = ((deletion(self._datapath, cookie), cookie) for cookie in delete)
        return self._request(chain(adds, deletes), lambda batch: batch.errors)

    def counters(self) -> Future[dict[int, tuple[int, int]]]:
        return self._request(
            [self._flows(*stage_cookies(Stage.CLASSIFIER))],
            lambda batch: {f.cookie: (f.packet_count, f.byte_count) for f in _flows(batch)},
        )

    def send(self, port: int, frame: bytes) -> None:
        self._send(self._serialised(packet_out(self._datapath, port, frame)))

    def ping(self) -> None:
        self._unanswered += 1
        if self._unanswered <= _MOST_UNANSWERED:
            self._send(self._serialised(parser.OFPEchoRequest(self._datapath)))
        elif self.connected:
            _LOG.warning("switch %s has not answered %d echoes", self.node, _MOST_UNANSWERED)
            self.close()

    def close(self) -> None:
        with self._lock:
            was_connected, self.connected = self.connected, False
            futures = {batch.future for batch in self._batches.values()}
            self._batches.clear()
        for future in futures:
            future.set_exception(ConnectionError("the connection closed"))
        with contextlib.suppress(OSError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)
        if was_connected:
            _LOG.info("switch %s disconnected", self.node)
            self._on_change()

    def port_changed(self, message: Any) -> None:
        number, ports = message.desc.port_no, dict(self.ports)
        ports.pop(number, None)
        if message.reason != ofp.OFPPR_DELETE and number <= ofp.OFPP_MAX:
            ports[number] = port_of(message.desc)
        self.ports = ports
        self._on_change()

    def receive(self, message: Any) -> None:
        self._unanswered = 0
        with self._lock:
            batch = self._batches.get(message.xid)
            if batch is None:
                return
            if isinstance(message, parser.OFPErrorMsg):
                batch.errors[batch.cookies[message.xid]] = error_text(message)
            elif isinstance(message, parser.OFPFlowStatsReply):
                batch.flows += message.body
            elif isinstance(message, parser.OFPDescStatsReply):
                batch.description = message.body.dp_desc.decode(errors="replace")
            if not isinstance(message, parser.OFPBarrierReply):
                return
            for xid in batch.cookies:
                del self._batches[xid]
        try:
            batch.future.set_result(batch.conclude(batch))
        except ConnectionError as error:
            batch.future.set_exception(error)

    def _flows(self, cookie: int, mask: int) -> tuple[Any, int]:
        return parser.OFPFlowStatsRequest(self._datapath, cookie=cookie, cookie_mask=mask), 0

    def _request(
        self, requests: Iterable[tuple[Any, int]], conclude: Callable[[_Batch], Any]
    ) -> Future[Any]:
        batch, wire = _Batch(conclude), bytearray()
        for message, cookie in chain(requests, [(parser.OFPBarrierRequest(self._datapath), 0)]):
            wire += self._serialised(message)
            batch.cookies[message.xid] = cookie
            if len(batch.cookies) % _MESSAGES_PER_BREATH == 0:
                time.sleep(0)  # under eventlet, nothing else runs until this thread waits
        with self._lock:
            if not self.connected:
                batch.future.set_exception(ConnectionError("the connection closed"))
                return batch.future
            self._batches |= dict.fromkeys(batch.cookies, batch)
        self._send(wire)
        return batch.future

    def _serialised(self, message: Any) -> bytearray:
        message.set_xid(next(self._xids) % ofp.MAX_XID)
        message.serialize()
        return bytearray(message.buf)

    def _send(self, wire: bytearray) -> None:
        if self.connected and not self._datapath.send(wire):
            self.close()


def _flows(batch: _Batch) -> list[Any]:
    if batch.errors:
        raise ConnectionError(f"cannot read its table: {batch.errors[0]}")
    return batch.flows
