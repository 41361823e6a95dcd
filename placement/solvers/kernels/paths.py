"""Dijkstra's algorithm over the network, or one layer of the layered graph.

An arc weighs `per_cost * cost + per_ms * latency`. Among equal paths the quickest wins, so that a
chain whose links are free still takes a sensible route.
"""

from math import inf
from typing import Any, NamedTuple

import numpy as np

from placement.compiled import Array, Record, constant, inlined, kernel, record_type

# Any bundle with `first_arc`, `arcs` and `params.effort`.
Graph = Any
# `cost` in a kernel is in units of the objective: weighted money plus weighted delay.
PRICE = record_type(floats="cost latency")
# `via` is the last arc of a forward path, or the far end of a backward one.
LABEL = record_type("node via", "weight latency")
NOWHERE = constant(-1)


class Paths(NamedTuple):
    heap: Array
    labels: Array  # [node]: the result of `dijkstra`


def new_paths(nodes: int, arcs: int) -> Paths:
    return Paths(np.empty(2 * arcs + nodes + 2, LABEL), np.empty(nodes, LABEL))


@inlined
def _push(heap: Array, size: int, node: int, via: int, weight: float, latency: float) -> int:
    position = size
    while position > 0 and _before(weight, latency, heap[(position - 1) // 2]):
        heap[position] = heap[(position - 1) // 2]
        position = (position - 1) // 2
    _fill(heap[position], node, via, weight, latency)
    return size + 1


@inlined
def _pop(heap: Array, size: int) -> tuple[int, int, float, float]:
    """Take the least label out of a heap of `size`."""
    least = heap[0].node, heap[0].via, heap[0].weight, heap[0].latency
    size -= 1
    last = heap[size]
    position, child = 0, 1
    while child < size:
        if child + 1 < size and _before(
            heap[child + 1].weight, heap[child + 1].latency, heap[child]
        ):
            child += 1
        if not _before(heap[child].weight, heap[child].latency, last):
            break
        heap[position] = heap[child]
        position, child = child, 2 * child + 1
    heap[position] = last
    return least


@inlined
def _before(weight: float, latency: float, label: Array) -> bool:
    return bool(weight < label.weight or (weight == label.weight and latency < label.latency))


@inlined
def _fill(label: Array, node: int, via: int, weight: float, latency: float) -> None:
    label.node, label.via, label.weight, label.latency = node, via, weight, latency


@kernel
def dijkstra(
    p: Graph, paths: Paths, prices: Array, per_cost: float, per_ms: float, start: int, stop: int
) -> None:
    """Label the best paths from `start`, as far as node `stop`, which may be NOWHERE."""
    labels, heap = paths.labels, paths.heap
    p.params.effort += len(labels) + len(prices)
    for node in range(len(labels)):
        _fill(labels[node], node, NOWHERE, inf, inf)
    _fill(labels[start], start, NOWHERE, 0.0, 0.0)
    size = _push(heap, 0, start, NOWHERE, 0.0, 0.0)
    while size > 0:
        node, via, weight, latency = _pop(heap, size)
        size -= 1
        if node == stop:
            return
        if via != labels[node].via:
            continue
        for arc in range(p.first_arc[node], p.first_arc[node + 1]):
            price, head = prices[arc], p.arcs[arc].head
            if price.cost < inf:
                onward = weight + per_cost * price.cost + per_ms * price.latency
                if _before(onward, latency + price.latency, labels[head]):
                    _fill(labels[head], head, arc, onward, latency + price.latency)
                    size = _push(heap, size, head, arc, onward, latency + price.latency)


@kernel
def two_nearest(
    p: Graph, paths: Paths, prices: Array, per_cost: float, per_ms: float, nearest: Array
) -> None:
    """Find each node's two best ends, which differ, in `nearest[node, 0]` and `[node, 1]`.

    On entry `nearest[node, 0].weight` is the weight of ending at that node. Two are needed because
    a run of functions must be followed by a run on another server.
    """
    heap = paths.heap
    p.params.effort += 2 * (len(nearest) + len(prices))
    size = 0
    for node in range(len(nearest)):
        weight = nearest[node, 0].weight
        _fill(nearest[node, 0], node, node if weight < inf else -1, weight, 0.0)
        _fill(nearest[node, 1], node, NOWHERE, inf, 0.0)
        if weight < inf:
            size = _push(heap, size, node, node, weight, 0.0)
    while size > 0:
        node, end, weight, latency = _pop(heap, size)
        size -= 1
        current = nearest[node, 0 if nearest[node, 0].via == end else 1]
        if current.via != end or current.weight != weight:
            continue
        for outward in range(p.first_arc[node], p.first_arc[node + 1]):
            tail, price = p.arcs[outward].head, prices[p.arcs[outward].twin]
            first, second = nearest[tail, 0], nearest[tail, 1]
            if price.cost == inf:
                continue
            onward = weight + per_cost * price.cost + per_ms * price.latency
            if onward < first.weight:
                if first.via != end:
                    nearest[tail, 1] = first
                _fill(first, tail, end, onward, latency + price.latency)
            elif onward < second.weight and first.via != end:
                _fill(second, tail, end, onward, latency + price.latency)
            else:
                continue
            size = _push(heap, size, tail, end, onward, latency + price.latency)


@inlined
def next_stop(nearest: Array, layer: int, last: int, node: int) -> Record:
    """Which of its `two_nearest` a node goes to. Between two runs, staying is not a choice."""
    stays = 0 < layer < last and nearest[layer, node, 0].via == node
    return nearest[layer, node, 1 if stays else 0]
