"""The way round each link, for link protection."""

from bisect import bisect_left
from collections.abc import Callable, Collection
from itertools import pairwise

import networkx as nx

from controller_app.steering.health import Faults
from topologies.network import Link, Network

Path = tuple[str, ...]


class Detours:
    """They follow from the network and its faults alone, so a restarted controller finds the same.

    Of the paths that are as wide as the link, or else as wide as any, a detour is the quickest.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._widths = sorted({link.bandwidth_mbps for link in network.trunks})
        trunks = network.trunks if network.protection == "link" else ()
        self._usual = {network.link_index[k.a, k.b]: self._find(k, ()) for k in trunks}
        self._last: tuple[set[int], dict[int, Path | None]] = set(), self._usual

    def under(self, faults: Faults) -> dict[int, Path | None]:
        """From `a` to `b`, by the link's position. Empty without protection."""
        network, dead = self._network, faults.dead
        closed = set(faults.links).union(
            index
            for index, link in enumerate(network.links if dead else ())
            if link.a in dead or link.b in dead
        )
        last_closed, paths = self._last
        if closed != last_closed:
            paths = {
                index: path
                if closed.isdisjoint(network.link_index[hop] for hop in pairwise(path or ()))
                else self._find(network.links[index], closed)
                for index, path in self._usual.items()
            }
            self._last = closed, paths
        return paths

    def _find(self, link: Link, closed: Collection[int]) -> Path | None:
        def quickest(least_mbps: float) -> Path | None:
            def delay_ms(a: str, b: str, _: object) -> float | None:
                index = self._network.link_index[a, b]
                other = self._network.links[index]
                usable = other is not link and index not in closed
                return other.delay_ms if usable and other.bandwidth_mbps >= least_mbps else None

            try:
                return tuple(nx.dijkstra_path(self._network.graph, link.a, link.b, delay_ms))
            except nx.NetworkXNoPath:
                return None

        if path := quickest(link.bandwidth_mbps):
            return path
        narrower = [width for width in self._widths if width < link.bandwidth_mbps]
        passable = bisect_left(narrower, True, key=lambda width: quickest(width) is None)
        return quickest(narrower[passable - 1]) if passable else None


def shortfall(
    network: Network, path: Path | None, load_mbps: Callable[[str, str], float]
) -> str | None:
    """Why a link with this detour is not protected, if it is not."""
    if path is None:
        return "it has no detour"
    for way in (path, path[::-1]):
        needed = load_mbps(way[0], way[-1])
        for a, b in pairwise(way):
            spare = network.link(a, b).bandwidth_mbps - load_mbps(a, b)
            if needed > spare:
                return (
                    f"its detour lacks the capacity: it carries {needed:g} Mbit/s from {way[0]}, "
                    f"and {a} -> {b} has {spare:g} to spare"
                )
    return None
