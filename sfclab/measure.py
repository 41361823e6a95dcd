"""One measurement from end to end: testbed up, calibrate, chains in by REST, probe, all down."""

import time
from collections.abc import Sequence
from typing import Any

from emulation.calibration import Calibration, calibration_chains, fit, observe
from emulation.frames import Header
from emulation.machine import MachineError
from emulation.probes import Probe, candidate_headers, cores_awake, endpoints, probing
from placement.chain import Chain, Placement
from placement.result import Result
from placement.scenario import Scenario
from sfclab.client import ApiError
from sfclab.lab import ControllerSettings, Lab, deploy, open_lab
from sfclab.measurement import ChainMeasurement, Measurement
from sfclab.progress import Progress
from topologies.errors import InputError

_CALIBRATION_SHARE = 0.25  # of a chain's duration, for each calibration chain
_LEAST_PROBES = 5
# After a probe, the switches have housekeeping to do, which the next must not wait behind.
_REST_S = 0.002


def measure(
    scenario: Scenario,
    settings: ControllerSettings | None = None,
    *,
    duration_s: float,
    progress: Progress | None = None,
) -> Measurement:
    """Probe each admitted chain in turn for `duration_s`, on a network that is otherwise idle."""
    if not 0 < duration_s <= 86_400:
        raise InputError("--duration", f"should be above 0 and at most a day, not {duration_s:g} s")
    if not scenario.chains:
        raise InputError("chains", "there are none to measure")
    settings, progress = settings or ControllerSettings(), progress or Progress()
    with open_lab(scenario, settings, progress) as lab:
        calibration = _calibrate(lab, scenario, min(duration_s * _CALIBRATION_SHARE, 2), progress)
        result = deploy(lab.client, scenario, settings.solver, progress)
        admitted = [chain for chain in scenario.chains if chain.name in result.placements]
        chains = {}
        with progress.step(f"Measuring {len(admitted)} chains", len(admitted)) as advance:
            for chain in admitted:
                chains[chain.name] = _measure_chain(lab, chain, result, calibration, duration_s)
                advance()
        return Measurement(result, duration_s, calibration, chains, lab.testbed.cables.drops())


def _calibrate(lab: Lab, scenario: Scenario, duration_s: float, progress: Progress) -> Calibration:
    chains = calibration_chains(scenario.network, scenario.chains)
    observations = []
    with progress.step("Calibrating", len(chains)) as advance:
        for chain in chains:
            advance()
            try:
                row = lab.client.add(chain.document())
            except ApiError:
                continue  # a function that cannot start is reported with the chain that needs it
            _, probes = _probe(lab, chain, row, duration_s, interval_s=0)
            lab.client.remove(chain.name)
            if observation := observe(Placement.from_document(row), probes):
                observations.append(observation)
    if not observations:
        raise MachineError("no calibration probe arrived; the testbed does not carry packets")
    return fit(observations)


def _measure_chain(
    lab: Lab, chain: Chain, result: Result, calibration: Calibration, duration_s: float
) -> ChainMeasurement:
    limits = [
        each.config.get("rate_mbps") for each in chain.functions if each.type == "rate-limiter"
    ]
    rate_mbps = min([*chain.segment_mbps, *(float(limit) for limit in limits if limit)])
    interval_s = min(2 * lab.testbed.network.packet_kbit / rate_mbps / 1e3, duration_s)
    header, probes = _probe(lab, chain, lab.client.show(chain.name), duration_s, interval_s)

    names = {
        instance["id"]: instance["name"]
        if row["name"] == chain.name
        else f"{row['name']}/{instance['name']}"
        for row in lab.client.chains()
        for instance in row["instances"]
    }

    def visit(probe: Probe) -> tuple[str, ...]:
        return tuple(names.get(instance, instance) for instance in probe.passed)

    model_ms = result.evaluation.chains[chain.name].idle_latency_ms
    return ChainMeasurement(
        functions=tuple(function.name for function in chain.functions),
        header=header,
        sent=len(probes),
        latencies_ms=[probe.latency_ms for probe in probes if probe.latency_ms is not None],
        visits=[visit(probe) for probe in probes if probe.latency_ms is not None],
        furthest=max((visit(p) for p in probes if p.latency_ms is None), key=len, default=()),
        model_ms=model_ms,
        calibrated_model_ms=model_ms + calibration.overhead_ms(result.placements[chain.name]),
        counters={
            each["name"]: each["counters"] for each in lab.client.show(chain.name)["instances"]
        },
    )


def _probe(
    lab: Lab, chain: Chain, row: dict[str, Any], duration_s: float, interval_s: float
) -> tuple[Header, Sequence[Probe]]:
    """One pilot for each candidate header finds one that the chain carries. Pilots do not count."""
    source, destination = endpoints(lab.testbed.network, chain)
    headers = candidate_headers(chain, source, destination)
    instances = [instance["id"] for instance in row["instances"]]
    patience_s = 1 + 3 * row["idle_latency_ms"] / 1e3
    with probing(lab.testbed, source, destination) as prober, cores_awake(lab.testbed.sandbox):

        def is_carried(header: Header) -> bool:
            pilot = prober.send(header, patience_s)
            return pilot.latency_ms is not None and pilot.passed == instances

        header = next(filter(is_carried, headers), headers[0])
        probes: list[Probe] = []
        end = time.monotonic() + duration_s
        while (sent := time.monotonic()) < end or len(probes) < _LEAST_PROBES:
            probes.append(prober.send(header, patience_s))
            time.sleep(max(sent + interval_s - time.monotonic(), _REST_S))
    return header, probes
