"""Requests to one switch and their replies, at a pace that leaves room for echoes and LLDP."""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any

from controller_app.openflow.flow_mods import is_harmless
from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.messages import error_text

_LOG = logging.getLogger(__name__)
_MOST_UNANSWERED = 5
# A long run of requests goes in windows, each once the one before is confirmed. They are sized so
# that nothing waits behind one for much longer than `_WINDOW_S`.
LEAST_WINDOW, _MOST_WINDOW, _WINDOW_S = 32, 256, 0.1

Request = tuple[Any, int]  # a message or its bytes, and the key for its error


@dataclass
class Replies:
    errors: dict[int, str] = field(default_factory=dict)
    messages: list[Any] = field(default_factory=list)

    def bodies(self, kind: type[Any]) -> list[Any]:
        return [message.body for message in self.messages if isinstance(message, kind)]

    def entries(self, kind: type[Any]) -> list[Any]:
        return [entry for body in self.bodies(kind) for entry in body]


@dataclass
class _Batch:
    """Requests that end with a barrier, and the replies so far."""

    wire: bytearray = field(default_factory=bytearray)
    keys: dict[int, int] = field(default_factory=dict)  # by transaction id
    replies: Replies = field(default_factory=Replies)
    future: Future[Replies] = field(default_factory=Future)
    sent_at: float = 0
    seconds: float = 0


class Channel:
    """Requests come from any thread, and replies from the app's."""

    def __init__(self, node: str, datapath: Any, on_close: Callable[[], None]) -> None:
        self._node, self._datapath, self._on_close = node, datapath, on_close
        self.open, self.answered = True, 0
        self._xids = count(1)
        self._batches: dict[int, _Batch] = {}  # by the transaction id of each of its requests
        self._unanswered = 0
        self._round_trip_s = float("inf")  # the least so far
        self._lock = threading.Lock()

    def ask(self, requests: Sequence[Request]) -> Future[Replies]:
        """For a few requests. The reply to a barrier after them settles the future."""
        return self._post(self._batch(requests)).future

    def exchange(self, requests: Iterable[Request]) -> Replies:
        """For any number. It waits, and raises `ConnectionError` if the channel closes."""
        total, left, window = Replies(), iter(requests), LEAST_WINDOW
        sent = self._post(self._batch(islice(left, window)))
        while True:
            more = list(islice(left, window))
            following = self._batch(more) if more else None  # while the switch works
            replies = sent.future.result()
            total.errors = replies.errors | total.errors if replies.errors else total.errors
            total.messages += replies.messages
            if following is None:
                return total
            per_s = len(sent.keys) / max(sent.seconds - self._round_trip_s, 1e-4)
            window = max(min(int(per_s * _WINDOW_S), 2 * window, _MOST_WINDOW), LEAST_WINDOW)
            sent = self._post(following)

    def send(self, message: Any) -> None:
        self._write(_serialised(message, self._xid()))

    def ping(self) -> None:
        self._unanswered += 1
        if self._unanswered <= _MOST_UNANSWERED:
            self.send(parser.OFPEchoRequest(self._datapath))
        elif self.open:
            _LOG.warning("switch %s has not answered %d echoes", self._node, _MOST_UNANSWERED)
            self.close()

    def close(self) -> None:
        with self._lock:
            was_open, self.open = self.open, False
            futures = {batch.future for batch in self._batches.values()}
            self._batches.clear()
        for future in futures:
            future.set_exception(ConnectionError("the connection closed"))
        with contextlib.suppress(OSError):
            self._datapath.socket.shutdown(socket.SHUT_RDWR)
        if was_open:
            self._on_close()

    def receive(self, message: Any) -> None:
        self._unanswered = 0
        self.answered += 1
        with self._lock:
            batch = self._batches.get(message.xid)
            if batch is None:
                return
            if not isinstance(message, parser.OFPBarrierReply):
                if not isinstance(message, parser.OFPErrorMsg):
                    batch.replies.messages.append(message)
                elif not is_harmless(message):
                    batch.replies.errors.setdefault(batch.keys[message.xid], error_text(message))
                return
            for xid in batch.keys:
                del self._batches[xid]
        batch.seconds = time.monotonic() - batch.sent_at
        self._round_trip_s = min(self._round_trip_s, batch.seconds)
        batch.future.set_result(batch.replies)

    def _batch(self, requests: Iterable[Request]) -> _Batch:
        batch = _Batch()
        for message, key in (*requests, (parser.OFPBarrierRequest(self._datapath), 0)):
            xid = self._xid()
            batch.wire += _serialised(message, xid)
            batch.keys[xid] = key
        return batch

    def _post(self, batch: _Batch) -> _Batch:
        with self._lock:
            if not self.open:
                batch.future.set_exception(ConnectionError("the connection closed"))
                return batch
            self._batches |= dict.fromkeys(batch.keys, batch)
        batch.sent_at = time.monotonic()
        self._write(batch.wire)
        return batch

    def _xid(self) -> int:
        return int(next(self._xids) % ofp.MAX_XID)

    def _write(self, wire: bytes | bytearray) -> None:
        if self.open and not self._datapath.send(wire):
            self.close()


def _serialised(message: Any, xid: int) -> bytes:
    if isinstance(message, bytes):
        return message[:4] + xid.to_bytes(4, "big") + message[8:]
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)
