"""A measurement on a lab network: a controller that is already running, and the user's own hosts.

Their clocks differ, so probes go there and back, and the model is that of the round trip.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from emulation.frames import Header
from emulation.probing.headers import candidate_headers, endpoints
from placement.batch import summarise
from placement.model.chain import Chain, Placement
from placement.model.evaluator import evaluate
from placement.model.refusal import Refusal
from placement.model.scenario import Scenario
from sfclab.client import ApiError, Client, refusal_in
from sfclab.controlled_network import decision_in
from sfclab.measuring.losses import by_chance, expected_loss
from sfclab.measuring.remote import HostShell, Pace, ProbeError
from sfclab.measuring.reporting import report_all
from sfclab.measuring.results import ChainMeasurement, Measurement, probe_interval_s
from sfclab.measuring.survey import counters_in
from sfclab.progress import Progress
from topologies.network import Host
from topologies.reading.errors import InputError
from topologies.reading.schema import validate

_LEAST_GAP_S = 0.01
# A switch with a flow cache brings its counters up to date about once a second.
_COUNTERS_WAIT_S = 3


def measure_on_lab_network(
    scenario: Scenario, client: Client, shell: HostShell, *, duration_s: float, progress: Progress
) -> Measurement:
    """The scenario's chains, or else all the controller's. Any that it adds, it removes again."""
    network, shown = scenario.network, client.network()
    if [node["name"] for node in shown["nodes"]] != [node.name for node in network.switches]:
        raise InputError("network", f"is not that of the controller at {client.url}")
    running = {row["name"]: validate(Chain, row["request"]) for row in client.chains()}
    chains = scenario.chains or tuple(running.values())
    if not chains:
        raise InputError("chains", "neither the file nor the controller has any to measure")
    for index, chain in enumerate(chains):
        if running.get(chain.name, chain) != chain:
            cause = (
                f"the controller has another {chain.name}; rename it, or use `sfclab chain update`"
            )
            raise InputError(f"chains[{index}]", cause)
        for end in (chain.source, chain.destination):
            for host in network.hosts_at[end]:
                shell.command(host)

    refusals: dict[str, Refusal] = {}
    with contextlib.ExitStack() as added:
        for chain in (chain for chain in chains if chain.name not in running):
            try:
                client.add(chain.document())
                added.callback(client.remove, chain.name)
            except ApiError as error:
                if not error.is_refusal:
                    raise
                refusals[chain.name] = refusal_in(error)
        rows = {row["name"]: row for row in client.chains()}
        admitted = [chain for chain in chains if chain.name not in refusals]
        decisions = {chain.name: decision_in(rows[chain.name]) for chain in admitted}
        result = summarise(
            replace(scenario, chains=chains), "the controller's", decisions, refusals
        )
        measured = {}
        with progress.step(f"Measuring {len(admitted)} chains", len(admitted)) as advance:
            for chain in admitted:
                measured[chain.name] = _Trial(scenario, client, shell, rows, chain).run(duration_s)
                advance()
    run = Measurement(result, duration_s, None, measured, {}, round_trip=True)
    report_all(client, run)
    return run


class _Trial:
    def __init__(
        self,
        scenario: Scenario,
        client: Client,
        shell: HostShell,
        rows: dict[str, dict[str, Any]],
        chain: Chain,
    ) -> None:
        self._scenario, self._client, self._shell = scenario, client, shell
        self._rows, self._chain, self._row = rows, chain, rows[chain.name]
        self._source, self._destination = endpoints(scenario.network, chain)

    def run(self, duration_s: float) -> ChainMeasurement:
        """With the first header that the chain takes and that gets an answer."""
        network, chain, row = self._scenario.network, self._chain, self._row
        headers = candidate_headers(chain, self._source, self._destination)
        unmeasured = ChainMeasurement(
            tuple(row["functions"]), headers[0], 0, [], None, (), row["idle_latency_ms"], None, {}
        )
        if row["state"] != "active":
            return replace(unmeasured, other_faults=(f"it is {row['state']}: {row['reason']}",))
        fault = "its match covers no packet between the hosts at its ends"
        for header in filter(self._is_taken, headers):
            back = self._way_back(header)
            if back is None:
                fault = "no reply can return; make the chain symmetric"
                continue
            model_ms = row["idle_latency_ms"] + back[0]
            expected = expected_loss(network, [*row["segments"], *back[1]])
            gap_s = min(max(probe_interval_s(network, chain), _LEAST_GAP_S), duration_s)
            pace = Pace(network.packet_bytes, duration_s, gap_s, 0.9 + 3 * model_ms / 1000)
            before = self._client.show(chain.name)
            try:
                samples = self._shell.round_trips(self._source, self._destination, header, pace)
            except ProbeError as error:
                fault = f"its probes did not start {error}"
                continue
            fault = "no probe returned"
            if samples:
                returned = [sample for sample in samples if sample is not None]
                after, faults = self._evidence(before, len(returned))
                return replace(
                    unmeasured,
                    header=header,
                    sent=len(samples),
                    latencies_ms=returned,
                    model_ms=model_ms,
                    counters=counters_in(after),
                    other_faults=faults,
                    expected_loss=expected,
                    lost_on_links=by_chance(len(samples) - len(returned), len(samples), expected),
                )
        return replace(unmeasured, other_faults=(fault,))

    def _trace(self, host: Host, header: Header) -> dict[str, Any]:
        return self._client.trace(host=host.name, **vars(header))

    def _is_taken(self, header: Header) -> bool:
        owned = header.src in self._source.addresses and header.dst in self._destination.addresses
        return (
            owned
            and header.src != header.dst
            and self._trace(self._source, header)["chain"] == self._chain.name
        )

    def _way_back(self, header: Header) -> tuple[float, list[Sequence[str]]] | None:
        """Its latency and paths: those of the chain that takes the reply, or the plain ones."""
        seen = [each["source_address"] for each in self._row["instances"] if each["source_address"]]
        reply: dict[str, Any] = {"src": header.dst, "dst": seen[-1] if seen else header.src}
        reply |= {"src_port": header.dst_port, "dst_port": header.src_port}
        traced = self._trace(self._destination, replace(header, **reply))
        if traced["outcome"] != "delivered":
            return None
        if traced["chain"] in self._rows:
            row = self._rows[traced["chain"]]
            return row["idle_latency_ms"], row["segments"]
        path = tuple(node for node, _ in groupby(step["node"] for step in traced["steps"]))
        plain = Chain(
            name="reply", source=path[0], destination=path[-1], bandwidth_mbps=1e-6, functions=()
        )
        scored = evaluate(
            replace(self._scenario, chains=(plain,)), {"reply": Placement((), (path,))}
        )
        return scored.chains["reply"].idle_latency_ms, [path]

    def _evidence(
        self, before: dict[str, Any], count: int
    ) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The chain as it is now, and any sign that the probes did not go its way."""

        def counts(row: dict[str, Any]) -> dict[str, int]:
            tables = {f"function {each['name']}": each["counters"] for each in row["instances"]}
            counted = {name: table["packets_out"] for name, table in tables.items() if table}
            return counted | (
                {"its classifier": row["traffic"]["packets"]} if row["traffic"] else {}
            )

        deadline, earlier = time.monotonic() + _COUNTERS_WAIT_S, counts(before)
        while True:
            after = self._client.show(self._chain.name)
            if after["segments"] != self._row["segments"]:
                return after, ("it moved while it was measured",)
            faults = tuple(
                f"{name} counted {now - earlier.get(name, 0)} packets, and {count} probes returned"
                for name, now in counts(after).items()
                if now - earlier.get(name, 0) < count
            )
            if not faults or time.monotonic() > deadline:
                return after, faults
            time.sleep(0.2)
