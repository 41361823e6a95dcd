"""The path of least delay. networkx has one too, but takes longer to import than `place` to run."""

import heapq
import math
from itertools import count

from topologies.network import Network


def quickest_path(network: Network, source: str, target: str) -> tuple[str, ...] | None:
    """Dijkstra's algorithm from both ends in turn.

    Of equal paths it takes the one that networkx does, since an objective's scales depend on it.
    """
    if source == target:
        return (source,)
    serials = count()
    searches = [({end: 0.0}, {end: end}, [(0.0, next(serials), end)]) for end in (source, target)]
    settled: tuple[set[str], set[str]] = set(), set()
    least_ms, meeting, side = math.inf, source, 1
    while all(heap for _, _, heap in searches):
        side = 1 - side
        (reached_ms, previous, heap), opposite_ms = searches[side], searches[1 - side][0]
        delay_ms, _, node = heapq.heappop(heap)
        if node in settled[side]:
            continue
        if node in settled[1 - side]:
            there, back = (_way_back(before, meeting) for _, before, _ in searches)
            return (*reversed(there), *back[1:])
        settled[side].add(node)
        for neighbour, link in network.neighbours[node].items():
            onward_ms = delay_ms + link.delay_ms
            if onward_ms < reached_ms.get(neighbour, math.inf):
                reached_ms[neighbour], previous[neighbour] = onward_ms, node
                heapq.heappush(heap, (onward_ms, next(serials), neighbour))
                if (whole_ms := onward_ms + opposite_ms.get(neighbour, math.inf)) < least_ms:
                    least_ms, meeting = whole_ms, neighbour
    return None


def _way_back(previous: dict[str, str], node: str) -> list[str]:
    way = [node]
    while previous[way[-1]] != way[-1]:
        way.append(previous[way[-1]])
    return way
