"""One chain's placement problem as arrays, given the chains that are already admitted."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, record_type
from placement.model.chain import Chain
from placement.model.footprint import demands
from placement.model.objective import Objective
from placement.model.occupancy import Occupancy
from placement.solvers.kernels.layout import allowed_nodes, free_servers, layout_of, site_prices
from placement.solvers.kernels.paths import PRICE
from topologies.network import Network

# `others` is the sum of the admitted chains' numerators, and `limit` the most load that this queue
# can take without alone breaking one of their bounds. `load` and `numerator` are this chain's.
QUEUE = record_type("first_watch end_watch", "spare limit others load numerator")
# `leader` is the first function of a `together` group. `host` and `pin` are nodes, or -1.
FUNCTION = record_type("leader host pin", "cpu memory storage work license cpu_from_here")
# Segments of equal bandwidth have the same `kind`, and share their shortest paths.
SEGMENT = record_type("kind", "mbps")
WATCH = record_type("slot", "numerator")
BOUND = record_type(floats="slack rise")
TERMS = record_type(
    "source target symmetric own_finite others_finite effort",
    "kbit max_latency switching cost_weight own_weight others_weight "
    "utilisation_weight propagation_weight",
)


class Problem(NamedTuple):
    terms: Record
    first_arc: Array  # [node + 1]: the arcs out of a node are contiguous
    arcs: Array
    crossings: Array  # PRICE [kind, arc], with none of the chain's other crossings counted
    queues: Array  # a server's queue has its node's number
    servers: Array
    functions: Array
    segments: Array
    allowed: Array  # bool [function, node]
    apart: Array  # bool [function, function]
    watches: Array  # which bounded chains wait at each queue
    bounds: Array


@dataclass(frozen=True)
class Weights:
    """What the search minimises: money, the chain's latency, and what it adds to other chains'."""

    cost: float
    own_latency: float
    others_latency: float
    full_queues_allowed: bool
    server: float = 0
    utilisation: float = 0
    propagation: float = 0

    @classmethod
    def of(cls, objective: Objective) -> "Weights":
        return cls(
            objective.cost_weight,
            objective.latency_weight,
            objective.latency_weight,
            not objective.counts_latency,
            objective.server_weight,
            objective.utilisation_weight,
            objective.propagation_weight,
        )


@dataclass(frozen=True)
class Easing:
    """Constraints to loosen, in order to find which one keeps a chain out."""

    own_bound: bool = False
    affinity: bool = False
    latency: float = 0  # added to each admitted chain's bound
    bandwidth: float = 0  # added to each link's capacity, and so on
    cpu: float = 0
    memory: float = 0
    storage: float = 0


def build_problem(occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing) -> Problem:
    """The kernel `ledger.prepare` must then fill `crossings`, `watches` and the queues' limits."""
    network = occupancy.network
    layout = layout_of(occupancy)
    nodes, count = len(network.nodes), len(chain.functions)
    max_latency = math.inf if easing.own_bound else chain.max_latency_ms or math.inf

    queues = np.zeros(len(occupancy.capacity), QUEUE)
    spare = occupancy.capacity - occupancy.load
    spare[:nodes] += easing.cpu
    spare[nodes:] += easing.bandwidth
    queues["spare"] = spare
    queues["others"] = occupancy.numerator

    servers = free_servers(occupancy)
    servers["memory"] += easing.memory
    servers["storage"] += easing.storage
    servers["site"] = site_prices(servers, weights.cost, weights.server)

    bounds = np.zeros(len(occupancy.bounded), BOUND)
    bounds["slack"] = occupancy.slack_ms() + easing.latency

    kinds = list(dict.fromkeys(chain.segment_mbps))
    terms = (
        network.node_index[chain.source],
        network.node_index[chain.destination],
        chain.symmetric,
        not weights.full_queues_allowed or chain.max_latency_ms is not None,
        not weights.full_queues_allowed,
        0,
        network.queued_kbit,
        max_latency,
        network.switch_delay_ms * (count + 1),
        weights.cost,
        weights.own_latency,
        weights.others_latency,
        weights.utilisation,
        weights.propagation,
    )
    leaders = list(range(count)) if easing.affinity else chain.leaders()
    apart = np.zeros((count, count), np.bool_)
    for a, b in () if easing.affinity else chain.pairs(chain.apart):
        apart[a, b] = apart[b, a] = True
    return Problem(
        terms=np.array([terms], TERMS)[0],
        first_arc=layout.first_arc,
        arcs=layout.arcs,
        crossings=np.empty((len(kinds), len(layout.arcs)), PRICE),
        queues=queues,
        servers=servers,
        functions=_functions(chain, network, leaders),
        segments=np.array([(kinds.index(mbps), mbps) for mbps in chain.segment_mbps], SEGMENT),
        allowed=allowed_nodes(occupancy, chain),
        apart=apart,
        watches=np.empty(len(occupancy.waits), WATCH),
        bounds=bounds,
    )


def _functions(chain: Chain, network: Network, leaders: list[int]) -> Array:
    """A function of a shared type reserves nothing here, so the problem is then a relaxation."""
    rows = []
    listed = demands(network, chain)
    cpu_from_here = sum(demand.cpu for demand in listed)
    for demand, leader in zip(listed, leaders, strict=True):
        stores = (demand.cpu, demand.memory_gb, demand.storage_gb)
        rows.append((leader, -1, -1, *stores, demand.work_ms, demand.license_price, cpu_from_here))
        cpu_from_here -= demand.cpu
    return np.array(rows, FUNCTION)
