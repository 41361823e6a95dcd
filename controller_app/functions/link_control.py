"""What only a testbed's agent can do: cut a link, and wait for its switches' flow caches."""

from collections.abc import Collection
from typing import Protocol, runtime_checkable

from pydantic import StrictBool

from topologies.reading.schema import Name, Schema


class LinkSetting(Schema):
    """The link between the switches `a` and `b`, plugged in or pulled."""

    a: Name
    b: Name
    up: StrictBool


@runtime_checkable
class LinkControl(Protocol):
    """What a testbed's agent can do beside running functions. It raises `FunctionError`."""

    def set_link(self, a: str, b: str, *, up: bool) -> None:
        """Pull the cable between two switches, or plug it in again."""

    def revalidate(self, nodes: Collection[str]) -> None:
        """Return once these switches forward by their present rules, and their counters are exact.

        Open vSwitch answers a barrier before its flow cache has heard of the change.
        """
