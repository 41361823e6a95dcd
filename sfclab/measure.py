"""One measurement from end to end: testbed up, chains in by REST, probe and calibrate, all down."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from emulation.calibration import effort, fit, observe
from emulation.calibration_chains import calibration_chains
from emulation.frames import Header
from emulation.headers import candidate_headers, endpoints
from emulation.machine import MachineError
from emulation.probes import Probe, Prober, Series
from placement.chain import Chain, Placement
from placement.result import Result
from placement.scenario import Scenario
from sfclab.client import ApiError, Client
from sfclab.lab import ControllerSettings, deploy, open_lab
from sfclab.measurement import ChainMeasurement, Measurement, check_duration, probe_interval_s
from sfclab.progress import Progress
from topologies.errors import InputError
from topologies.network import Network

_CALIBRATION_SHARE = 0.4  # of a chain's duration, for each calibration chain


def measure(
    scenario: Scenario,
    settings: ControllerSettings | None = None,
    *,
    duration_s: float,
    progress: Progress | None = None,
) -> Measurement:
    """Give each admitted chain `duration_s` of probing, on a network that is otherwise idle."""
    check_duration(duration_s)
    if not scenario.chains:
        raise InputError("chains", "there are none to measure")
    settings, progress = settings or ControllerSettings(), progress or Progress()
    network = scenario.network
    with (
        # Echoes and LLDP would take turns with the probes, and nothing here fails unannounced.
        open_lab(scenario, replace(settings, watch_s=0), progress) as lab,
        contextlib.closing(Prober(lab.testbed)) as prober,
    ):
        result = deploy(lab.client, scenario, settings.solver, progress)
        admitted = [chain for chain in scenario.chains if chain.name in result.placements]
        if not admitted:
            return Measurement(result, duration_s, None, {}, {})
        with progress.step("Deploying the calibration chains"):
            extras = list(_deploy_calibration(lab.client, admitted, result))
        rows = {row["name"]: row for row in lab.client.chains()}

        with progress.step(f"Measuring {len(admitted)} chains", 100) as advance:
            series = {
                chain.name: _plan(prober, network, chain, rows[chain.name], duration_s * share)
                for chains, share in ((admitted, 1), (extras, _CALIBRATION_SHARE))
                for chain in chains
            }
            for chain in admitted:
                series[chain.name].interval_s = min(probe_interval_s(network, chain), duration_s)
            prober.interleave(list(series.values()), advance)

        ports_at = {
            node: len(switch.bridge.ports()) for node, switch in lab.testbed.switches.items()
        }
        efforts = {
            chain.name: effort(chain, Placement.from_document(rows[chain.name]), ports_at)
            for chain in (*admitted, *extras)
        }
        observed = (observe(efforts[chain.name], series[chain.name].probes) for chain in extras)
        observations = [each for each in observed if each is not None]
        if not observations:
            raise MachineError("no calibration chain carried a probe, so nothing can be trusted")
        calibration = fit(observations)
        owners = {
            each["id"]: f"{name}/{each['name']}"
            for name in rows
            for each in rows[name]["instances"]
        }
        chains = {
            chain.name: _summarise(
                lab.client.show(chain.name),
                series[chain.name],
                owners,
                result,
                calibration.overhead_ms(efforts[chain.name]),
            )
            for chain in admitted
        }
        return Measurement(result, duration_s, calibration, chains, lab.testbed.cables.drops())


def _deploy_calibration(client: Client, chains: list[Chain], result: Result) -> Iterator[Chain]:
    """One that is refused, say because its link is full, is done without."""
    in_use = {node for placement in result.placements.values() for node in placement.nodes}
    for chain in calibration_chains(result.scenario.network, chains, in_use):
        with contextlib.suppress(ApiError):
            client.add(chain.document())
            yield chain


def _plan(
    prober: Prober, network: Network, chain: Chain, row: dict[str, Any], duration_s: float
) -> Series:
    """One pilot for each candidate header finds one that the chain carries. Pilots do not count."""
    source, destination = endpoints(network, chain)
    instances = [instance["id"] for instance in row["instances"]]
    timeout_s = 1 + 3 * row["idle_latency_ms"] / 1e3

    def is_carried(header: Header) -> bool:
        pilot = prober.send(source, destination, header, timeout_s)
        return pilot.latency_ms is not None and pilot.passed == instances

    headers = candidate_headers(chain, source, destination)
    header = next(filter(is_carried, headers), headers[0])
    return Series(source, destination, header, timeout_s, duration_s)


def _summarise(
    row: dict[str, Any],
    series: Series,
    owners: dict[str, str],
    result: Result,
    overhead_ms: float,
) -> ChainMeasurement:
    """`owners` has the chain and function of each instance id."""
    name, own = row["name"], {each["id"]: each["name"] for each in row["instances"]}

    def visit(probe: Probe) -> tuple[str, ...]:
        return tuple(own.get(instance) or owners[instance] for instance in probe.passed)

    probes = series.probes
    model_ms = result.evaluation.chains[name].idle_latency_ms
    return ChainMeasurement(
        functions=tuple(row["functions"]),
        header=series.header,
        sent=len(probes),
        latencies_ms=[probe.latency_ms for probe in probes if probe.latency_ms is not None],
        visits=[visit(probe) for probe in probes if probe.latency_ms is not None],
        furthest=max((visit(p) for p in probes if p.latency_ms is None), key=len, default=()),
        model_ms=model_ms,
        calibrated_model_ms=model_ms + overhead_ms,
        counters={each["name"]: each["counters"] for each in row["instances"]},
    )
