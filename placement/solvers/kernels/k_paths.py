"""The search that Ikhelef's Algorithms 2 and 3 share: keep K paths at each node of the layers.

The thesis takes paths from its queue in order of cost. Here the order is cost plus a lower bound on
the rest (A*). Each node keeps the same K paths, so the answer is the same, but most of the paths
that could never win are not extended.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, constant, fixed_entry_point, inlined, record_type
from placement.solvers.interface import Answer, Task
from placement.solvers.kernels.arrays import Routes, State, new_routes, new_state, placements_of
from placement.solvers.kernels.delta_cost import count_late
from placement.solvers.kernels.layered_graph import (
    CostToGo,
    can_be_on_time,
    count_choices,
    leads_to,
    look_ahead,
    new_cost_to_go,
    price_step,
    take_back,
    take_step,
)
from placement.solvers.kernels.paths import NOWHERE
from topologies.reading.errors import InputError

# A path: `parent`, and one step more. `position` is its place in the heap, or -1 once it is taken.
_LABEL = record_type("parent depth choice layer node position", "cost latency key")
_ENTRY = record_type("label", "key")
_VERTEX = record_type("count dearest", "closing")
# `blind` paths do not see their own load. With `every_end`, the search does not stop at the goal.
_RUN = record_type("k blind every_end started queued depth", "tie_break")
_START = constant(0)
_MOST_LABELS = 20_000_000
_STEPS_PER_CALL = 500_000


class Labels(NamedTuple):
    run: Record
    vertices: Array  # [layer * nodes + node]
    stored: Array  # [vertex * k + j]
    heap: Array
    trail: Array  # [depth]: the labels of the path that is placed, up to `run.depth`


def search_layers(task: Task, k: int, *, virtual: bool, blind: bool = False) -> Answer:
    state = new_state(task, virtual=virtual)
    _search(task, state, _new_labels(state, k, blind, every_end=False))
    return Answer(placements_of(task, state))


def best_to_each_server(task: Task) -> list[list[int]]:
    """The hosts of the one path that is kept to each server of the last function, best first."""
    state = new_state(task, virtual=True)
    labels = _new_labels(state, 1, blind=False, every_end=True)
    _search(task, state, labels)
    last, nodes = len(state.functions), len(state.servers)
    ends = last * nodes + np.flatnonzero(labels.vertices["count"][last * nodes :][:nodes])
    found = []
    for end in ends[np.argsort(labels.stored["key"][ends], kind="stable")].tolist():
        hosts, label = [], labels.stored[end]
        while label["parent"] >= 0:
            hosts.append(int(label["node"]))
            label = labels.stored[label["parent"]]
        found.append(hosts[::-1])
    return found


def _new_labels(state: State, k: int, blind: bool, every_end: bool) -> Labels:
    vertices = (len(state.segments) + 1) * len(state.servers)
    if vertices * k > _MOST_LABELS:
        cause = f"is too large for this chain and network; the most is {_MOST_LABELS // vertices}"
        raise InputError("option.k", cause)
    return Labels(
        np.array([(k, blind, every_end, 0, 0, 0, 0)], _RUN)[0],
        np.zeros(vertices, _VERTEX),
        np.empty(vertices * k, _LABEL),
        np.empty(vertices * k, _ENTRY),
        np.empty(vertices + 1, np.int64),
    )


def _search(task: Task, state: State, labels: Labels) -> None:
    routes, to_go = new_routes(state), new_cost_to_go(state)
    while not _extend_paths(state, routes, to_go, labels) and task.seconds_left:
        pass


@fixed_entry_point
def _extend_paths(s: State, r: Routes, h: CostToGo, q: Labels) -> bool:
    """Returns whether the search is over. If a path reached the goal, it is left placed."""
    if not q.run.started:
        q.run.started = 1
        look_ahead(s, r, h)
        # Of equal paths the quickest wins. This much for a millisecond decides nothing else.
        q.run.tie_break = 1e-13 * abs(h.cost[0, s.chains[0].source]) + 1e-100
        _store(s, h, q, NOWHERE, _START, _START, s.chains[0].source, 0.0, 0.0)
    steps = 0
    while q.run.queued and steps < _STEPS_PER_CALL:
        index = _pop(q)
        label = q.stored[index]
        at_goal = label.layer > len(s.functions)
        if at_goal and q.run.every_end:
            continue
        if (at_goal or not q.run.blind) and not _place_path(s, r, q, index):
            return True  # a blind search has one path to the goal, and it does not fit
        if at_goal:
            s.chains[0].placed = 1
            if not count_late(s):
                return True
            s.chains[0].placed = 0
            if q.run.blind:
                return True
        else:
            steps += label.depth + count_choices(s, label.layer, label.node) * (1 + q.run.k // 64)
            _extend(s, r, h, q, index)
    return bool(q.run.queued == 0)


@inlined
def _extend(s: State, r: Routes, h: CostToGo, q: Labels, index: int) -> None:
    label = q.stored[index]
    after_function = label.parent >= 0 and q.stored[label.parent].layer < label.layer
    for choice in range(count_choices(s, label.layer, label.node)):
        layer, node = leads_to(s, label.layer, label.node, choice)
        vertex = q.vertices[layer * len(s.servers) + node]
        # Keys never fall along a path, so a node that is full of lower ones is closed.
        closed = vertex.count == q.run.k and vertex.closing < label.key
        if closed or h.cost[layer, node] == inf:
            continue
        cost, latency = price_step(s, r, label.layer, label.node, choice)
        if cost == inf:
            continue
        if q.run.blind and after_function and node == label.node and layer <= len(s.functions):
            cost -= s.servers[node].opening  # the function just before has paid it
        if can_be_on_time(s, h, node, label.latency + latency):
            _store(s, h, q, index, choice, layer, node, label.cost + cost, label.latency + latency)


@inlined
def _place_path(s: State, r: Routes, q: Labels, index: int) -> bool:
    """Instead of the one that is placed, keeping the start that they share."""
    run, depth = q.run, q.stored[index].depth
    while index >= 0:
        label = q.stored[index]
        while run.depth > label.depth or (
            0 < run.depth == label.depth and q.trail[run.depth] != index
        ):
            last = q.stored[q.trail[run.depth]]
            take_back(s, q.stored[last.parent].layer, last.layer)
            run.depth -= 1
        if run.depth == label.depth:
            break
        q.trail[label.depth], index = index, label.parent
    while run.depth < depth:
        label = q.stored[q.trail[run.depth + 1]]
        parent = q.stored[label.parent]
        if run.blind and price_step(s, r, parent.layer, parent.node, label.choice)[0] == inf:
            return False
        take_step(s, r, parent.layer, parent.node, label.choice)
        run.depth += 1
    return True


@inlined
def _store(
    s: State,
    h: CostToGo,
    q: Labels,
    parent: int,
    choice: int,
    layer: int,
    node: int,
    cost: float,
    latency: float,
) -> None:
    """Keep a path if its node has room, or in place of the dearest one there."""
    number = layer * len(s.servers) + node
    vertex, first = q.vertices[number], number * q.run.k
    key = cost + h.cost[layer, node] + q.run.tie_break * min(latency, 1e4)
    if vertex.count < q.run.k:
        index, position = first + vertex.count, q.run.queued
        vertex.count += 1
        q.run.queued += 1
    else:
        index, position = vertex.dearest, q.stored[vertex.dearest].position
        if key >= vertex.closing or position < 0:
            return
    label = q.stored[index]
    label.parent, label.choice, label.layer, label.node = parent, choice, layer, node
    label.cost, label.latency, label.key = cost, latency, key
    label.depth = q.stored[parent].depth + 1 if parent >= 0 else 0
    _sift_up(q, position, index, key)
    if vertex.count == q.run.k:
        dearest, closing = first, -inf
        for other in range(first, first + vertex.count):
            if q.stored[other].key > closing:
                dearest, closing = other, q.stored[other].key
        vertex.dearest, vertex.closing = dearest, closing


@inlined
def _put(q: Labels, position: int, index: int, key: float) -> None:
    q.heap[position].label, q.heap[position].key = index, key
    q.stored[index].position = position


@inlined
def _sift_up(q: Labels, position: int, index: int, key: float) -> None:
    while position > 0 and key < q.heap[(position - 1) >> 1].key:
        above = q.heap[(position - 1) >> 1]
        _put(q, position, above.label, above.key)
        position = (position - 1) >> 1
    _put(q, position, index, key)


@inlined
def _pop(q: Labels) -> int:
    least, size = q.heap[0].label, q.run.queued - 1
    q.run.queued, position, child = size, 0, 1
    while child < size:
        child += q.heap[child + 1].key < q.heap[child].key
        _put(q, position, q.heap[child].label, q.heap[child].key)
        position, child = child, 2 * child + 1
    if position < size:
        _sift_up(q, position, q.heap[size].label, q.heap[size].key)
    q.stored[least].position = -1
    return int(least)
