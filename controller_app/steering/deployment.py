"""The intent for one chain: all that its rules and functions follow from."""

from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from itertools import islice, pairwise
from typing import NamedTuple

from controller_app.functions.driver import Instance
from placement.admission import Decision
from placement.model.chain import Chain, Placement
from topologies.reading.schema import Schema

Segment = tuple[int, tuple[str, ...]]  # its position, and its switches


class Leg(NamedTuple):
    path: tuple[str, ...]
    tags: list[int]  # one for each link


class Backends(NamedTuple):
    """What is known of where a function sends the packets for its virtual address."""

    addresses: tuple[str, ...]
    port: int | None
    keeps_port: bool


class Translation(NamedTuple):
    """How some of a chain's functions have rewritten its packets."""

    source: str | None = None
    backends: Backends | None = None


class Deployment(Schema):
    """`tags` has one VLAN tag for each of `crossings`."""

    chain: Chain
    decision: Decision
    instances: tuple[Instance, ...]
    tags: tuple[int, ...]

    @property
    def placement(self) -> Placement:
        return self.decision.placement

    @property
    def paths(self) -> list[tuple[str, ...]]:
        """The segments and then the branches, from switch to switch."""
        return _switch_paths(self.placement.paths, {each.appliance for each in self.instances})

    @property
    def switches(self) -> set[str]:
        return {node for path in self.paths for node in path}

    @property
    def crossings(self) -> list[tuple[str, str]]:
        """Each link that a packet or its reply crosses, in the order of `directed_segments`."""
        return [hop for _, path in self._segments for hop in pairwise(path)]

    @property
    def _segments(self) -> Sequence[Segment]:
        appliances = tuple(each.appliance for each in self.instances)
        return directed_segments(self.placement, self.chain.symmetric, appliances)

    def tags_by_segment(self) -> dict[Segment, list[int]]:
        tags = iter(self.tags)
        return {each: list(islice(tags, len(each[1]) - 1)) for each in self._segments}

    def legs(self, *, reply: bool) -> tuple[list[Leg], list[Leg]]:
        """One for each source, and those that all share in the order that they are passed."""
        legs = [Leg(path, tags) for (_, path), tags in self.tags_by_segment().items()]
        count, ways = len(self.placement.segments), 1 + self.chain.symmetric
        branches = legs[ways * count + reply :: ways]
        if reply:
            return [legs[2 * count - 1], *branches], legs[count : 2 * count - 1]
        return [legs[0], *branches], legs[1:count]

    @property
    def virtual_address(self) -> str | None:
        return next(filter(None, (each.virtual_address for each in self.instances)), None)

    def translation(self, before: int | None = None) -> Translation:
        """As function `before` sees the packets, or as the destination does."""
        source = backends = None
        for each in self.instances[:before]:
            source = each.source_address or source
            if each.virtual_address:
                addresses, port = each.config.get("backends") or (), each.config.get("port")
                backends = Backends(tuple(addresses), port, keeps_port=each.program is None)
        return Translation(source, backends)

    def meets(self, chain: Chain, placement: Placement | None) -> bool:
        """Whether a request for these would change nothing. None leaves the placement open."""
        return self.chain == chain and placement in (None, self.placement)

    def takes_same_packets(self, other: "Deployment | None") -> bool:
        """Through the same instances, so that it can clash with no chain that `other` does not."""
        return other is not None and (self.chain, self.instances) == (other.chain, other.instances)

    def can_overlap(self, other: "Deployment") -> bool:
        """Whether a packet that starts in one and ends in the other passes all of either's steps.

        It can change over only at an instance that both use.
        """
        ours, theirs = ([each.name for each in d.chain.functions] for d in (self, other))
        positions = {instance.id: index for index, instance in enumerate(other.instances)}
        common = [
            (index, positions[instance.id])
            for index, instance in enumerate(self.instances)
            if instance.id in positions
        ]
        return all(ours[:i] == theirs[:j] for i, j in common) or all(
            ours[i + 1 :] == theirs[j + 1 :] for i, j in common
        )


@lru_cache(maxsize=8192)
def directed_segments(
    placement: Placement, symmetric: bool, appliances: tuple[str | None, ...]
) -> Sequence[Segment]:
    """Those of a packet, in order; then those of its reply; then each branch, there and back."""
    paths = _switch_paths(placement.segments, appliances)
    paths += [path[::-1] for path in reversed(paths) if symmetric]
    for branch in _switch_paths(placement.branches, appliances):
        paths += [branch, branch[::-1]][: 1 + symmetric]
    return list(enumerate(paths))


def _switch_paths(
    paths: Iterable[tuple[str, ...]], appliances: Collection[str | None]
) -> list[tuple[str, ...]]:
    return [tuple(node for node in path if node not in appliances) for path in paths]
