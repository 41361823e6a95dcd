"""What is measured: each source's way through a running chain, and what the model says of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from ipaddress import IPv4Address
from typing import Any

from controller_app.functions.builtin.configs import BUILTIN_TYPES, RateLimiterConfig
from emulation.probing.headers import Flow, candidate_flows
from placement.model.chain import Chain, Function, Placement
from placement.model.ends import End
from placement.model.evaluator import SourceScore, score_chain
from placement.model.occupancy import Occupancy
from topologies.network import Network
from topologies.reading.schema import validate

Row = dict[str, Any]  # of `GET /v1/chains`


@dataclass(frozen=True, eq=False)
class Branch:
    """From `source` to the destination. A tap is no part of it, as it only gets a copy."""

    network: Network
    chain: Chain
    row: Row
    source: End
    entry: tuple[str, ...]

    @property
    def label(self) -> str:
        is_only = self.source.name == self.chain.source
        return self.chain.name if is_only else f"{self.chain.name} from {self.source.name}"

    @cached_property
    def taps(self) -> list[int]:
        """Their positions among the chain's functions."""
        return [n for n, each in enumerate(self.row["instances"]) if each.get("mode") == "tap"]

    @cached_property
    def instances(self) -> list[dict[str, Any]]:
        """Those that a packet passes."""
        return [each for n, each in enumerate(self.row["instances"]) if n not in self.taps]

    @cached_property
    def segments(self) -> list[tuple[str, ...]]:
        """The two on either side of a tap are one."""
        paths = [self.entry]
        for index, path in enumerate(self.row["segments"][1:]):
            paths.append((*paths.pop(), *path[1:]) if index in self.taps else tuple(path))
        return paths

    @property
    def segment_mbps(self) -> list[float]:
        return [mbps for n, mbps in enumerate(self.chain.segment_mbps) if n - 1 not in self.taps]

    @property
    def virtual_address(self) -> IPv4Address | None:
        addresses = filter(None, (each.get("virtual_address") for each in self.instances))
        return next(map(IPv4Address, addresses), None)

    @property
    def idle_latency_ms(self) -> float:
        """The controller's figure, which counts a tap as any other function."""
        own = (each for each in self.row.get("sources", ()) if each["source"] == self.source.name)
        return float(next(own, self.row)["idle_latency_ms"])

    @property
    def probe_interval_s(self) -> float:
        """All sources' probes use at most half of its bandwidth, and of any rate limit in it."""
        limits = filter(None, map(rate_limit_mbps, self.chain.functions))
        sources = len(self.row.get("branches", ())) + 1
        rate_mbps = min([*self.chain.segment_mbps, *limits]) / sources
        return 2 * self.network.packet_kbit / rate_mbps / 1e3

    def flows(self) -> list[Flow]:
        """Raises `NoLeaseError`."""
        return candidate_flows(self.network, self.chain, self.source, self.virtual_address)


def branches_of(network: Network, row: Row) -> list[Branch]:
    chain = validate(Chain, row["request"])
    ways = zip(chain.ends(network).sources, Placement.from_document(row).entries, strict=True)
    return [Branch(network, chain, row, source, entry) for source, entry in ways]


def rate_limit_mbps(function: Function) -> float | None:
    """As it is stated. A limiter that states none allows the declared bandwidth."""
    if function.type != "rate-limiter":
        return None
    return RateLimiterConfig.model_validate(function.config).rate_mbps


def may_be_proxy(instance: Mapping[str, Any]) -> bool:
    return instance.get("mode") == "routed" and instance["type"] not in BUILTIN_TYPES


def with_leases(network: Network, shown: Mapping[str, Any]) -> Network:
    """`shown` is the controller's `GET /v1/network`."""
    leases = {host["name"]: IPv4Address(host["ip"]) for host in shown["hosts"] if host["ip"]}
    hosts = tuple(
        replace(host, ip=leases[host.name], mac=host.emulated_mac)
        if host.ip is None and host.name in leases
        else host
        for host in network.hosts
    )
    return network if hosts == network.hosts else replace(network, hosts=hosts)


def predict(network: Network, branches: Iterable[Branch]) -> dict[Branch, SourceScore]:
    """With the declared load of these branches' chains, and with none.

    The model takes every function to be passed. Here a tap only loads its server.
    """
    occupancy, predictions = Occupancy(network), {}
    by_chain: dict[str, list[Branch]] = {}
    for branch in branches:
        by_chain.setdefault(branch.chain.name, []).append(branch)
    for first, *_ in by_chain.values():
        occupancy.add(_unhindered(first.chain, first.taps), Placement.from_document(first.row))
    for name, own in by_chain.items():
        scores = {each.source: each for each in score_chain(occupancy, name).sources}
        for branch in own:
            score, passed_ms = scores[branch.source.name], _passed_ms(branch)
            terms = score.latency_terms_ms | passed_ms, score.idle_latency_terms_ms | passed_ms
            predictions[branch] = SourceScore(score.source, *terms)
    return predictions


def _unhindered(chain: Chain, taps: Sequence[int]) -> Chain:
    functions = tuple(
        function.model_copy(update={"work_ms": 0}) if index in taps else function
        for index, function in enumerate(chain.functions)
    )
    return chain.model_copy(update={"functions": functions})


def _passed_ms(branch: Branch) -> dict[str, float]:
    """The two terms that a function adds to whatever the load, counted without the taps."""
    if not branch.taps:
        return {}
    network = branch.network
    servers = (network.node(each["appliance"] or each["node"]).server for each in branch.instances)
    passes = sum(node not in network.appliance_named for path in branch.segments for node in path)
    return {
        "virtualization": sum(each.virtualization_delay_ms for each in servers if each),
        "switching": network.switch_delay_ms * passes,
    }
