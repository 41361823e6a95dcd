"""Gives a placed chain its VLAN tags, its functions' ports and its NAT addresses."""

import secrets
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from ipaddress import IPv4Address, IPv4Network

from controller_app.deployment import Deployment, crossings
from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import Instance
from placement.admission import Decision
from placement.chain import Chain
from topologies.network import Network

TAGS = range(1, 4095)
FUNCTION_PORTS = range(10_000, 32_000)
# RFC 6598's block for carrier NAT, which a lab's own hosts are unlikely to use.
NAT_ADDRESSES = IPv4Network("100.64.0.0/10")


class ExhaustedError(Exception):
    """A pool has nothing left."""


class Allocator:
    """Counts holders, because a chain and its replacement may share an instance for a while."""

    def __init__(self, network: Network, catalogue: Catalogue) -> None:
        self._network, self._catalogue = network, catalogue
        self._held: dict[Hashable, Counter[int]] = defaultdict(Counter)
        self._held["address"].update(int(host.ip) for host in network.hosts)

    def hold(self, deployment: Deployment) -> None:
        for pool, value in _holdings(deployment):
            self._held[pool][value] += 1

    def release(self, deployment: Deployment) -> None:
        for pool, value in _holdings(deployment):
            self._held[pool][value] -= 1
            if not self._held[pool][value]:
                del self._held[pool][value]

    def deployment(self, chain: Chain, decision: Decision, old: Deployment | None) -> Deployment:
        """Choose free values without holding them. Keep what can be kept of `old`'s instances."""
        free: dict[Hashable, Iterator[int]] = {}

        def draw(pool: Hashable, values: range, what: str) -> int:
            if pool not in free:
                held = self._held[pool]
                free[pool] = (value for value in values if value not in held)
            value = next(free[pool], None)
            if value is None:
                raise ExhaustedError(f"all {len(values):,} {what} are in use")
            return value

        tags = [
            draw(("tag", a, b), TAGS, f"VLAN tags on the link {a} -> {b}")
            for a, b in crossings(chain, decision.placement)
        ]
        # A packet in flight may pass some old instances and some new ones. That is safe only if
        # each position of the chain still holds the same function.
        names = [function.name for function in chain.functions]
        same_steps = old is not None and names == [each.name for each in old.chain.functions]
        addresses = range(int(NAT_ADDRESSES[1]), int(NAT_ADDRESSES[-1]))
        works = chain.work_ms(self._network.packet_kbit)
        instances = []
        for index, config in enumerate(self._catalogue.configs(chain)):
            function, node = chain.functions[index], decision.placement.nodes[index]
            previous = old.instances[index] if old is not None and same_steps else None
            address = None
            if self._catalogue.translates_source(function):
                address = config.get("address")
                if not address and old and previous and old.chain.functions[index] == function:
                    address = previous.source_address
                address = address or str(IPv4Address(draw("address", addresses, "NAT addresses")))
                config = config | {"address": address}
            wanted = {
                "node": node,
                "type": function.type,
                "config": config,
                "symmetric": chain.symmetric,
                "work_ms": works[index],
                "source_address": address,
                "program": self._catalogue.function_types.get(function.type),
            }
            if previous is not None and previous.model_copy(update=wanted) == previous:
                instances.append(previous)
                continue
            ports = {
                port: draw(("port", node), FUNCTION_PORTS, f"function ports on {node}")
                for port in ("inside_port", "outside_port")
            }
            instances.append(Instance.model_validate({"id": secrets.token_hex(6)} | ports | wanted))
        return Deployment(
            chain=chain, decision=decision, instances=tuple(instances), tags=tuple(tags)
        )


def _holdings(deployment: Deployment) -> Iterator[tuple[Hashable, int]]:
    links = crossings(deployment.chain, deployment.placement)
    for link, tag in zip(links, deployment.tags, strict=True):
        yield ("tag", *link), tag
    for instance in deployment.instances:
        yield ("port", instance.node), instance.inside_port
        yield ("port", instance.node), instance.outside_port
        if instance.source_address is not None:
            yield "address", int(IPv4Address(instance.source_address))
