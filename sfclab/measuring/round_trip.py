"""One source's round trips through a chain on a lab network, and the model of them."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from ipaddress import IPv4Address
from itertools import groupby
from statistics import fmean
from typing import Any, NamedTuple

from controller_app.functions.backends import balanced
from emulation.frames import Header
from emulation.probing.headers import Flow, NoLeaseError
from placement.model.chain import Chain, Placement
from placement.model.evaluator import score_chain
from placement.model.occupancy import Occupancy
from sfclab.client import Client
from sfclab.measuring.branches import Branch, Row, branches_of, may_be_proxy, predict
from sfclab.measuring.losses import by_chance, expected_loss
from sfclab.measuring.remote import HostShell, Pace, ProbeError
from sfclab.measuring.results import ChainMeasurement, unmeasured
from topologies.network import Host, Network

_LEAST_GAP_S = 0.01
# A switch with a flow cache brings its counters up to date about once a second.
_COUNTERS_WAIT_S = 3


class _UnmeasurableError(RuntimeError):
    """Why some header gives no round trip."""


class _Way(NamedTuple):
    """In one direction, from host to host."""

    latency_ms: float
    paths: Sequence[Sequence[str]]


class Trial:
    """`rows` are all the controller's chains, by name."""

    def __init__(
        self, client: Client, shell: HostShell, rows: Mapping[str, Row], branch: Branch
    ) -> None:
        self._client, self._shell, self._rows = client, shell, rows
        self._branch, self._network, self._chain = branch, branch.network, branch.chain

    def run(self, duration_s: float) -> ChainMeasurement:
        """With the first header that the chain takes and that gets an answer."""
        branch, row = self._branch, self._branch.row
        figures = unmeasured(branch, _idle_terms_ms(branch))
        try:
            flows = branch.flows()
        except NoLeaseError as error:
            return replace(figures, other_faults=(str(error),))
        figures = replace(figures, header=flows[0].header)
        if row["state"] != "active":
            return replace(figures, other_faults=(f"it is {row['state']}: {row['reason']}",))
        fault = "its match covers no packet between the hosts at its ends"
        if gateways := [host.name for host in flows[0].receivers if host.routes]:
            fault += f". Nothing behind {gateways[0]} is probed, but any address in its `ip` can be"
        for flow in filter(self._is_taken, flows):
            try:
                return self._measure(figures, flow, duration_s)
            except _UnmeasurableError as error:
                fault = str(error)
        return replace(figures, other_faults=(fault,))

    def _measure(self, model: ChainMeasurement, flow: Flow, duration_s: float) -> ChainMeasurement:
        self._refuse_proxies(flow.header)
        arrivals, branch = self._arrivals(flow), self._branch
        trips = [
            (_way_through(branch, flow.sender, host), self._way_back(flow, host, header))
            for host, header in arrivals
        ]
        model_ms = fmean(there.latency_ms + back.latency_ms for there, back in trips)
        expected = expected_loss(self._network, (p for way in trips[0] for p in way.paths))
        gap_s = min(max(branch.probe_interval_s, _LEAST_GAP_S), duration_s)
        pace = Pace(self._network.packet_bytes, duration_s, gap_s, 0.9 + 3 * model_ms / 1000)
        before = self._client.show(self._chain.name)
        try:
            samples = self._shell.round_trips(flow.sender, arrivals, flow.header, pace)
        except ProbeError as error:
            raise _UnmeasurableError(f"its probes did not start {error}") from None
        if not samples:
            raise _UnmeasurableError("no probe returned")
        returned = [sample for sample in samples if sample is not None]
        return replace(
            model,
            header=flow.header,
            sent=len(samples),
            latencies_ms=returned,
            model_ms=model_ms,
            other_faults=self._evidence(before, len(returned)),
            expected_loss=expected,
            lost_on_links=by_chance(len(samples) - len(returned), len(samples), expected),
        )

    def _trace(self, host: Host, header: Header) -> dict[str, Any]:
        return self._client.trace(host=host.name, **vars(header))

    def _is_taken(self, flow: Flow) -> bool:
        header, answered = flow.header, (*flow.receivers[0].addresses, self._branch.virtual_address)
        return (
            header.src in flow.sender.addresses
            and header.dst in answered
            and header.src != header.dst
            and self._trace(flow.sender, header)["chain"] == self._chain.name
        )

    def _refuse_proxies(self, header: Header) -> None:
        """A TCP probe is a handshake, and would time the way to the proxy alone."""
        for each in filter(may_be_proxy, self._branch.instances):
            if header.protocol == "tcp" and (each["source_address"] or each["virtual_address"]):
                raise _UnmeasurableError(
                    f"{each['name']} may be a proxy, which answers a connection itself and so "
                    "cannot carry probes; time it with its own clients"
                )

    def _arrivals(self, flow: Flow) -> list[tuple[Host, Header]]:
        """Each host that the probes may reach, with their header as it is there."""
        header, targets = flow.header, [flow.header.dst]
        for function, instance in zip(
            self._chain.functions, self._branch.row["instances"], strict=True
        ):
            if instance["source_address"]:
                header = replace(header, src=IPv4Address(instance["source_address"]))
            if instance.get("virtual_address"):
                config = balanced(self._network, self._chain, function.config, "")
                header = replace(header, dst_port=config.get("port", header.dst_port))
                targets = list(map(IPv4Address, config["backends"]))
        owners = {address: host for host in flow.receivers for address in host.addresses}
        for target in (each for each in targets if each not in owners):
            raise _UnmeasurableError(f"the back end {target} is behind a gateway, and not modelled")
        return [(owners[target], replace(header, dst=target)) for target in targets]

    def _way_back(self, flow: Flow, host: Host, arrived: Header) -> _Way:
        """Through the chain that takes the reply, or by plain forwarding."""
        reply: dict[str, Any] = {"src": arrived.dst, "dst": arrived.src}
        reply |= {"src_port": arrived.dst_port, "dst_port": arrived.src_port}
        traced = self._trace(host, replace(arrived, **reply))
        if traced["outcome"] != "delivered":
            raise _UnmeasurableError(self._why_no_reply(traced))
        if traced["chain"] == self._chain.name and self._chain.symmetric:
            return _way_through(self._branch, flow.sender, host)
        if traced["chain"] in self._rows:
            branches = branches_of(self._network, self._rows[traced["chain"]])
            for branch in branches:
                if host in branch.source.hosts:
                    return _way_through(branch, host, flow.sender)
            for branch in branches:  # it is a reply of that chain's too
                if flow.sender in branch.source.hosts:
                    return _way_through(branch, flow.sender, host)
        path = tuple(node for node, _ in groupby(step["node"] for step in traced["steps"]))
        return _plain_way(self._network, path, (host, flow.sender))

    def _why_no_reply(self, traced: Mapping[str, Any]) -> str:
        if self._chain.symmetric:
            return f"no reply can return: {traced['reason']}"
        if self._network.unchained == "drop":
            return (
                "it is one-way and the network has `unchained: drop`, so there is no round trip; "
                "make the chain symmetric, or measure it one way in the testbed"
            )
        return "no reply can return; make the chain symmetric"

    def _evidence(self, before: Row, count: int) -> tuple[str, ...]:
        """Any sign that the probes did not go the chain's way."""

        def counts(row: Row) -> dict[str, int]:
            counted = {
                f"function {each['name']}": each["counters"][
                    "packets_in" if each.get("mode") == "tap" else "packets_out"
                ]
                for each in row["instances"]
                if each["counters"]
            }
            return counted | (
                {"its classifier": row["traffic"]["packets"]} if row["traffic"] else {}
            )

        deadline, earlier = time.monotonic() + _COUNTERS_WAIT_S, counts(before)
        while True:
            after = self._client.show(self._chain.name)
            if Placement.from_document(after) != Placement.from_document(self._branch.row):
                return ("it moved while it was measured",)
            faults = tuple(
                f"{name} counted {now - earlier.get(name, 0)} packets, and {count} probes returned"
                for name, now in counts(after).items()
                if now - earlier.get(name, 0) < count
            )
            if not faults or time.monotonic() > deadline:
                return faults
            time.sleep(0.2)


def _idle_terms_ms(branch: Branch) -> dict[str, float]:
    return predict(branch.network, [branch])[branch].idle_latency_terms_ms


def _way_through(branch: Branch, first: Host, last: Host) -> _Way:
    """A real probe crosses both hosts' links, and the model has only those that the chain names."""
    ends = ((first, branch.source), (last, branch.chain.ends(branch.network).destination))
    links_ms = _links_ms(branch.network, (host for host, end in ends if not end.is_host))
    return _Way(sum(_idle_terms_ms(branch).values()) + links_ms, branch.segments)


def _plain_way(network: Network, path: tuple[str, ...], hosts: Iterable[Host]) -> _Way:
    plain = Chain(name="-", source=path[0], destination=path[-1], bandwidth_mbps=1e-6, functions=())
    occupancy = Occupancy(network)
    occupancy.add(plain, Placement((), (path,)))
    return _Way(score_chain(occupancy, "-").idle_latency_ms + _links_ms(network, hosts), [path])


def _links_ms(network: Network, hosts: Iterable[Host]) -> float:
    return sum(
        (host.delay_ms or 0) + (network.packet_kbit / rate if (rate := host.bandwidth_mbps) else 0)
        for host in hosts
    )
