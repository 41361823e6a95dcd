"""Keeps asking the switches for others' rules, the count of ours, and what appliances pass."""

from collections import Counter
from collections.abc import Callable
from concurrent import futures
from functools import partial
from typing import NamedTuple

from controller_app.openflow.flow_tables import FlowTables
from controller_app.openflow.switch import Census
from topologies.network import Appliance, Network

# A switch goes through its whole table to count it, so a large one is asked less often.
_RULES_PER_ROUND = 10_000
_PATIENCE_S = 1.0
# An appliance is suspect once it has been sent packets in so many rounds, and has returned none.
_SILENT_ROUNDS = 3


class _Passed(NamedTuple):
    received: int
    sent_then: int  # when the count of those received last changed
    sent: int
    silent_rounds: int


class Censuses:
    def __init__(self, network: Network, tables: FlowTables, wake: Callable[[], None]) -> None:
        self._tables, self._wake = tables, wake
        self._appliances = {
            node.name: [each for each in network.appliances if each.node == node.name]
            for node in network.switches
        }
        self._pending: dict[str, futures.Future[Census]] = {}
        self._rounds = Counter[str]()  # since each was asked
        self._passed: dict[str, _Passed] = {}

    def take_due(self) -> None:
        for node in self._tables.connected():
            self._rounds[node] += 1
            is_idle = node not in self._pending or self._pending[node].done()
            if is_idle and self._rounds[node] * _RULES_PER_ROUND >= self._tables.size(node):
                self._rounds[node] = 0
                appliances = self._appliances[node]
                ports = [port for a in appliances for port in (a.inside_port, a.outside_port)]
                self._pending[node] = self._tables.census(node, ports, self._wake)
                self._pending[node].add_done_callback(partial(self._note, appliances))

    def take_now(self) -> None:
        """For someone who is looking for a fault. A slow switch is not waited for."""
        asked = [self._tables.census(node, (), self._wake) for node in self._tables.connected()]
        futures.wait(asked, _PATIENCE_S)

    def swallowed(self, appliance: str) -> int:
        """How many packets a suspect appliance has been sent since it last returned one."""
        passed = self._passed.get(appliance)
        is_suspect = passed is not None and passed.silent_rounds >= _SILENT_ROUNDS
        return passed.sent - passed.sent_then if passed and is_suspect else 0

    def _note(self, appliances: list[Appliance], done: "futures.Future[Census]") -> None:
        packets = {} if done.exception() else done.result().packets
        for each in appliances:
            if each.inside_port in packets and each.outside_port in packets:
                both = zip(packets[each.inside_port], packets[each.outside_port], strict=True)
                sent, received = map(sum, both)
                last = self._passed.get(each.name)
                if last is None or last.received != received:
                    self._passed[each.name] = _Passed(received, sent, sent, 0)
                elif sent > last.sent:
                    silent_rounds = last.silent_rounds + 1
                    self._passed[each.name] = last._replace(sent=sent, silent_rounds=silent_rounds)
