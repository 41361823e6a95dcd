"""A network, as the admitted chains leave it, in the record arrays that kernels read."""

from typing import NamedTuple

import numpy as np

from placement.compiled import Array
from placement.model.chain import Chain
from placement.model.footprint import link_queue
from placement.model.host_links import host_links
from placement.model.occupancy import Occupancy
from placement.solvers.kernels.terms import ARC, QUEUE, SERVER, deduct_admitted, server_row
from topologies.network import Network

_MOST_LAYOUTS = 8


class Layout(NamedTuple):
    first_arc: Array  # [node + 1]: the arcs out of a node are contiguous
    arcs: Array
    heads: list[str]  # by arc
    servers: Array  # as if empty
    runs_type: dict[str, Array]


def layout_of(occupancy: Occupancy) -> Layout:
    """Closed links have no arcs. It is kept with the network, so nothing may change its arrays."""
    closed, network = occupancy.closed_links, occupancy.network
    layouts: dict[frozenset[int], Layout] = vars(network).setdefault("_layouts", {})
    layout = layouts.get(closed)
    if layout is None:
        if len(layouts) >= _MOST_LAYOUTS:
            layouts.clear()
        layout = layouts[closed] = _new_layout(network, closed)
    return layout


def _new_layout(network: Network, closed: frozenset[int]) -> Layout:
    index, leaves = network.node_index, host_links(network).switch
    ends = [(a, b) for a, links in network.neighbours.items() for b in links]
    if closed:
        ends = [pair for pair in ends if network.link_index[pair] not in closed]
    number = {pair: arc for arc, pair in enumerate(ends)}
    figures = []
    for link in network.links:
        switching_ms, share = network.switching_ms(link), 1 / link.bandwidth_mbps
        if link.b in leaves:
            switching_ms = share = 0
        delay_ms = link.delay_ms + switching_ms + network.sending_ms(link)
        figures.append((delay_ms, link.price, link.delay_ms, share))
    rows = [
        (index[a], index[b], number[b, a], link_queue(network, a, b), *figures[position])
        for a, b in ends
        for position in [network.link_index[a, b]]
    ]
    arcs = np.array(rows, ARC)
    first_arc = np.searchsorted(arcs["tail"], np.arange(len(network.nodes) + 1))
    servers = [server_row(node.server, network.watt_price) for node in network.nodes]
    return Layout(first_arc, arcs, [b for _, b in ends], np.array(servers, SERVER), {})


def free_servers(occupancy: Occupancy) -> Array:
    """A new SERVER for each node, with what the admitted chains leave of it."""
    # Copied as bytes, since numpy copies records one field at a time.
    servers = np.frombuffer(bytearray(layout_of(occupancy).servers.tobytes()), SERVER)
    if occupancy.footprints:
        deduct_admitted(servers, occupancy)
    return servers


def free_queues(occupancy: Occupancy) -> Array:
    """A new QUEUE for each of the occupancy's. A server's has its node's number."""
    queues = np.zeros(len(occupancy.capacity), QUEUE)
    queues["spare"] = occupancy.capacity
    if occupancy.footprints:
        queues["spare"] -= occupancy.load
        queues["others"] = occupancy.numerator
    return queues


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
