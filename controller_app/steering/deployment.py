"""The intent for one chain: all that its rules and functions follow from."""

from collections.abc import Collection
from itertools import islice, pairwise

from controller_app.functions.driver import Instance
from placement.admission import Decision
from placement.model.chain import Chain, Placement
from topologies.reading.schema import Schema

Segment = tuple[int, tuple[str, ...]]  # its position, and its switches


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
        return switch_paths(self.placement, {each.appliance for each in self.instances})

    @property
    def switches(self) -> set[str]:
        return {node for path in self.paths for node in path}

    @property
    def crossings(self) -> list[tuple[str, str]]:
        """Each link that a packet crosses, in order, and then each that its reply does."""
        segments = directed_segments(self.chain, self.paths)
        return [hop for _, path in segments for hop in pairwise(path)]

    def tags_by_segment(self) -> dict[Segment, list[int]]:
        tags = iter(self.tags)
        segments = directed_segments(self.chain, self.paths)
        return {each: list(islice(tags, len(each[1]) - 1)) for each in segments}

    def source_address(self, before: int | None = None) -> str | None:
        """The source as function `before` sees it, or as the destination does, if rewritten."""
        addresses = (instance.source_address for instance in reversed(self.instances[:before]))
        return next((address for address in addresses if address), None)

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


def switch_paths(placement: Placement, appliances: Collection[str | None]) -> list[tuple[str, ...]]:
    """The segments, from switch to switch."""
    return [tuple(node for node in path if node not in appliances) for path in placement.segments]


def directed_segments(chain: Chain, paths: list[tuple[str, ...]]) -> list[Segment]:
    """Those of a packet, in order, and then those of its reply."""
    back = [path[::-1] for path in reversed(paths) if chain.symmetric]
    return list(enumerate(paths + back))
