"""The load that admitted chains put on a network, kept up to date one chain at a time."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from placement.chain import Chain, Placement
from placement.footprint import Footprint, footprint
from topologies.network import Network, SharedType

# Capacities and bounds are compared with this much room, so that 0.1 + 0.2 fits in 0.3.
TOLERANCE = 1e-9

WAIT = np.dtype([("slot", np.int64), ("queue", np.int64), ("numerator", np.float64)])


class Pool(NamedTuple):
    """The instances of one shared type on one server. They share its traffic."""

    shared: SharedType
    load_mbps: float

    @property
    def instances(self) -> int:
        return max(math.ceil(self.load_mbps / self.shared.capacity_mbps - TOLERANCE), 1)


class Occupancy:
    """Arrays by queue and by node. It checks nothing; `placement.evaluator` does."""

    def __init__(self, network: Network) -> None:
        self.network = network
        # Positions in `network.links` that no further chain may cross. Admitted ones may stay.
        self.closed_links: frozenset[int] = frozenset()
        self.layouts: dict[frozenset[int], Any] = {}  # `solvers.layout` keeps its arrays here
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
        self.pools: dict[int, list[Pool]] = {}  # by node
        self._latest: Footprint | None = None
        self._users: dict[int, dict[str, Footprint]] = defaultdict(dict)

        # Each chain with a latency bound has a slot, so that all bounds are checked at once.
        self.bounded: list[str] = []
        self.waits: NDArray[np.void] = np.empty(0, WAIT)
        self.allowance_ms = np.empty(0)  # by slot: the bound less the fixed terms

    def copy(self) -> "Occupancy":
        twin = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, np.ndarray | dict | list) and value is not self.layouts:
                setattr(twin, key, value.copy())
        twin._users.update({queue: users.copy() for queue, users in self._users.items()})
        return twin

    def footprint(self, chain: Chain, placement: Placement) -> Footprint:
        """Remembers the last one, since a placement is checked, priced and then added."""
        latest = self._latest
        if latest is None or latest.chain is not chain or latest.placement is not placement:
            latest = self._latest = footprint(self.network, chain, placement)
        return latest

    def add(self, chain: Chain, placement: Placement) -> None:
        if chain.name in self.footprints:
            raise ValueError(f"chain {chain.name} is already admitted")
        taken = self.footprints[chain.name] = self.footprint(chain, placement)
        for queue in taken.load:
            self._users[queue][chain.name] = taken
            if queue < len(self.in_use):
                self._recount(queue)
            else:
                self.load[queue] += taken.load[queue]
                self.numerator[queue] += taken.numerator.get(queue, 0.0)
        if chain.max_latency_ms is not None:
            slot = len(self.bounded)
            self.bounded.append(chain.name)
            waits = np.array([(slot, *wait) for wait in taken.numerator.items() if wait[1]], WAIT)
            self.waits = np.concatenate([self.waits, waits], dtype=WAIT)
            allowance_ms = chain.max_latency_ms - sum(taken.fixed_ms.values())
            self.allowance_ms = np.append(self.allowance_ms, allowance_ms)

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
            self.allowance_ms = np.delete(self.allowance_ms, slot)
        return taken

    @contextmanager
    def trying(self, chain: Chain, placement: Placement) -> Iterator[None]:
        self.add(chain, placement)
        try:
            yield
        finally:
            self.remove(chain.name)

    def users(self, queue: int) -> list[str]:
        return list(self._users[queue])

    def wait_ms(self, queue: int, numerator: float, *, idle: bool = False) -> float:
        if numerator == 0:
            return 0.0
        spare: float = self.capacity.item(queue) - (0 if idle else self.load.item(queue))
        return numerator / spare if spare > TOLERANCE else math.inf

    def slack_ms(self) -> NDArray[np.float64]:
        """For each chain in `bounded`, its bound less its latency."""
        spare = self.capacity - self.load
        inverse = np.divide(1, spare, out=np.full_like(spare, np.inf), where=spare > TOLERANCE)
        waits_ms = self.waits["numerator"] * inverse[self.waits["queue"]]
        return self.allowance_ms - np.bincount(self.waits["slot"], waits_ms, len(self.bounded))

    def _recount(self, queue: int) -> None:
        """Add up the users afresh, since subtracting would leave rounding errors behind."""
        users = self._users[queue].values()
        load = numerator = 0.0
        for taken in users:
            load += taken.load[queue]
            numerator += taken.numerator.get(queue, 0.0)
        if queue < len(self.in_use):
            memory_gb = storage_gb = 0.0
            for taken in users:
                memory_gb += taken.memory_gb[queue]
                storage_gb += taken.storage_gb[queue]
            for pool in self._recount_pools(queue) if self.network.shared_instances else ():
                load += pool.instances * pool.shared.cpu
                memory_gb += pool.instances * pool.shared.memory_gb
                storage_gb += pool.instances * pool.shared.storage_gb
            self.memory_gb[queue], self.storage_gb[queue] = memory_gb, storage_gb
            self.in_use[queue] = bool(users)
        self.load[queue], self.numerator[queue] = load, numerator

    def _recount_pools(self, node: int) -> list[Pool]:
        loads = Counter[str]()
        for taken in self._users[node].values():
            loads.update(taken.pooled_mbps.get(node, {}))
        pools = [Pool(self.network.shared_types[kind], mbps) for kind, mbps in loads.items()]
        self.pools[node] = pools
        return pools
