"""One switch's OpenFlow connection, as a `Switch`."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Hashable, Iterator
from concurrent.futures import Future
from itertools import chain
from typing import Any, TypeVar

from controller_app.functions.agent import advertised_driver
from controller_app.openflow.channel import LEAST_WINDOW, Channel, Replies, Request
from controller_app.openflow.flow_mods import additions, deletion
from controller_app.openflow.flow_stats import FlowEntry
from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.messages import buckets_of, packet_out, port_of
from controller_app.openflow.rules import (
    COOKIE_MARK,
    COOKIE_MASK,
    GROUP_MARK,
    GROUP_MASK,
    ForeignRule,
    Rule,
    Stage,
    is_group,
    stage_cookies,
)
from controller_app.openflow.switch import Census, Inventory
from controller_app.transport.address import Address, is_loopback

_LOG = logging.getLogger(__name__)
_RULES_PER_PAGE = 1000
# Asking for a rule by its cookie costs about as much as reading this many in a page.
_RULES_PER_REQUEST = 20
# Up to this many of others' rules are read at each census. More are read when their number changes.
_FEW_FOREIGN = 200
# The mark's bits, those that are set first, so that one request finds all rules with cookie 0.
_MARK_BITS = sorted((1 << bit for bit in range(52, 64)), key=lambda bit: not bit & COOKIE_MARK)
_OPTIONAL = 1  # the key of a request that a switch may refuse

_T = TypeVar("_T")


class Connection:
    """Whatever is long runs on a thread of its own, and never on the one that hears the switch."""

    def __init__(self, node: str, datapath: Any, on_change: Callable[[], None]) -> None:
        self.node, self._datapath, self._on_change = node, datapath, on_change
        self.channel, self.parked = Channel(node, datapath, self._closed), False
        listed = datapath.ports.copy()
        self.ports = {n: port_of(port) for n, port in listed.items() if n <= ofp.OFPP_MAX}
        host, port = datapath.address[:2]
        local = listed.get(ofp.OFPP_LOCAL)
        self.address = str(Address(host, port)) + (f" ({port_of(local).name})" if local else "")
        # A bridge keeps its name, where its MAC address may follow its ports.
        lowest = listed[min(listed)].hw_addr if listed else None
        self.identity: Hashable = host, local.name if local else lowest
        self._foreign: tuple[ForeignRule, ...] = ()

    @property
    def connected(self) -> bool:
        return self.channel.open

    @property
    def answered(self) -> int:
        return self.channel.answered

    def survey(self) -> Future[Inventory]:
        def read() -> Inventory:
            replies, ours, others = self._count_all(
                (parser.OFPDescStatsRequest(self._datapath), 0),
                (parser.OFPGroupDescStatsRequest(self._datapath), _OPTIONAL),
            )
            rules = {f.cookie: f.actions() for f in self._pages(COOKIE_MARK, COOKIE_MASK, ours)}
            for group in replies.entries(parser.OFPGroupDescStatsReply):
                if group.group_id & GROUP_MASK == GROUP_MARK:
                    rules[group.group_id] = buckets_of(group)
            # The description names a socket on this machine, so only a local switch is believed.
            is_local, driver = is_loopback(self._datapath.address[0]), None
            for description in replies.bodies(parser.OFPDescStatsReply) if is_local else ():
                driver = advertised_driver(description.dp_desc.decode(errors="replace"))
            return Inventory(rules, driver, self._read_foreign(others))

        return _in_background(read)

    def census(self, ports: Collection[int]) -> Future[Census]:
        def read() -> Census:
            replies, ours, others = self._count_all(
                *((parser.OFPPortStatsRequest(self._datapath, 0, n), _OPTIONAL) for n in ports)
            )
            is_same = others == len(self._foreign) > _FEW_FOREIGN
            stats = replies.entries(parser.OFPPortStatsReply)
            packets = {each.port_no: (each.tx_packets, each.rx_packets) for each in stats}
            return Census(ours, self._foreign if is_same else self._read_foreign(others), packets)

        return _in_background(read)

    def change(self, add: Collection[Rule], delete: Collection[int]) -> Future[dict[int, str]]:
        adds = ((each, rule.cookie) for rule in add for each in additions(self._datapath, rule))
        # Deleting a group would take along the rules that lead to it.
        deletes = ((deletion(self._datapath, c), c) for c in sorted(delete, key=is_group))
        requests = chain(adds, deletes)
        if len(add) + len(delete) > LEAST_WINDOW:
            return _in_background(lambda: self.channel.exchange(requests).errors)
        future: Future[dict[int, str]] = Future()
        self.channel.ask(list(requests)).add_done_callback(
            lambda done: _settle(future, lambda: done.result().errors)
        )
        return future

    def counters(self, cookies: Collection[int]) -> Future[dict[int, tuple[int, int]]]:
        def read() -> dict[int, tuple[int, int]]:
            selected = stage_cookies(Stage.CLASSIFIER)
            (count,) = _counts(self._read(self._counting(*selected)))
            if len(cookies) * _RULES_PER_REQUEST < count:
                asked = self.channel.exchange(self._listing(each, 2**64 - 1) for each in cookies)
                flows = _checked(asked).entries(parser.OFPFlowStatsReply)
            else:
                flows = list(self._pages(*selected, count))
            return {flow.cookie: (flow.packet_count, flow.byte_count) for flow in flows}

        return _in_background(read)

    def send(self, port: int, frame: bytes) -> None:
        self.channel.send(packet_out(self._datapath, port, frame))

    def ping(self) -> None:
        self.channel.ping()

    def close(self) -> None:
        self.channel.close()

    def port_changed(self, message: Any) -> None:
        number, ports = message.desc.port_no, dict(self.ports)
        ports.pop(number, None)
        if message.reason != ofp.OFPPR_DELETE and number <= ofp.OFPP_MAX:
            ports[number] = port_of(message.desc)
        self.ports = ports
        self._on_change()

    def _closed(self) -> None:
        if not self.parked:
            _LOG.info("switch %s disconnected", self.node)
        self._on_change()

    def _count_all(self, *also: Request) -> tuple[Replies, int, int]:
        """With the number of sfclab's rules, and that of others'."""
        replies = self._read(self._counting(COOKIE_MARK, COOKIE_MASK), self._counting(0, 0), *also)
        ours, every = _counts(replies)
        return replies, ours, every - ours

    def _pages(self, cookie: int, mask: int, count: int) -> Iterator[FlowEntry]:
        """A cookie ends in a digest, so its last bits divide a table evenly."""
        pages = 1 << (count // _RULES_PER_PAGE).bit_length()
        for page in range(pages if count else 0):
            replies = self._read(self._listing(cookie | page, mask | pages - 1))
            yield from replies.entries(parser.OFPFlowStatsReply)

    def _read_foreign(self, count: int) -> tuple[ForeignRule, ...]:
        """No request can ask for cookies without the mark, so each asks for one wrong bit."""
        found: list[ForeignRule] = []
        mask = 0
        for bit in _MARK_BITS:
            if len(found) >= count:
                break
            mask |= bit
            replies = self._read(self._listing(COOKIE_MARK & mask ^ bit, mask))
            for flows in replies.bodies(parser.OFPFlowStatsReply):
                found += (ForeignRule(self.node, f.table_id, f.priority, f.fields()) for f in flows)
                time.sleep(0)  # under eventlet, nothing else runs until this thread waits
        self._foreign = tuple(sorted(found, key=lambda rule: (-rule.priority, repr(rule))))
        return self._foreign

    def _read(self, *requests: Request) -> Replies:
        return _checked(self.channel.ask(requests).result())

    def _listing(self, cookie: int, mask: int) -> Request:
        return parser.OFPFlowStatsRequest(self._datapath, cookie=cookie, cookie_mask=mask), 0

    def _counting(self, cookie: int, mask: int) -> Request:
        anywhere = ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY
        request = parser.OFPAggregateStatsRequest
        return request(self._datapath, 0, *anywhere, cookie, mask, parser.OFPMatch()), 0


def _checked(replies: Replies) -> Replies:
    if 0 in replies.errors:
        raise ConnectionError(f"cannot read its table: {replies.errors[0]}")
    return replies


def _counts(replies: Replies) -> list[int]:
    """In the order asked."""
    counts = [m for m in replies.messages if isinstance(m, parser.OFPAggregateStatsReply)]
    return [each.body.flow_count for each in sorted(counts, key=lambda each: each.xid)]


def _in_background(work: Callable[[], _T]) -> Future[_T]:
    future: Future[_T] = Future()
    threading.Thread(target=_settle, args=(future, work), daemon=True).start()
    return future


def _settle(future: Future[_T], work: Callable[[], _T]) -> None:
    try:
        result = work()
    except ConnectionError as error:
        future.set_exception(error)
    except Exception as error:  # the framework raises anything for a reply that it cannot decode
        future.set_exception(ConnectionError(f"cannot read its reply: {error!r}"))
    else:
        future.set_result(result)
