"""Probes on the idle network: of the chains themselves, and of others that fit the overhead."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from emulation.frames import Header
from emulation.machine import MachineError
from emulation.probing.calibration import Calibration, Effort, effort, fit, observe, wires_ms
from emulation.probing.calibration_chains import calibration_chains
from emulation.probing.headers import candidate_headers, endpoints
from emulation.probing.probes import Prober, Series
from placement.model.chain import Chain, Placement
from placement.model.result import Result
from sfclab.client import ApiError, Client, UnreachableError
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.losses import expected_loss, lost_on_links
from sfclab.measuring.plan import Plan
from sfclab.measuring.results import ChainMeasurement, Measurement, probe_interval_s
from sfclab.progress import Progress
from topologies.network import Network

_CALIBRATION_SHARE = 0.3  # of a chain's duration, for each calibration chain

FunctionNames = Callable[[str, Sequence[str]], tuple[str, ...]]


@dataclass(frozen=True)
class Survey:
    """By the name of each of the result's admitted chains."""

    series: dict[str, Series]
    calibration: Calibration
    efforts: dict[str, Effort]  # beside the calibration chains, which have ports too


def measure_idle(
    controlled: ControlledNetwork, prober: Prober, result: Result, plan: Plan, progress: Progress
) -> Measurement:
    """Give each admitted chain the plan's duration of probing."""
    duration_s = plan.duration_on(controlled.testbed.datapath.name)
    controlled.testbed.count_queues()
    survey = take_survey(
        controlled,
        prober,
        result,
        duration_s,
        duration_s * _CALIBRATION_SHARE,
        progress,
        tidy=not plan.is_last,
    )
    names = function_names(controlled.client.chains())
    chains = {}
    for name, series in survey.series.items():
        row, model_ms = controlled.client.show(name), result.evaluation.chains[name].idle_latency_ms
        overhead_ms = survey.calibration.overhead_ms(survey.efforts[name])
        figures = idle_figures(controlled, row, series, names, model_ms, overhead_ms)
        chains[name] = replace(figures, counters=counters_in(row))
    drops = controlled.testbed.count_queues().drops
    return Measurement(result, duration_s, survey.calibration, chains, drops)


def idle_figures(
    controlled: ControlledNetwork,
    row: dict[str, Any],
    series: Series,
    names: FunctionNames,
    model_ms: float,
    overhead_ms: float | None,
) -> ChainMeasurement:
    """Without counters."""
    arrived = [probe for probe in series.probes if probe.latency_ms is not None]
    lost = [probe for probe in series.probes if probe.latency_ms is None]
    expected, in_netem = (
        expected_loss(controlled.testbed.network, row["segments"]),
        controlled.testbed.back_ends.in_netem,
    )
    fates = Counter(probe.fate for probe in lost)
    return ChainMeasurement(
        functions=tuple(row["functions"]),
        header=series.header,
        sent=len(series.probes),
        latencies_ms=[each.latency_ms for each in series.probes if each.latency_ms is not None],
        visits=[names(row["name"], probe.passed) for probe in arrived],
        furthest=max(
            (names(row["name"], probe.passed) for probe in lost if probe.fate != "lost"),
            key=len,
            default=(),
        ),
        model_ms=model_ms,
        calibrated_model_ms=None if overhead_ms is None else model_ms + overhead_ms,
        counters={},
        expected_loss=expected,
        lost_on_links=lost_on_links(fates, len(series.probes), expected, in_netem=in_netem),
    )


def take_survey(
    controlled: ControlledNetwork,
    prober: Prober,
    result: Result,
    own_s: float,
    others_s: float,
    progress: Progress,
    *,
    tidy: bool = True,
) -> Survey:
    """Each chain is probed for `own_s`, in turn with calibration chains, each for `others_s`."""
    network, admitted = result.scenario.network, result.admitted
    with contextlib.ExitStack() as deployed:
        with progress.step("Deploying the calibration chains"):
            extras = list(_deploy_calibration(controlled.client, result, deployed))
        rows = {row["name"]: row for row in controlled.client.chains()}
        with progress.step(f"Probing {len(admitted)} chains", 100) as advance:
            series = {
                chain.name: pilot(prober, network, chain, rows[chain.name], seconds)
                for chains, seconds in ((admitted, own_s), (extras, others_s))
                for chain in chains
            }
            for chain in admitted:
                series[chain.name].interval_s = min(probe_interval_s(network, chain), own_s)
            prober.interleave(list(series.values()), advance)
        placements = {name: Placement.from_document(row) for name, row in rows.items()}
        efforts = efforts_of(controlled, [*admitted, *extras], placements)
        if not tidy:
            deployed.pop_all()

    in_netem = controlled.testbed.back_ends.in_netem
    observed = (
        observe(
            efforts[name], series.pop(name).probes, in_netem * wires_ms(network, placements[name])
        )
        for name in [chain.name for chain in extras]
    )
    observations = [each for each in observed if each is not None]
    if not observations:
        raise MachineError("no calibration chain carried a probe, so nothing can be trusted")
    return Survey(series, fit(observations), efforts)


def efforts_of(
    controlled: ControlledNetwork, chains: list[Chain], placements: Mapping[str, Placement]
) -> dict[str, Effort]:
    passed = {node for each in placements.values() for path in each.segments for node in path}
    switches, polled_ports = controlled.testbed.switches, controlled.testbed.datapath.polled_ports
    ports_at = {node: polled_ports(switches[node]) for node in passed & switches.keys()}
    return {chain.name: effort(chain, placements[chain.name], ports_at) for chain in chains}


def pilot(
    prober: Prober, network: Network, chain: Chain, row: dict[str, Any], duration_s: float
) -> Series:
    """One pilot for each candidate header finds one that the chain carries. Pilots do not count."""
    source, destination = endpoints(network, chain)
    instances = [instance["id"] for instance in row["instances"]]
    timeout_s = 1 + 3 * row["idle_latency_ms"] / 1e3

    def is_carried(header: Header) -> bool:
        probe = prober.send_pilot(source, destination, header, timeout_s)
        return probe.latency_ms is not None and probe.passed == instances

    headers = candidate_headers(chain, source, destination)
    header = next(filter(is_carried, headers if row["state"] == "active" else ()), headers[0])
    return Series(source, destination, header, timeout_s, duration_s)


def function_names(rows: list[dict[str, Any]]) -> FunctionNames:
    """Names the instances that a chain's probe passed. Another chain's is `chain/function`."""
    named: dict[str, dict[str, str]] = {row["name"]: {} for row in rows}
    for row in rows:
        named[row["name"]] |= {each["id"]: each["name"] for each in row["instances"]}
    foreign = {key: f"{chain}/{name}" for chain, own in named.items() for key, name in own.items()}
    return lambda chain, passed: tuple(
        named[chain].get(each) or foreign.get(each, each) for each in passed
    )


def counters_in(row: dict[str, Any]) -> dict[str, dict[str, int] | None]:
    return {each["name"]: each["counters"] for each in row["instances"]}


def _deploy_calibration(
    client: Client, result: Result, deployed: contextlib.ExitStack
) -> Iterator[Chain]:
    """One that is refused, say because its link is full, is done without."""
    in_use = {node for placement in result.placements.values() for node in placement.nodes}
    for chain in calibration_chains(result.scenario.network, result.admitted, in_use):
        with contextlib.suppress(ApiError):
            client.add(chain.document())
            deployed.callback(_remove, client, chain.name)
            yield chain


def _remove(client: Client, name: str) -> None:
    """An error here would hide the one that ended the survey."""
    with contextlib.suppress(ApiError, UnreachableError):
        client.remove(name)
