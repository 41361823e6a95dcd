"""A task as arrays.

The functions of all chains are numbered in one run, and so are the segments. In chain `c`, segment
`f + c` enters function `f`, and the next segment leaves it.
"""

import math
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, record_type
from placement.model.chain import Chain, Placement
from placement.model.footprint import demands
from placement.solvers.interface import Task
from placement.solvers.kernels.layout import allowed_nodes, free_queues, free_servers, layout_of
from placement.solvers.kernels.paths import PRICE, Paths, new_paths
from placement.solvers.kernels.terms import AMOUNTS, Weights, amounts, new_params
from topologies.network import Network

CHAIN = record_type("first end source target symmetric placed", "max_latency")
# Bit `i` of `apart` stands for the chain's function `i`. `kind` is a shared type, and `host` a
# node; either may be -1. A function is also a `Need`, and so is one instance of a KIND.
FUNCTION = record_type("chain leader apart kind host hosted", f"cpu {AMOUNTS} work mbps")
# In `exact`, segments of equal bandwidth have the same `kind`, and share their shortest paths.
SEGMENT = record_type("chain hops kind", "mbps")
KIND = record_type("hosted", f"capacity cpu {AMOUNTS}")
# The first arc of the shortest path, and the arc that goes straight there; either may be -1.
ROUTE = record_type("arc direct", "weight latency")


class Routes(NamedTuple):
    table: Array  # ROUTE [to, from], each row filled when first needed
    known: Array  # bool [to]
    idle: Array  # PRICE [arc]: of the arc's twin with nothing placed, for the thinnest segment
    prices: Array  # PRICE [arc]: scratch
    paths: Paths


class State(NamedTuple):
    """A task with a partial placement: the hosts and crossings so far, and their load."""

    params: Record
    first_arc: Array
    arcs: Array
    queues: Array  # a server's queue has its node's number
    servers: Array
    kinds: Array
    pools: Array  # Mbit/s [kind, node], with the admitted chains'
    chains: Array
    functions: Array
    segments: Array
    allowed: Array  # bool [function, node]
    crossed: Array  # arcs [segment, hop]
    waits: Array  # `Occupancy.waits` and
    allowances: Array  # `Occupancy.allowance_ms`


def new_state(task: Task, *, virtual: bool = False) -> State:
    """An empty one. The kernel `routes.prepare` must then fill the queues' limits."""
    occupancy, network = task.occupancy, task.network
    layout, nodes = layout_of(occupancy), len(network.nodes)
    shared = network.shared_instances
    pools = np.zeros((len(shared), nodes))
    for node, listed in occupancy.pools.items():
        for pool in listed:
            pools[shared.index(pool.shared), node] = pool.load_mbps

    chains, functions, segments = chain_arrays(network, *task.chains)
    return State(
        params=new_params(network, Weights.of(task.objective), bounded=False, virtual=virtual),
        first_arc=layout.first_arc,
        arcs=layout.arcs,
        queues=free_queues(occupancy),
        servers=free_servers(occupancy),
        kinds=np.array([(0, kind.capacity_mbps, *amounts(kind)) for kind in shared], KIND),
        pools=pools,
        chains=chains,
        functions=functions,
        segments=segments,
        allowed=allowed_nodes(occupancy, *task.chains),
        crossed=np.empty((len(segments), nodes), np.int32),
        waits=occupancy.waits,
        allowances=occupancy.allowance_ms,
    )


def new_routes(state: State) -> Routes:
    """The kernel `routes.prepare` must then fill `idle`."""
    nodes, arcs = len(state.servers), len(state.arcs)
    return Routes(
        np.empty((nodes, nodes), ROUTE),
        np.zeros(nodes, np.bool_),
        np.empty(arcs, PRICE),
        np.empty(arcs, PRICE),
        new_paths(nodes, arcs),
    )


def chain_arrays(network: Network, *requests: Chain) -> tuple[Array, Array, Array]:
    """Their CHAIN, FUNCTION and SEGMENT records.

    A chain with several sources has all their traffic, from the first. Its caller does the rest.
    """
    chains = []
    functions: list[tuple[float, ...]] = []
    segments: list[tuple[float, ...]] = []
    for number, chain in enumerate(requests):
        first, count = len(functions), len(chain.functions)
        source = chain.source if isinstance(chain.source, str) else chain.source[0]
        ends = network.node_index[source], network.node_index[chain.destination]
        bound = chain.max_latency_ms or math.inf
        chains.append((first, first + count, *ends, chain.symmetric, 0, bound))
        apart = [0] * count
        for a, b in chain.pairs(chain.apart):
            apart[a] |= 1 << b
            apart[b] |= 1 << a
        for demand, leader, mask in zip(
            demands(network, chain), chain.leaders(), apart, strict=True
        ):
            kind = network.shared_instances.index(demand.shared) if demand.shared else -1
            signed = mask - (mask >> 63 << 64)
            figures = *amounts(demand), demand.work_ms, demand.mbps
            functions.append((number, first + leader, signed, kind, -1, 1, *figures))
        segments += [(number, 0, 0, mbps) for mbps in chain.total_mbps(network)]
    return np.array(chains, CHAIN), np.array(functions, FUNCTION), np.array(segments, SEGMENT)


def placements_of(task: Task, state: State) -> dict[str, Placement]:
    names = list(task.network.node_index)
    hosts, hops = state.functions["host"].tolist(), state.segments["hops"].tolist()
    # Entries past a segment's hops are left over from anything, so they are clipped.
    heads = state.arcs["head"].take(state.crossed[:, : max(hops)], mode="clip").tolist()
    placements = {}
    for number, (first, end, source, _, _, placed, _) in enumerate(state.chains.tolist()):
        if placed:
            stops = [names[node] for node in (source, *hosts[first:end])]
            paths = [
                (start, *map(names.__getitem__, heads[segment][: hops[segment]]))
                for segment, start in enumerate(stops, first + number)
            ]
            placements[task.chains[number].name] = Placement(tuple(stops[1:]), tuple(paths))
    return placements
