"""The intent for one chain: all that its rules and functions follow from."""

from itertools import pairwise

from controller_app.functions.driver import Instance
from placement.admission import Decision
from placement.chain import Chain, Placement
from topologies.schema import Schema


class Deployment(Schema):
    """`tags` has one VLAN tag for each of `crossings(chain, placement)`."""

    chain: Chain
    decision: Decision
    instances: tuple[Instance, ...]
    tags: tuple[int, ...]

    @property
    def placement(self) -> Placement:
        return self.decision.placement

    @property
    def switches(self) -> set[str]:
        return {node for path in self.placement.segments for node in path}

    @property
    def source_address(self) -> str | None:
        """The source that the destination sees, if a function rewrites it."""
        addresses = (instance.source_address for instance in reversed(self.instances))
        return next((address for address in addresses if address), None)


def crossings(chain: Chain, placement: Placement) -> list[tuple[str, str]]:
    """Each link that a packet crosses, in order, and then each that its reply does."""
    forward = [hop for path in placement.segments for hop in pairwise(path)]
    return forward + [(b, a) for a, b in reversed(forward) if chain.symmetric]
