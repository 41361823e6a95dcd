"""The load that admitted chains put on a network, kept up to date one chain at a time."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from placement.model.bounds import Bounds
from placement.model.chain import Chain, Placement
from placement.model.footprint import Footprint, footprint
from placement.model.host_links import host_links
from topologies.network import Network, SharedType

# Capacities and bounds are compared with this much room, so that 0.1 + 0.2 fits in 0.3.
TOLERANCE = 1e-9

# Totals are kept in whole numbers of this part of a unit. Taking a chain away again is then exact.
_PARTS = 2.0**128


class Pool(NamedTuple):
    """The instances of one shared type on one server. They share its traffic."""

    shared: SharedType
    load_mbps: float

    @property
    def instances(self) -> int:
        return max(math.ceil(self.load_mbps / self.shared.capacity_mbps - TOLERANCE), 1)


def wait_ms(numerator: float, spare: float) -> float:
    if numerator == 0:
        return 0.0
    return numerator / spare if spare > TOLERANCE else math.inf


def _capacities(network: Network) -> NDArray[np.float64]:
    """By queue. Kept with the network, as its cached properties are."""
    found: NDArray[np.float64] | None = vars(network).get("_capacities")
    if found is None:
        found = vars(network)["_capacities"] = np.array(
            [node.server.cpu if node.server else 0 for node in network.nodes]
            + [link.bandwidth_mbps for link in network.links for _direction in range(2)],
            dtype=np.float64,
        )
    return found


class Occupancy:
    """Arrays by queue and by node. It checks nothing; `placement.model.evaluator` does."""

    def __init__(self, network: Network) -> None:
        self.network = network
        # Positions in `network.links` that no further chain may cross. Admitted ones may stay.
        self.closed_links: frozenset[int] = frozenset()
        self.footprints: dict[str, Footprint] = {}
        network = host_links(network).network
        self.capacity = _capacities(network)
        queues, nodes = len(self.capacity), len(network.nodes)
        self.load, self.numerator = np.zeros(queues), np.zeros(queues)
        self.memory_gb, self.storage_gb = np.zeros(nodes), np.zeros(nodes)
        self.functions = np.zeros(nodes, np.int64)  # how many, by node
        self.pools: dict[int, list[Pool]] = {}  # by node
        self._latest: Footprint | None = None
        # Load, numerator, memory and storage by queue; Mbit/s by node and type.
        self._totals: tuple[list[int], ...] = ([0] * queues, [0] * queues, [0] * nodes, [0] * nodes)
        self._pooled: dict[int, dict[str, int]] = {}

        self._bounds = Bounds()

    @property
    def bounded(self) -> list[str]:
        """The chains that have a latency bound, by slot. Each source of one has a slot."""
        return self._bounds.arrays().names

    @property
    def waits(self) -> NDArray[np.void]:
        return self._bounds.arrays().waits

    @property
    def allowance_ms(self) -> NDArray[np.float64]:
        return self._bounds.arrays().allowance_ms

    def copy(self) -> "Occupancy":
        twin = copy.copy(self)
        for key, value in vars(self).items():
            if isinstance(value, np.ndarray | dict):
                setattr(twin, key, value.copy())
        twin._totals = tuple(totals.copy() for totals in self._totals)
        twin._bounds = Bounds(self._bounds.arrays())
        return twin

    def with_leaves(self) -> "Occupancy":
        """The same load, and no copy of it, on the network that solvers get."""
        network = host_links(self.network).network
        if network is self.network:
            return self
        view = copy.copy(self)
        view.network, view._latest = network, None
        return view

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
        self._count(taken, 1)
        if chain.max_latency_ms is not None:
            self._bounds.add(taken)

    def remove(self, name: str) -> Footprint:
        taken = self.footprints.pop(name)
        self._count(taken, -1)
        if taken.chain.max_latency_ms is not None:
            self._bounds.remove(name)
        return taken

    @contextmanager
    def trying(self, chain: Chain, placement: Placement) -> Iterator[None]:
        self.add(chain, placement)
        try:
            yield
        finally:
            self.remove(chain.name)

    def users(self, queue: int) -> list[str]:
        return [name for name, taken in self.footprints.items() if queue in taken.load]

    def wait_ms(self, queue: int, numerator: float) -> float:
        return wait_ms(numerator, self.capacity.item(queue) - self.load.item(queue))

    def slack_ms(self) -> NDArray[np.float64]:
        """For each slot of `bounded`, its bound less its latency."""
        if not self.bounded:
            return np.empty(0)
        spare = self.capacity - self.load
        inverse = np.divide(1, spare, out=np.full_like(spare, np.inf), where=spare > TOLERANCE)
        waits_ms = self.waits["numerator"] * inverse[self.waits["queue"]]
        return self.allowance_ms - np.bincount(self.waits["slot"], waits_ms, len(self.bounded))

    def _arrays(self) -> tuple[NDArray[np.float64], ...]:
        return self.load, self.numerator, self.memory_gb, self.storage_gb

    def _count(self, taken: Footprint, sign: int) -> None:
        amounts = taken.load, taken.numerator, taken.memory_gb, taken.storage_gb
        parts, pooling = sign * _PARTS, self.network.shared_instances
        for array, totals, by_queue in zip(self._arrays(), self._totals, amounts, strict=True):
            for queue, amount in by_queue.items():
                if amount or pooling:  # the pools' part is added afresh below
                    totals[queue] = total = totals[queue] + int(amount * parts)
                    array[queue] = total / _PARTS
        for node, count in taken.functions.items():
            self.functions[node] += sign * count
            if pooling:
                self._count_pools(node, taken.pooled_mbps.get(node, {}), sign)

    def _count_pools(self, node: int, pooled_mbps: dict[str, float], sign: int) -> None:
        totals = dict(self._pooled.get(node, {}))  # a copy of the occupancy may hold it too
        for kind, mbps in pooled_mbps.items():
            totals[kind] = totals.get(kind, 0) + sign * int(mbps * _PARTS)
        self._pooled[node] = totals = {kind: total for kind, total in totals.items() if total}
        types = self.network.shared_types
        self.pools[node] = [Pool(types[kind], total / _PARTS) for kind, total in totals.items()]
        for pool in self.pools[node]:
            self.load[node] += pool.instances * pool.shared.cpu
            self.memory_gb[node] += pool.instances * pool.shared.memory_gb
            self.storage_gb[node] += pool.instances * pool.shared.storage_gb
