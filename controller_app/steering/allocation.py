"""Gives a placed chain its VLAN tags, its instances with their ports, and its NAT addresses."""

import copy
import math
import secrets
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from ipaddress import IPv4Address, IPv4Network
from itertools import pairwise
from typing import Any

from controller_app.functions.catalogue import Catalogue
from controller_app.functions.driver import Instance, appliance_instance
from controller_app.steering.claim_index import ClaimIndex
from controller_app.steering.deployment import Deployment, directed_segments
from placement.admission import Decision
from placement.model.chain import Chain
from placement.model.footprint import demands
from placement.model.occupancy import TOLERANCE
from topologies.network import Network
from topologies.wiring import Wiring

TAGS = range(1, 4095)
FUNCTION_PORTS = range(10_000, 32_000)
# RFC 6598's block for carrier NAT, which a lab's own hosts are unlikely to use.
NAT_ADDRESSES = IPv4Network("100.64.0.0/10")
# A switch's flow cache may go on using a tag or a port after the barrier that removed its rule.
# Open vSwitch revalidates a cached flow within seconds, and forgets an idle one after ten.
QUARANTINE_S = 15.0


class ExhaustedError(Exception):
    """A pool has nothing left."""


class UnsuitableError(Exception):
    """Function `index` cannot go where it was placed, for a cause that no solver can see."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


class Allocator:
    """Counts holders, because a chain and its replacement both exist for a while."""

    def __init__(
        self, network: Network, wiring: Wiring, catalogue: Catalogue, clock: Callable[[], float]
    ) -> None:
        self._network, self._catalogue, self._clock = network, catalogue, clock
        self._quarantined: deque[tuple[float, list[tuple[Hashable, int]]]] = deque()  # until when
        self.claims = ClaimIndex(network)
        self._held: dict[Hashable, Counter[int]] = defaultdict(Counter)
        self._held["address"].update(int(a) for host in network.hosts for a in host.addresses)
        self._held["address"].update(int(a.source_address or 0) for a in network.appliances)
        for node, ports in wiring.cabled.items():
            self._held["port", node].update(ports.keys())
        # For appliances and shared instances: each holder's chain and Mbit/s, by instance id.
        self._users: dict[str, dict[int, tuple[str, float]]] = {}
        self._pools: dict[str, dict[str, Instance]] = defaultdict(dict)  # by node and id

    def blank(self) -> "Allocator":
        """A copy to plan with. It knows no chain, but what is held here stays held there."""
        self.end_quarantines()
        twin = copy.copy(self)
        twin._held = defaultdict(Counter, {pool: held.copy() for pool, held in self._held.items()})
        twin._quarantined, twin.claims = deque(), ClaimIndex(self._network)
        twin._users, twin._pools = {}, defaultdict(dict)
        return twin

    def hold(self, deployment: Deployment) -> None:
        self.claims.add(deployment)
        for pool, value in _holdings(deployment):
            self._held[pool][value] += 1
        chain = deployment.chain
        for instance, demand in zip(
            deployment.instances, demands(self._network, chain), strict=True
        ):
            if instance.shared or instance.appliance:
                self._users.setdefault(instance.id, {})[id(deployment)] = chain.name, demand.mbps
            if demand.shared:
                self._pools[instance.node][instance.id] = instance

    def release(self, deployment: Deployment) -> None:
        self.claims.remove(deployment)
        self._free(_holdings(deployment))
        for instance in deployment.instances:
            if instance.id in self._users:
                del self._users[instance.id][id(deployment)]
                if not self._users[instance.id]:
                    del self._users[instance.id]
                    self._pools[instance.node].pop(instance.id, None)

    def quarantine(self, deployments: Iterable[Deployment | None]) -> None:
        """Keep their tags and ports from other chains for a while after they are released."""
        holdings = [
            (pool, value)
            for deployment in filter(None, deployments)
            for pool, value in _holdings(deployment)
            if pool != "address"
        ]
        for pool, value in holdings:
            self._held[pool][value] += 1
        if holdings:
            self._quarantined.append((self._clock() + QUARANTINE_S, holdings))

    def end_quarantines(self) -> None:
        """Those that have run their time."""
        while self._quarantined and self._quarantined[0][0] <= self._clock():
            self._free(self._quarantined.popleft()[1])

    def deployment(self, chain: Chain, decision: Decision, old: Deployment | None) -> Deployment:
        """Choose free values without holding them. Keep what can be kept of `old`'s instances.

        If that is all of them, a segment whose path stays also keeps its tags, and so its rules.
        """
        self.end_quarantines()
        network, drawing = self._network, _Drawing(self._held)
        # A packet in flight may pass some old instances and some new ones. That is safe only if
        # each position of the chain still holds the same function.
        names = [function.name for function in chain.functions]
        if old is not None and names != [each.name for each in old.chain.functions]:
            old = None
        instances: list[Instance] = []
        configs, listed = self._catalogue.configs(network, chain), demands(network, chain)
        for index, node in enumerate(decision.placement.nodes):
            if node in network.appliance_named:
                instances.append(appliance_instance(network.appliance_named[node]))
                continue
            function, config = chain.functions[index], configs[index]
            previous = old.instances[index] if old is not None else None
            address = None
            if self._catalogue.translates_source(function):
                address = config.get("address")
                if not address and old and previous and old.chain.functions[index] == function:
                    address = previous.source_address
                address = address or drawing.address()
                config = config | {"address": address}
            wanted = {
                "node": node,
                "type": function.type,
                "config": config,
                "symmetric": chain.symmetric,
                "work_ms": listed[index].work_ms,
                "source_address": address,
                "virtual_address": config.get("virtual_address")
                if self._catalogue.translates_destination(function)
                else None,
                "program": self._catalogue.function_types.get(function.type),
                "shared": listed[index].shared is not None,
                "appliance": None,
            }
            reusable = [previous] if previous is not None else []
            if wanted["shared"]:
                so_far = _assemble(chain, decision, [*instances], ())
                reusable = self._joinable(so_far, reusable, node, listed[index].mbps)
            same = (each for each in reusable if each.model_copy(update=wanted) == each)
            instances.append(next(same, None) or drawing.instance(wanted))
        is_same = old is not None and (old.chain, old.instances) == (chain, tuple(instances))
        kept = old.tags_by_segment() if old and is_same else {}
        appliances = tuple(each.appliance for each in instances)
        tags: list[int] = []
        for key in directed_segments(decision.placement, chain.symmetric, appliances):
            tags += kept.get(key) or [
                drawing.draw(("tag", a, b), TAGS, f"VLAN tags on the link {a} -> {b}")
                for a, b in pairwise(key[1])
            ]
        made = _assemble(chain, decision, instances, tuple(tags))
        if not is_same:
            self._check_sharing(made)
        return made

    def pooled(self, deployment: Deployment, node: str) -> Counter[str]:
        """How many instances of each shared type `node` would run, with this deployment in.

        That can be more than the model counts, since a chain is not split between instances.
        """
        name, pool = deployment.chain.name, dict(self._pools[node])
        loads = {key: self._load_mbps(key, but=name) for key in pool}
        listed = demands(self._network, deployment.chain)
        for instance, demand in zip(deployment.instances, listed, strict=True):
            if demand.shared and instance.node == node:
                pool[instance.id] = instance
                loads[instance.id] = loads.get(instance.id, 0) + demand.mbps
        counts = Counter[str]()
        for key, instance in pool.items():
            capacity_mbps = self._network.shared_types[instance.type].capacity_mbps
            counts[instance.type] += math.ceil(loads[key] / capacity_mbps - TOLERANCE)
        return counts

    def _free(self, holdings: Iterable[tuple[Hashable, int]]) -> None:
        for pool, value in holdings:
            self._held[pool][value] -= 1
            if not self._held[pool][value]:
                del self._held[pool][value]

    def _joinable(
        self, so_far: Deployment, preferred: list[Instance], node: str, mbps: float
    ) -> list[Instance]:
        """The shared instances that have room for the next function, and could tell its packets."""
        index, name = len(so_far.instances), so_far.chain.name
        capacity_mbps = self._network.shared_types[so_far.chain.functions[index].type].capacity_mbps
        return [
            instance
            for instance in (*preferred, *self._pools[node].values())
            if instance not in so_far.instances
            and self._load_mbps(instance.id, but=name) <= max(capacity_mbps - mbps, 0) + TOLERANCE
            and self.claims.rival(so_far, index, instance.id) is None
        ]

    def _load_mbps(self, instance_id: str, *, but: str) -> float:
        by_chain = dict(self._users.get(instance_id, {}).values())
        return sum(mbps for name, mbps in by_chain.items() if name != but)

    def _check_sharing(self, deployment: Deployment) -> None:
        rewriter = None
        for index, instance in enumerate(deployment.instances):
            name = deployment.chain.functions[index].name
            if instance.shared and rewriter is not None:
                raise UnsuitableError(
                    index,
                    f"{name} is shared, and could not tell packets that appliance {rewriter} has "
                    "rewritten; give that its source_address",
                )
            if instance.appliance is None:
                continue
            appliance = self._network.appliance_named[instance.appliance]
            if appliance.rewrites_headers and appliance.source_address is None:
                rewriter = appliance.name
            if not instance.shared:
                for user, _ in self._users.get(instance.id, {}).values():
                    if user != deployment.chain.name:
                        raise UnsuitableError(index, f"chain {user} is still on {appliance.name}")
            elif rival := self.claims.rival(deployment, index, instance.id):
                raise UnsuitableError(
                    index,
                    f"its packets could not be told from chain {rival}'s when they return from "
                    f"appliance {appliance.name}; narrow one of the matches",
                )


class _Drawing:
    """Free values for one deployment, none of them twice."""

    def __init__(self, held: dict[Hashable, Counter[int]]) -> None:
        self._held = held
        self._free: dict[Hashable, Iterator[int]] = {}

    def draw(self, pool: Hashable, values: range, what: str) -> int:
        if pool not in self._free:
            held = self._held[pool]
            self._free[pool] = (value for value in values if value not in held)
        value = next(self._free[pool], None)
        if value is None:
            raise ExhaustedError(
                f"all {len(values):,} {what} are in use, or were within the last {QUARANTINE_S:g} s"
            )
        return value

    def address(self) -> str:
        addresses = range(int(NAT_ADDRESSES[1]), int(NAT_ADDRESSES[-1]))
        return str(IPv4Address(self.draw("address", addresses, "NAT addresses")))

    def instance(self, wanted: dict[str, Any]) -> Instance:
        node = wanted["node"]
        ports = {
            port: self.draw(("port", node), FUNCTION_PORTS, f"function ports on {node}")
            for port in ("inside_port", "outside_port")
        }
        return Instance.model_validate({"id": secrets.token_hex(6)} | ports | wanted)


def _assemble(
    chain: Chain, decision: Decision, instances: list[Instance], tags: tuple[int, ...]
) -> Deployment:
    return Deployment(chain=chain, decision=decision, instances=tuple(instances), tags=tags)


def _holdings(deployment: Deployment) -> Iterator[tuple[Hashable, int]]:
    for link, tag in zip(deployment.crossings, deployment.tags, strict=True):
        yield ("tag", *link), tag
    for instance in deployment.instances:
        yield ("port", instance.node), instance.inside_port
        yield ("port", instance.node), instance.outside_port
        if instance.source_address is not None:
            yield "address", int(IPv4Address(instance.source_address))
