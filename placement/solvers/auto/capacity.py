"""What follows from adding up demands and capacities: the most chains, and the fewest servers."""

from collections.abc import Collection

import numpy as np

from placement.compiled import Array
from placement.model.footprint import demands
from placement.model.occupancy import TOLERANCE
from placement.solvers.interface import Task
from placement.solvers.kernels.layout import allowed_nodes, common_unit, free_queues, free_servers

# Sums of many figures are rounded.
_ROUNDING = 1 + 1e-8


class Capacity:
    """`cores` is the most that each server can give, and `unit` divides its load, or is 0.

    `least` is each function's demand at the least: a shared one's is pro rata, or nothing if there
    may be room in an instance that is paid for.
    """

    def __init__(self, task: Task) -> None:
        occupancy, self._chains = task.occupancy, task.chains
        listed = [(c, demand) for c in task.chains for demand in demands(task.network, c)]
        paid = any(occupancy.pools.values())
        self.least = [demand if paid else demand.pro_rata() for _, demand in listed]
        self._chain_of = np.repeat(
            np.arange(len(task.chains)), [len(chain.functions) for chain in task.chains]
        )
        self._servers = free_servers(occupancy)
        self._usable = allowed_nodes(occupancy, *task.chains).any(axis=0)

        cpus = np.array([(demand.shared or demand).cpu for _, demand in listed], float)
        spare = free_queues(occupancy)["spare"][: len(self._servers)]
        self.unit, cores = common_unit(cpus), spare + 2 * TOLERANCE
        if self.unit:
            never_full = all(
                demand.work_ms > 1e-9 and (task.objective.counts_latency or chain.max_latency_ms)
                for (chain, demand), cpu in zip(listed, cpus, strict=True)
                if cpu
            )
            most = spare - TOLERANCE / 2 if never_full else cores
            cores = np.floor(most / self.unit * (1 + 1e-14)) * self.unit
        self.cores: Array = np.maximum(cores, 0) * self._usable

    def by_chain(self, amounts: Array) -> Array:
        """The sums of an amount for each function."""
        return np.bincount(self._chain_of, amounts, len(self._chains))

    def smallest(self, amounts: Array, admitted: int) -> float:
        """The least that any `admitted` chains have of an amount for each function."""
        return float(np.sort(self.by_chain(amounts))[:admitted].sum() / _ROUNDING)

    def most_admitted(self, hopeless: Collection[str]) -> int:
        """An upper bound. The chains that are `hopeless` are known not to fit even alone."""
        hopeful = np.array([chain.name not in hopeless for chain in self._chains], np.bool_)
        servers, most = self._servers[self._usable], int(hopeful.sum())
        for amounts, free in (
            ([demand.cpu for demand in self.least], self.cores),
            ([demand.memory_gb for demand in self.least], servers["free_memory"]),
            ([demand.storage_gb for demand in self.least], servers["free_storage"]),
            ([1.0] * len(self.least), servers["free_functions"]),
        ):
            needed = np.cumsum(np.sort(self.by_chain(amounts)[hopeful]))
            there = (np.maximum(free, 0) + 2 * TOLERANCE).sum() * _ROUNDING
            most = min(most, int((needed <= there).sum()))
        return most

    def fewest_servers(self, counted: Array, cores: float) -> int:
        """How many of the `counted` servers it takes, with all the others, to give `cores`."""
        sizes = self.cores + 2 * TOLERANCE
        given = np.cumsum([sizes[~counted].sum(), *np.sort(sizes[counted])[::-1]])
        return int((given[:-1] < cores).sum())
