"""A network as the record arrays that kernels read, and the types that they share."""

import math
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, inlined, record_type
from placement.model.chain import Chain
from placement.model.footprint import link_queue
from placement.model.occupancy import TOLERANCE, Occupancy
from topologies.network import Server

# Half the evaluator's tolerance, so that rounding cannot make it reject what a kernel accepts.
ROOM = TOLERANCE / 2
# Stands in for 1 / 0 where a full queue is allowed. Latency then only breaks ties.
FULL = 1e9
_MOST_LAYOUTS = 8

# `delay` is all that no load changes. `share` is the part of the link that one Mbit/s takes.
ARC = record_type("tail head twin queue", "delay price propagation share")
# `memory` and `storage` are what admitted chains leave, and `paid` says whether any is there.
SERVER = record_type(
    "hosted paid",
    "memory storage held_memory held_storage site cpu_price memory_price storage_price delay",
)


@inlined
def inverse(spare: float) -> float:
    return 1 / spare if spare > 2 * TOLERANCE else FULL


@inlined
def most_load(spare: float, slack_ms: float, numerator: float) -> float:
    """What a queue can still take before it alone breaks the bound of a chain that waits there."""
    least_spare = 1 / (inverse(spare) + (max(slack_ms, 0.0) + ROOM) / numerator)
    return spare - max(least_spare, 4 * TOLERANCE)


class Layout(NamedTuple):
    first_arc: Array  # [node + 1]: the arcs out of a node are contiguous
    arcs: Array
    servers: Array  # as if empty
    runs_type: dict[str, Array]


def layout_of(occupancy: Occupancy) -> Layout:
    """Closed links have no arcs."""
    closed = occupancy.closed_links
    layout: Layout | None = occupancy.layouts.get(closed)
    if layout is None:
        network = occupancy.network
        index = network.node_index
        ends = sorted(
            (pair for pair, link in network.link_index.items() if link not in closed),
            key=lambda pair: index[pair[0]],
        )
        number = {pair: arc for arc, pair in enumerate(ends)}
        rows = []
        for a, b in ends:
            link = network.link(a, b)
            delay_ms = link.delay_ms + network.switching_ms(link) + network.sending_ms(link)
            figures = (delay_ms, link.price, link.delay_ms, 1 / link.bandwidth_mbps)
            rows.append((index[a], index[b], number[b, a], link_queue(network, a, b), *figures))
        arcs = np.array(rows, ARC)
        first_arc = np.searchsorted(arcs["tail"], np.arange(len(network.nodes) + 1))
        servers = [_server(node.server, network.watt_price) for node in network.nodes]
        layout = Layout(first_arc, arcs, np.array(servers, SERVER), {})
        if len(occupancy.layouts) >= _MOST_LAYOUTS:
            occupancy.layouts.clear()
        occupancy.layouts[closed] = layout
    return layout


def free_servers(occupancy: Occupancy) -> Array:
    """A new SERVER for each node, with what the admitted chains leave of it."""
    # Copied as bytes, since numpy copies records one field at a time.
    servers = layout_of(occupancy).servers.view(np.uint8).copy().view(SERVER)
    servers["memory"] -= occupancy.memory_gb
    servers["storage"] -= occupancy.storage_gb
    servers["paid"] = occupancy.in_use
    return servers


def site_prices(servers: Array, cost_weight: float, server_weight: float) -> Array:
    """What opening each server adds to the objective."""
    return (cost_weight * servers["site"] + server_weight) * (1 - servers["paid"])


def common_unit(amounts: Array) -> float:
    """The largest whole number of thousandths that divides them all, or 0."""
    thousandths = np.rint(amounts * 1000)
    if np.abs(amounts * 1000 - thousandths).max(initial=0) > 1e-9:
        return 0.0
    return int(np.gcd.reduce(thousandths.astype(int))) / 1000


def allowed_nodes(occupancy: Occupancy, *chains: Chain) -> Array:
    """By function and node: whether `types` and `allowed_nodes` permit it."""
    network = occupancy.network
    runs_type = layout_of(occupancy).runs_type
    functions = [function for chain in chains for function in chain.functions]
    allowed = np.zeros((len(functions), len(network.nodes)), np.bool_)
    for index, function in enumerate(functions):
        if function.type not in runs_type:
            runs_type[function.type] = np.array(
                [bool(node.server and node.server.runs(function.type)) for node in network.nodes]
            )
        if function.allowed_nodes is None:
            allowed[index] = runs_type[function.type]
        else:
            listed = [network.node_index[name] for name in function.allowed_nodes]
            allowed[index, listed] = runs_type[function.type][listed]
    return allowed


def _server(server: Server | None, watt_price: float) -> tuple[float, ...]:
    """Energy is linear in the load, so it joins the site price and the price of a core."""
    if server is None:
        return (0,) * len(SERVER.names or ())
    return (
        *(0, 0),
        math.inf if server.memory_gb is None else server.memory_gb,
        math.inf if server.storage_gb is None else server.storage_gb,
        *(0, 0),
        server.site_price + watt_price * server.idle_watts,
        server.cpu_price + watt_price * (server.peak_watts - server.idle_watts) / server.cpu,
        server.memory_price,
        server.storage_price,
        server.virtualization_delay_ms,
    )
