"""A task as arrays.

The functions of all chains are numbered in one run, and so are the segments. In chain `c`, segment
`f + c` enters function `f`, and the next segment leaves it.
"""

import math
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, record_type
from placement.model.chain import Placement
from placement.model.footprint import demands
from placement.solvers.interface import Task
from placement.solvers.kernels.layout import allowed_nodes, free_servers, layout_of
from placement.solvers.kernels.paths import PRICE, Paths, new_paths

# With `virtual`, a segment takes the link between its ends if there is one, and never a detour.
TERMS = record_type(
    "counts_latency virtual effort",
    "cost_weight latency_weight server_weight utilisation_weight propagation_weight "
    "kbit switch_ms licenses",
)
# `spare` is what the admitted chains leave, and `others` the sum of their numerators. `limit` is
# the most load that breaks none of their bounds alone. The rest is what lies on the board.
QUEUE = record_type("users", "spare limit others load numerator")
CHAIN = record_type("first end source target symmetric laid", "max_latency")
# Bit `i` of `apart` stands for the chain's function `i`. `kind` is a shared type, and `host` a
# node; either may be -1.
FUNCTION = record_type("chain leader apart kind host", "cpu memory storage license work mbps")
SEGMENT = record_type("chain hops", "mbps")
KIND = record_type(floats="capacity cpu memory storage license")
# The first arc of the shortest path, and the arc that goes straight there; either may be -1.
ROUTE = record_type("arc direct", "weight latency")


class Routes(NamedTuple):
    table: Array  # ROUTE [to, from], each row filled when first needed
    known: Array  # bool [to]
    idle: Array  # PRICE [arc]: of the arc's twin on the empty board, for the thinnest segment
    prices: Array  # PRICE [arc]: scratch
    paths: Paths


class Board(NamedTuple):
    terms: Record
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


def new_board(task: Task, *, virtual: bool = False) -> Board:
    """An empty one. The kernel `routes.prepare` must then fill the queues' limits."""
    occupancy, network, objective = task.occupancy, task.network, task.objective
    layout, nodes = layout_of(occupancy), len(network.nodes)
    terms = (
        *(objective.counts_latency, virtual, 0),
        *(objective.cost_weight, objective.latency_weight, objective.server_weight),
        *(objective.utilisation_weight, objective.propagation_weight),
        *(network.queued_kbit, network.switch_delay_ms, 0),
    )
    queues = np.zeros(len(occupancy.capacity), QUEUE)
    queues["spare"] = occupancy.capacity - occupancy.load
    queues["others"] = occupancy.numerator

    shared = network.shared_instances
    kinds = [(s.capacity_mbps, s.cpu, s.memory_gb, s.storage_gb, s.license_price) for s in shared]
    pools = np.zeros((len(shared), nodes))
    for node, listed in occupancy.pools.items():
        for pool in listed:
            pools[shared.index(pool.shared), node] = pool.load_mbps

    chains, functions, segments = _chain_arrays(task)
    return Board(
        terms=np.array([terms], TERMS)[0],
        first_arc=layout.first_arc,
        arcs=layout.arcs,
        queues=queues,
        servers=free_servers(occupancy),
        kinds=np.array(kinds, KIND),
        pools=pools,
        chains=chains,
        functions=functions,
        segments=segments,
        allowed=allowed_nodes(occupancy, *task.chains),
        crossed=np.empty((len(segments), nodes), np.int32),
        waits=occupancy.waits,
        allowances=occupancy.allowance_ms,
    )


def new_routes(board: Board) -> Routes:
    """The kernel `routes.prepare` must then fill `idle`."""
    nodes, arcs = len(board.servers), len(board.arcs)
    return Routes(
        np.empty((nodes, nodes), ROUTE),
        np.zeros(nodes, np.bool_),
        np.empty(arcs, PRICE),
        np.empty(arcs, PRICE),
        new_paths(nodes, arcs),
    )


def _chain_arrays(task: Task) -> tuple[Array, Array, Array]:
    network = task.network
    chains = []
    functions: list[tuple[float, ...]] = []
    segments: list[tuple[float, ...]] = []
    for number, chain in enumerate(task.chains):
        first, count = len(functions), len(chain.functions)
        ends = network.node_index[chain.source], network.node_index[chain.destination]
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
            functions.append((number, first + leader, signed, kind, -1, *demand[:6]))
        segments += [(number, 0, mbps) for mbps in chain.segment_mbps]
    return np.array(chains, CHAIN), np.array(functions, FUNCTION), np.array(segments, SEGMENT)


def laid_placements(task: Task, board: Board) -> dict[str, Placement]:
    names = list(task.network.node_index)
    hosts, hops = board.functions["host"].tolist(), board.segments["hops"].tolist()
    # Entries past a segment's hops are left over from anything, so they are clipped.
    heads = board.arcs["head"].take(board.crossed[:, : max(hops)], mode="clip").tolist()
    placements = {}
    for number, (first, end, source, _, _, laid, _) in enumerate(board.chains.tolist()):
        if laid:
            stops = [names[node] for node in (source, *hosts[first:end])]
            paths = [
                (start, *map(names.__getitem__, heads[segment][: hops[segment]]))
                for segment, start in enumerate(stops, first + number)
            ]
            placements[task.chains[number].name] = Placement(tuple(stops[1:]), tuple(paths))
    return placements
