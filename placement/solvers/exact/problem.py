"""One chain's placement problem as arrays, given the chains that are already admitted."""

import math
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from placement.chain import Chain
from placement.footprint import link_queue
from placement.occupancy import Occupancy
from placement.solvers.exact.compiled import Array, Record
from topologies.network import Network, Server


def record_type(ints: str = "", floats: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in ints.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


# `cost` in a kernel is always in units of the objective: weighted money plus weighted delay.
PRICE = record_type(floats="cost latency")
# `others` is the sum of the admitted chains' numerators, and `limit` the most load that this queue
# can take without alone breaking one of their bounds. `load` and `numerator` are this chain's.
QUEUE = record_type("first_watch end_watch", "spare limit others load numerator")
ARC = record_type("tail head twin queue", "delay price")
SERVER = record_type(
    "hosted",
    "memory storage held_memory held_storage site cpu_price memory_price storage_price delay",
)
# `leader` is the first function of a `together` group. `host` and `pin` are nodes, or -1.
FUNCTION = record_type("leader host pin", "cpu memory storage work license cpu_from_here")
# Segments of equal bandwidth have the same `kind`, and share their shortest paths.
SEGMENT = record_type("kind", "mbps")
WATCH = record_type("slot", "numerator")
BOUND = record_type(floats="slack rise")
TERMS = record_type(
    "source target symmetric own_finite others_finite effort",
    "kbit max_latency switching cost_weight own_weight others_weight",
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


class _Layout(NamedTuple):
    """The part of a problem that depends on the network alone."""

    first_arc: Array
    arcs: Array
    servers: Array
    runs_type: dict[str, Array]


_LAYOUTS: WeakKeyDictionary[Occupancy, _Layout] = WeakKeyDictionary()


def build_problem(occupancy: Occupancy, chain: Chain, weights: Weights, easing: Easing) -> Problem:
    """The kernel `ledger.prepare` must then fill `crossings`, `watches` and the queues' limits."""
    network = occupancy.network
    layout = _layout(occupancy)
    nodes, count = len(network.nodes), len(chain.functions)
    max_latency = math.inf if easing.own_bound else chain.max_latency_ms or math.inf

    queues = np.zeros(len(occupancy.capacity), QUEUE)
    spare = occupancy.capacity - occupancy.load
    spare[:nodes] += easing.cpu
    spare[nodes:] += easing.bandwidth
    queues["spare"] = spare
    queues["others"] = occupancy.numerator

    servers = layout.servers.copy()
    servers["memory"] += easing.memory - occupancy.memory_gb
    servers["storage"] += easing.storage - occupancy.storage_gb
    servers["site"] *= weights.cost * ~occupancy.in_use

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
        network.packet_kbit,
        max_latency,
        network.switch_delay_ms * (count + 1),
        weights.cost,
        weights.own_latency,
        weights.others_latency,
    )
    leaders = list(range(count)) if easing.affinity else _group_leaders(chain)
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
        allowed=_allowed_nodes(occupancy, chain),
        apart=apart,
        watches=np.empty(len(occupancy.waits), WATCH),
        bounds=bounds,
    )


def _group_leaders(chain: Chain) -> list[int]:
    """For each function, the first one that it must share a server with. Groups may interlock."""
    leaders = list(range(len(chain.functions)))
    for a, b in chain.pairs(chain.together):
        first, second = sorted((leaders[a], leaders[b]))
        leaders = [first if leader == second else leader for leader in leaders]
    return leaders


def _allowed_nodes(occupancy: Occupancy, chain: Chain) -> Array:
    """By function and node: whether `types` and `allowed_nodes` permit it."""
    network = occupancy.network
    runs_type = _layout(occupancy).runs_type
    allowed = np.zeros((len(chain.functions), len(network.nodes)), np.bool_)
    for row, function in zip(allowed, chain.functions, strict=True):
        if function.type not in runs_type:
            runs_type[function.type] = np.array(
                [bool(node.server and node.server.runs(function.type)) for node in network.nodes]
            )
        if function.allowed_nodes is None:
            row[:] = runs_type[function.type]
        else:
            listed = [network.node_index[name] for name in function.allowed_nodes]
            row[listed] = runs_type[function.type][listed]
    return allowed


def _functions(chain: Chain, network: Network, leaders: list[int]) -> Array:
    rows = []
    cpu_from_here = sum(function.cpu for function in chain.functions)
    works = chain.work_ms(network.packet_kbit)
    for function, leader, work_ms in zip(chain.functions, leaders, works, strict=True):
        demands = (function.cpu, function.memory_gb, function.storage_gb)
        rows.append((leader, -1, -1, *demands, work_ms, function.license_price, cpu_from_here))
        cpu_from_here -= function.cpu
    return np.array(rows, FUNCTION)


def _layout(occupancy: Occupancy) -> _Layout:
    if occupancy not in _LAYOUTS:
        network = occupancy.network
        index = network.node_index
        ends = sorted(network.link_index, key=lambda pair: index[pair[0]])
        number = {pair: arc for arc, pair in enumerate(ends)}
        arcs = np.array(
            [
                (
                    index[a],
                    index[b],
                    number[b, a],
                    link_queue(network, a, b),
                    network.link(a, b).delay_ms + network.switch_delay_ms,
                    network.link(a, b).price,
                )
                for a, b in ends
            ],
            ARC,
        )
        first_arc = np.searchsorted(arcs["tail"], np.arange(len(network.nodes) + 1))
        servers = [_server(node.server, network.watt_price) for node in network.nodes]
        _LAYOUTS[occupancy] = _Layout(first_arc, arcs, np.array(servers, SERVER), {})
    return _LAYOUTS[occupancy]


def _server(server: Server | None, watt_price: float) -> tuple[float, ...]:
    """Energy is linear in the load, so it joins the site price and the price of a core."""
    if server is None:
        return (0,) * len(SERVER.names or ())
    return (
        0,
        math.inf if server.memory_gb is None else server.memory_gb,
        math.inf if server.storage_gb is None else server.storage_gb,
        0,
        0,
        server.site_price + watt_price * server.idle_watts,
        server.cpu_price + watt_price * (server.peak_watts - server.idle_watts) / server.cpu,
        server.memory_price,
        server.storage_price,
        server.virtualization_delay_ms,
    )
