"""Where a chain begins and ends: what its `source` and `destination` stand for in a network."""

from collections.abc import Sequence
from typing import NamedTuple

from topologies.network import Host, Network
from topologies.reading.errors import InputError, join_place, quoted, suggestion

EVERY_HOST = "*"


class End(NamedTuple):
    """One host, or a node with all its hosts. Only the first kind has a link of its own."""

    name: str
    node: str
    hosts: tuple[Host, ...]
    is_host: bool


class Ends(NamedTuple):
    sources: tuple[End, ...]
    destination: End

    @property
    def senders(self) -> tuple[Host, ...]:
        return tuple(host for source in self.sources for host in source.hosts)

    @property
    def nodes(self) -> set[str]:
        return {end.node for end in (*self.sources, self.destination)}


def find_ends(
    network: Network, source: str | Sequence[str], destination: str, place: str = ""
) -> Ends:
    """A name is a node's before it is a host's. Raises `InputError`."""
    last, at = _end(network, destination, join_place(place, "destination")), "source"
    if source == EVERY_HOST and source not in network.node_index:
        others = tuple(_of_host(host) for host in network.hosts if host not in last.hosts)
        if not others:
            raise InputError(join_place(place, at), "the network has no other host")
        return Ends(others, last)
    if isinstance(source, str):
        return Ends((_end(network, source, join_place(place, at)),), last)
    sources: list[End] = []
    for index, name in enumerate(source):
        end = _end(network, name, join_place(place, at, index))
        for other in (each for each in sources if each.node == end.node):
            if other == end or not (other.is_host and end.is_host):
                cause = "is listed twice" if other == end else f"overlaps {quoted(other.name)}"
                raise InputError(join_place(place, at, index), f"{quoted(name)} {cause}")
        sources.append(end)
    return Ends(tuple(sources), last)


def _end(network: Network, name: str, place: str) -> End:
    if name in network.appliance_named:
        raise InputError(place, f"{quoted(name)} is an appliance; give the node of its hosts")
    if name in network.node_index:
        return End(name, name, tuple(network.hosts_at[name]), is_host=False)
    if name in network.host_named:
        return _of_host(network.host_named[name])
    if name == EVERY_HOST:
        raise InputError(place, '"*" can only be the whole of `source`')
    known = [*network.node_index, *network.host_named]
    raise InputError(place, f"no node {quoted(name)}{suggestion(name, known)}")


def _of_host(host: Host) -> End:
    return End(host.name, host.node, (host,), is_host=True)
