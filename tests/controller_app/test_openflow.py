"""The wire: flow-mods against the framework's own, and a channel to a switch that is scripted."""

import io
import struct
import threading
from types import SimpleNamespace

import pytest

from controller_app.openflow import channel
from controller_app.openflow.channel import LEAST_WINDOW, Channel
from controller_app.openflow.flow_mods import additions, deletion
from controller_app.openflow.framework import ofp, parser
from controller_app.openflow.messages import actions_of
from controller_app.openflow.rules import COOKIE_MARK
from controller_app.openflow.throttle import MOST_PER_S, ThrottledSocket
from tests.controller_app.fakes import FakeNetwork
from tests.samples import appliance, chain, dual_stack, ring

DATAPATH = SimpleNamespace(ofproto=ofp, ofproto_parser=parser)


def decoded(wire):
    return parser.OFPFlowMod.parser(DATAPATH, wire[0], wire[1], len(wire), 0, wire)


@pytest.mark.parametrize("protection", ["none", "link"])
def test_each_rule_is_encoded_as_the_framework_would(protection):
    boxes = [appliance("box", "B", inside_mac="02:00:00:00:00:99")]
    net = FakeNetwork(ring(hosts=dual_stack(), appliances=boxes, protection=protection))
    for protocol, address in (("tcp", "10.0.0.0/8"), ("udp", "2001:db8::/32")):
        match = {"protocol": protocol, "src": address, "dst_port": "1-2000", "dscp": 1}
        net.submit(chain(protocol, ["dpi", "ids"], match=match, symmetric=True))
    for rule in (r for table in net.tables.values() for r in table.values() if r.table >= 0):
        (wire,) = additions(DATAPATH, rule)
        instructions = decoded(wire).instructions
        assert actions_of(instructions) == rule.actions
        theirs = parser.OFPFlowMod(
            DATAPATH,
            cookie=rule.cookie,
            table_id=rule.table,
            priority=rule.priority,
            out_port=ofp.OFPP_ANY,
            out_group=ofp.OFPG_ANY,
            flags=ofp.OFPFF_SEND_FLOW_REM,
            match=parser.OFPMatch(**dict(rule.match)),
            instructions=instructions,
        )
        theirs.serialize()
        assert wire == theirs.buf


def test_a_deletion_names_one_cookie_in_any_table():
    message = decoded(deletion(DATAPATH, COOKIE_MARK | 7))
    assert (message.command, message.table_id) == (ofp.OFPFC_DELETE, ofp.OFPTT_ALL)
    assert (message.cookie, message.cookie_mask) == (COOKIE_MARK | 7, 2**64 - 1)


class Scripted:
    """Takes `seconds` of a clock of its own for each request, and notes each write's length."""

    ofproto, ofproto_parser = ofp, parser

    def __init__(self, seconds, answers):
        self.now, self.seconds, self.answers, self.windows = 0, seconds, answers, []
        self.socket = SimpleNamespace(shutdown=lambda how: None)
        self.channel = Channel("A", self, lambda: None)

    def send(self, wire):
        offset, xids = 0, []
        while offset < len(wire):
            _, _, length, xid = struct.unpack_from(ofp.OFP_HEADER_PACK_STR, wire, offset)
            offset, xids = offset + length, [*xids, xid]
        self.windows.append(len(xids) - 1)
        self.now += self.seconds * len(xids)
        if len(self.windows) <= self.answers:
            reply = parser.OFPBarrierReply(self)
            reply.xid = xids[-1]
            self.channel.receive(reply)
        return True


def exchange(monkeypatch, seconds, answers=1e9):
    switch = Scripted(seconds, answers)
    monkeypatch.setattr(channel, "time", SimpleNamespace(monotonic=lambda: switch.now))
    switch.channel.ask([])  # which shows the round trip
    requests = [(deletion(switch, COOKIE_MARK | number), number) for number in range(2000)]
    return switch, lambda: switch.channel.exchange(requests)


@pytest.mark.parametrize(("per_s", "widest"), [(100, LEAST_WINDOW), (1e5, 256)])
def test_a_slow_switch_gets_small_windows_and_a_quick_one_large(monkeypatch, per_s, widest):
    """A3."""
    switch, send = exchange(monkeypatch, 1 / per_s)
    send()
    assert (sum(switch.windows), max(switch.windows)) == (2000, widest)


def test_no_window_is_sent_until_the_last_is_confirmed(monkeypatch):
    switch, send = exchange(monkeypatch, 0.01, answers=3)
    threading.Timer(0.2, switch.channel.close).start()
    with pytest.raises(ConnectionError):
        send()
    assert switch.windows == [0, *[LEAST_WINDOW] * 3]


@pytest.mark.parametrize("read_bytes", [7, 65536])
def test_a_flood_of_packet_ins_is_cut_short_and_all_else_passes(read_bytes):
    def packet_in(port, eth_type):
        match = bytearray()
        parser.OFPMatch(in_port=port, metadata=5).serialize(match, 0)
        body = bytes(16) + match + bytes(2 + 12) + struct.pack("!H46x", eth_type)
        return struct.pack("!BBH4x", ofp.OFP_VERSION, ofp.OFPT_PACKET_IN, 8 + len(body)) + body

    flood, echo = packet_in(1, 0x0806), struct.pack("!BBH4x", 4, ofp.OFPT_ECHO_REPLY, 8)
    damaged = struct.pack("!BBH4x", 4, ofp.OFPT_PACKET_IN, 0)
    others = packet_in(2, 0x0806) + packet_in(1, 0x88CC) + damaged + echo * (MOST_PER_S + 1)
    wire, now = io.BytesIO(), 0
    plain = SimpleNamespace(recv=lambda size: wire.read(min(size, read_bytes)))
    throttled = ThrottledSocket(plain, lambda: now)
    for now in (0, 1):  # noqa: B007
        wire = io.BytesIO(flood * 1000 + others)
        assert b"".join(iter(lambda: throttled.recv(8), b"")) == flood * MOST_PER_S + others
