"""The load that admitted chains put on a network, kept up to date one chain at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from placement.chain import Chain, Placement
from placement.footprint import Footprint, footprint
from topologies.network import Network

# Capacities and bounds are compared with this much room, so that 0.1 + 0.2 fits in 0.3.
TOLERANCE = 1e-9

WAIT = np.dtype([("slot", np.int64), ("queue", np.int64), ("numerator", np.float64)])


class Occupancy:
    """Arrays by queue and by node. It checks nothing; `placement.evaluator` does."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.footprints: dict[str, Footprint] = {}
        self.capacity = np.array(
            [node.server.cpu if node.server else 0 for node in network.nodes]
            + [link.bandwidth_mbps for link in network.links for _direction in range(2)],
            dtype=np.float64,
        )
        self.load = np.zeros_like(self.capacity)
        self.numerator = np.zeros_like(self.capacity)
        self.memory_gb = np.zeros(len(network.nodes))
        self.storage_gb = np.zeros(len(network.nodes))
        self.in_use = np.zeros(len(network.nodes), dtype=np.bool_)
        self._users: dict[int, dict[str, Footprint]] = defaultdict(dict)

        # Each chain with a latency bound has a slot, so that all bounds are checked at once.
        self.bounded: list[str] = []
        self.waits: NDArray[np.void] = np.empty(0, WAIT)
        self._allowance_ms = np.empty(0)  # by slot: the bound less the fixed terms

    def add(self, chain: Chain, placement: Placement) -> None:
        if chain.name in self.footprints:
            raise ValueError(f"chain {chain.name} is already admitted")
        taken = self.footprints[chain.name] = footprint(self.network, chain, placement)
        for queue in taken.load:
            self._users[queue][chain.name] = taken
            self._count(queue, taken)
        if chain.max_latency_ms is not None:
            slot = len(self.bounded)
            self.bounded.append(chain.name)
            waits = np.array([(slot, *wait) for wait in taken.numerator.items() if wait[1]], WAIT)
            self.waits = np.concatenate([self.waits, waits], dtype=WAIT)
            allowance_ms = chain.max_latency_ms - sum(taken.fixed_ms.values())
            self._allowance_ms = np.append(self._allowance_ms, allowance_ms)

    def remove(self, name: str) -> Footprint:
        taken = self.footprints.pop(name)
        for queue in taken.load:
            del self._users[queue][name]
            self._recount(queue)
        if taken.chain.max_latency_ms is not None:
            slot = self.bounded.index(name)
            del self.bounded[slot]
            self.waits = self.waits[self.waits["slot"] != slot]
            self.waits["slot"] -= self.waits["slot"] > slot
            self._allowance_ms = np.delete(self._allowance_ms, slot)
        return taken

    @contextmanager
    def trying(self, chain: Chain, placement: Placement) -> Iterator[None]:
        self.add(chain, placement)
        try:
            yield
        finally:
            self.remove(chain.name)

    def wait_ms(self, queue: int, numerator: float, *, idle: bool = False) -> float:
        if numerator == 0:
            return 0.0
        spare = float(self.capacity[queue] - (0 if idle else self.load[queue]))
        return numerator / spare if spare > TOLERANCE else math.inf

    def slack_ms(self) -> NDArray[np.float64]:
        """For each chain in `bounded`, its bound less its latency."""
        spare = self.capacity - self.load
        inverse = np.divide(1, spare, out=np.full_like(spare, np.inf), where=spare > TOLERANCE)
        waits_ms = self.waits["numerator"] * inverse[self.waits["queue"]]
        return self._allowance_ms - np.bincount(self.waits["slot"], waits_ms, len(self.bounded))

    def _count(self, queue: int, taken: Footprint) -> None:
        self.load[queue] += taken.load[queue]
        self.numerator[queue] += taken.numerator.get(queue, 0)
        if queue < len(self.in_use):
            self.memory_gb[queue] += taken.memory_gb[queue]
            self.storage_gb[queue] += taken.storage_gb[queue]
            self.in_use[queue] = True

    def _recount(self, queue: int) -> None:
        """Add up the remaining users, since subtracting would leave rounding errors behind."""
        users = self._users[queue].values()
        self.load[queue] = sum(taken.load[queue] for taken in users)
        self.numerator[queue] = sum(taken.numerator.get(queue, 0) for taken in users)
        if queue < len(self.in_use):
            self.memory_gb[queue] = sum(taken.memory_gb[queue] for taken in users)
            self.storage_gb[queue] = sum(taken.storage_gb[queue] for taken in users)
            self.in_use[queue] = bool(users)
