"""The search that Ikhelef's Algorithms 2 and 3 share: keep K paths at each node of the layers.

The thesis takes paths from its queue in order of cost. Here the order is cost plus a lower bound on
the rest (A*). Each node keeps the same K paths, so the answer is the same, but most of the paths
that could never win are not extended.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from placement.compiled import Array, Record, constant, entry_point, inlined, record_type
from placement.solvers.interface import Answer, Task
from placement.solvers.kernels.arrays import Board, Routes, laid_placements, new_board, new_routes
from placement.solvers.kernels.delta_cost import count_late
from placement.solvers.kernels.layered_graph import (
    Outlook,
    can_be_on_time,
    count_choices,
    leads_to,
    look_ahead,
    new_outlook,
    price_step,
    take_back,
    take_step,
)
from placement.solvers.kernels.paths import NOWHERE
from topologies.reading.errors import InputError

# A path: `parent`, and one step more. `position` is its place in the heap, or -1 once it is taken.
_LABEL = record_type("parent depth choice layer node position", "cost latency key")
_ENTRY = record_type("label", "key")
_STATE = record_type("count dearest", "closing")
# `blind` paths do not see their own load. With `every_end`, the search does not stop at the goal.
_RUN = record_type("k blind every_end started queued depth", "tie_break")
_START = constant(0)
_MOST_LABELS = 20_000_000
_STEPS_PER_CALL = 500_000


class Labels(NamedTuple):
    run: Record
    states: Array  # [layer * nodes + node]
    stored: Array  # [state * k + j]
    heap: Array
    trail: Array  # [depth]: the labels of the path that lies on the board, up to `run.depth`


def search_layers(task: Task, k: int, *, virtual: bool, blind: bool = False) -> Answer:
    board = new_board(task, virtual=virtual)
    _search(task, board, _new_labels(board, k, blind, every_end=False))
    return Answer(laid_placements(task, board))


def best_to_each_server(task: Task) -> list[list[int]]:
    """The hosts of the one path that is kept to each server of the last function, best first."""
    board = new_board(task, virtual=True)
    labels = _new_labels(board, 1, blind=False, every_end=True)
    _search(task, board, labels)
    last, nodes = len(board.functions), len(board.servers)
    ends = last * nodes + np.flatnonzero(labels.states["count"][last * nodes :][:nodes])
    found = []
    for end in ends[np.argsort(labels.stored["key"][ends], kind="stable")].tolist():
        hosts, label = [], labels.stored[end]
        while label["parent"] >= 0:
            hosts.append(int(label["node"]))
            label = labels.stored[label["parent"]]
        found.append(hosts[::-1])
    return found


def _new_labels(board: Board, k: int, blind: bool, every_end: bool) -> Labels:
    states = (len(board.segments) + 1) * len(board.servers)
    if states * k > _MOST_LABELS:
        cause = f"is too large for this chain and network; the most is {_MOST_LABELS // states}"
        raise InputError("option.k", cause)
    return Labels(
        np.array([(k, blind, every_end, 0, 0, 0, 0)], _RUN)[0],
        np.zeros(states, _STATE),
        np.empty(states * k, _LABEL),
        np.empty(states * k, _ENTRY),
        np.empty(states + 1, np.int64),
    )


def _search(task: Task, board: Board, labels: Labels) -> None:
    routes, outlook = new_routes(board), new_outlook(board)
    while not _extend_paths(board, routes, outlook, labels) and task.seconds_left:
        pass


@entry_point
def _extend_paths(b: Board, r: Routes, o: Outlook, s: Labels) -> bool:
    """Returns whether the search is over. If a path reached the goal, it lies on the board."""
    if not s.run.started:
        s.run.started = 1
        look_ahead(b, r, o)
        # Of equal paths the quickest wins. This much for a millisecond decides nothing else.
        s.run.tie_break = 1e-13 * abs(o.cost[0, b.chains[0].source]) + 1e-100
        _store(b, o, s, NOWHERE, _START, _START, b.chains[0].source, 0.0, 0.0)
    steps = 0
    while s.run.queued and steps < _STEPS_PER_CALL:
        index = _pop(s)
        label = s.stored[index]
        at_goal = label.layer > len(b.functions)
        if at_goal and s.run.every_end:
            continue
        if (at_goal or not s.run.blind) and not _lay_path(b, r, s, index):
            return True  # a blind search has one path to the goal, and it does not fit
        if at_goal:
            b.chains[0].laid = 1
            if not count_late(b):
                return True
            b.chains[0].laid = 0
            if s.run.blind:
                return True
        else:
            steps += label.depth + count_choices(b, label.layer, label.node) * (1 + s.run.k // 64)
            _extend(b, r, o, s, index)
    return bool(s.run.queued == 0)


@inlined
def _extend(b: Board, r: Routes, o: Outlook, s: Labels, index: int) -> None:
    label = s.stored[index]
    after_function = label.parent >= 0 and s.stored[label.parent].layer < label.layer
    for choice in range(count_choices(b, label.layer, label.node)):
        layer, node = leads_to(b, label.layer, label.node, choice)
        state = s.states[layer * len(b.servers) + node]
        # Keys never fall along a path, so a node that is full of lower ones is closed.
        closed = state.count == s.run.k and state.closing < label.key
        if closed or o.cost[layer, node] == inf:
            continue
        cost, latency = price_step(b, r, label.layer, label.node, choice)
        if cost == inf:
            continue
        if s.run.blind and after_function and node == label.node and layer <= len(b.functions):
            cost -= b.servers[node].opening  # the function just before has paid it
        if can_be_on_time(b, o, node, label.latency + latency):
            _store(b, o, s, index, choice, layer, node, label.cost + cost, label.latency + latency)


@inlined
def _lay_path(b: Board, r: Routes, s: Labels, index: int) -> bool:
    """In place of the one on the board, keeping the start that they share."""
    run, depth = s.run, s.stored[index].depth
    while index >= 0:
        label = s.stored[index]
        while run.depth > label.depth or (
            0 < run.depth == label.depth and s.trail[run.depth] != index
        ):
            last = s.stored[s.trail[run.depth]]
            take_back(b, s.stored[last.parent].layer, last.layer)
            run.depth -= 1
        if run.depth == label.depth:
            break
        s.trail[label.depth], index = index, label.parent
    while run.depth < depth:
        label = s.stored[s.trail[run.depth + 1]]
        parent = s.stored[label.parent]
        if run.blind and price_step(b, r, parent.layer, parent.node, label.choice)[0] == inf:
            return False
        take_step(b, r, parent.layer, parent.node, label.choice)
        run.depth += 1
    return True


@inlined
def _store(
    b: Board,
    o: Outlook,
    s: Labels,
    parent: int,
    choice: int,
    layer: int,
    node: int,
    cost: float,
    latency: float,
) -> None:
    """Keep a path if its node has room, or in place of the dearest one there."""
    number = layer * len(b.servers) + node
    state, first = s.states[number], number * s.run.k
    key = cost + o.cost[layer, node] + s.run.tie_break * min(latency, 1e4)
    if state.count < s.run.k:
        index, position = first + state.count, s.run.queued
        state.count += 1
        s.run.queued += 1
    else:
        index, position = state.dearest, s.stored[state.dearest].position
        if key >= state.closing or position < 0:
            return
    label = s.stored[index]
    label.parent, label.choice, label.layer, label.node = parent, choice, layer, node
    label.cost, label.latency, label.key = cost, latency, key
    label.depth = s.stored[parent].depth + 1 if parent >= 0 else 0
    _sift_up(s, position, index, key)
    if state.count == s.run.k:
        dearest, closing = first, -inf
        for other in range(first, first + state.count):
            if s.stored[other].key > closing:
                dearest, closing = other, s.stored[other].key
        state.dearest, state.closing = dearest, closing


@inlined
def _put(s: Labels, position: int, index: int, key: float) -> None:
    s.heap[position].label, s.heap[position].key = index, key
    s.stored[index].position = position


@inlined
def _sift_up(s: Labels, position: int, index: int, key: float) -> None:
    while position > 0 and key < s.heap[(position - 1) >> 1].key:
        above = s.heap[(position - 1) >> 1]
        _put(s, position, above.label, above.key)
        position = (position - 1) >> 1
    _put(s, position, index, key)


@inlined
def _pop(s: Labels) -> int:
    least, size = s.heap[0].label, s.run.queued - 1
    s.run.queued, position, child = size, 0, 1
    while child < size:
        child += s.heap[child + 1].key < s.heap[child].key
        _put(s, position, s.heap[child].label, s.heap[child].key)
        position, child = child, 2 * child + 1
    if position < size:
        _sift_up(s, position, s.heap[size].label, s.heap[size].key)
    s.stored[least].position = -1
    return int(least)
