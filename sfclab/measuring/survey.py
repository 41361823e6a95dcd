"""Probes on the idle network: of the chains themselves, and of others that fit the overhead."""

import contextlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from emulation.machine import MachineError
from emulation.probing.calibration import Calibration, Effort, effort, fit, observe, wires_ms
from emulation.probing.calibration_chains import calibration_chains
from emulation.probing.headers import Flow, NoLeaseError
from emulation.probing.probes import Prober, Series
from placement.model.result import Result
from sfclab.client import ApiError, Client, UnreachableError
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.branches import Branch, branches_of, may_be_proxy, predict, with_leases
from sfclab.measuring.losses import expected_loss, lost_on_links
from sfclab.measuring.plan import Plan
from sfclab.measuring.results import ChainMeasurement, Measurement, by_chain, unmeasured
from sfclab.progress import Progress

_CALIBRATION_SHARE = 0.3  # of a chain's duration, for each calibration chain

FunctionNames = Callable[[str, Sequence[str]], tuple[str, ...]]


@dataclass(frozen=True)
class Survey:
    """Where a branch cannot be probed, its series is the reason."""

    series: dict[Branch, Series | str]
    calibration: Calibration
    efforts: dict[Branch, Effort]  # beside the calibration chains, which have ports too


def running_branches(controlled: ControlledNetwork, names: Sequence[str]) -> list[Branch]:
    network = with_leases(controlled.testbed.network, controlled.client.network())
    rows = {row["name"]: row for row in controlled.client.chains()}
    return [branch for name in names for branch in branches_of(network, rows[name])]


def measure_idle(
    controlled: ControlledNetwork, prober: Prober, result: Result, plan: Plan, progress: Progress
) -> Measurement:
    """Give each source of each admitted chain the plan's duration of probing."""
    duration_s = plan.duration_on(controlled.testbed.datapath.name)
    branches = running_branches(controlled, [chain.name for chain in result.admitted])
    controlled.testbed.count_queues()
    seconds = duration_s, duration_s * _CALIBRATION_SHARE
    survey = take_survey(controlled, prober, branches, *seconds, progress, tidy=not plan.is_last)
    names = function_names(controlled.client.chains())
    figures = {}
    for branch, predicted in predict(result.scenario.network, branches).items():
        overhead_ms = survey.calibration.overhead_ms(survey.efforts[branch])
        series, terms_ms = survey.series[branch], predicted.idle_latency_terms_ms
        figures[branch] = idle_figures(controlled, branch, series, names, terms_ms, overhead_ms)
    chains = with_counters(controlled.client, by_chain(figures))
    drops = controlled.testbed.count_queues().drops
    return Measurement(result, duration_s, survey.calibration, chains, drops)


def idle_figures(
    controlled: ControlledNetwork,
    branch: Branch,
    series: Series | str,
    names: FunctionNames,
    terms_ms: dict[str, float],
    overhead_ms: float | None,
) -> ChainMeasurement:
    """Without counters."""
    figures, name = unmeasured(branch, terms_ms, overhead_ms), branch.chain.name
    if isinstance(series, str):
        return replace(figures, visits=[], other_faults=(series,))
    arrived = [probe for probe in series.probes if probe.latency_ms is not None]
    lost = [probe for probe in series.probes if probe.latency_ms is None]
    expected = expected_loss(branch.network, branch.segments)
    fates, in_netem = Counter(probe.fate for probe in lost), controlled.testbed.back_ends.in_netem
    swallowed = [] if arrived else [probe.passed for probe in lost if probe.fate == "function"]
    return replace(
        figures,
        header=series.flow.header,
        sent=len(series.probes),
        latencies_ms=[each.latency_ms for each in series.probes if each.latency_ms is not None],
        visits=[names(name, probe.passed) for probe in arrived],
        furthest=max(
            (names(name, probe.passed) for probe in lost if probe.fate != "lost"),
            key=len,
            default=(),
        ),
        other_faults=tuple(proxy_faults(branch, swallowed)),
        expected_loss=expected,
        lost_on_links=lost_on_links(fates, len(series.probes), expected, in_netem=in_netem),
    )


def proxy_faults(branch: Branch, swallowed: Collection[Sequence[str]]) -> Iterator[str]:
    """`swallowed` has what each probe had passed that went into a function and never came out."""
    for index, instance in enumerate(branch.instances):
        if may_be_proxy(instance) and any(len(passed) == index for passed in swallowed):
            yield (
                f"no probe came out of {instance['name']}. A proxy ends the connections that it "
                "takes, so it cannot carry probes; time it with its own clients"
            )


def take_survey(
    controlled: ControlledNetwork,
    prober: Prober,
    branches: Sequence[Branch],
    own_s: float,
    others_s: float,
    progress: Progress,
    *,
    tidy: bool = True,
) -> Survey:
    """Each branch is probed for `own_s`, in turn with calibration chains, each for `others_s`."""
    count = len({branch.chain.name for branch in branches})
    with contextlib.ExitStack() as deployed:
        with progress.step("Deploying the calibration chains"):
            extras = list(_deploy_calibration(controlled.client, branches, deployed))
        with progress.step(f"Probing {count} chains", 100) as advance:
            series = {branch: paced_pilot(prober, branch, own_s) for branch in branches}
            others = {branch: pilot(prober, branch, others_s) for branch in extras}
            probed = [each for each in series.values() if isinstance(each, Series)]
            prober.interleave([*probed, *others.values()], advance)
        efforts = efforts_of(controlled, [*branches, *extras])
        if not tidy:
            deployed.pop_all()

    in_netem = controlled.testbed.back_ends.in_netem
    observed = (
        observe(efforts[b], own.probes, in_netem * wires_ms(b.network, b.segments))
        for b, own in others.items()
    )
    observations = [each for each in observed if each is not None]
    if not observations:
        raise MachineError("no calibration chain carried a probe, so nothing can be trusted")
    return Survey(series, fit(observations), efforts)


def efforts_of(controlled: ControlledNetwork, branches: Sequence[Branch]) -> dict[Branch, Effort]:
    passed = {node for branch in branches for path in branch.segments for node in path}
    switches, polled_ports = controlled.testbed.switches, controlled.testbed.datapath.polled_ports
    ports_at = {node: polled_ports(switches[node]) for node in passed & switches.keys()}
    return {
        branch: effort([each["type"] for each in branch.instances], branch.segments, ports_at)
        for branch in branches
    }


def pilot(prober: Prober, branch: Branch, duration_s: float) -> Series:
    """One pilot for each candidate header finds one that the chain carries. Pilots do not count.

    Raises `NoLeaseError`.
    """
    instances, flows = [instance["id"] for instance in branch.instances], branch.flows()
    timeout_s = 1 + 3 * branch.idle_latency_ms / 1e3

    def is_carried(flow: Flow) -> bool:
        probe = prober.send_pilot(flow, timeout_s)
        return probe.latency_ms is not None and probe.passed == instances

    flow = next(filter(is_carried, flows if branch.row["state"] == "active" else ()), flows[0])
    return Series(flow, timeout_s, duration_s)


def paced_pilot(prober: Prober, branch: Branch, duration_s: float) -> Series | str:
    """A series that keeps within the chain's bandwidth, or the reason why there can be none."""
    try:
        series = pilot(prober, branch, duration_s)
    except NoLeaseError as error:
        return str(error)
    return replace(series, interval_s=min(branch.probe_interval_s, duration_s))


def function_names(rows: list[dict[str, Any]]) -> FunctionNames:
    """Names the instances that a chain's probe passed. Another chain's is `chain/function`."""
    named: dict[str, dict[str, str]] = {row["name"]: {} for row in rows}
    for row in rows:
        named[row["name"]] |= {each["id"]: each["name"] for each in row["instances"]}
    foreign = {key: f"{chain}/{name}" for chain, own in named.items() for key, name in own.items()}
    return lambda chain, passed: tuple(
        named[chain].get(each) or foreign.get(each, each) for each in passed
    )


def with_counters(
    client: Client, chains: dict[str, ChainMeasurement]
) -> dict[str, ChainMeasurement]:
    def counters(name: str) -> dict[str, dict[str, int] | None]:
        return {each["name"]: each["counters"] for each in client.show(name)["instances"]}

    return {name: replace(each, counters=counters(name)) for name, each in chains.items()}


def _deploy_calibration(
    client: Client, branches: Sequence[Branch], deployed: contextlib.ExitStack
) -> Iterator[Branch]:
    """One that is refused, say because its link is full, is done without."""
    network, chains = branches[0].network, {each.chain.name: each.chain for each in branches}
    in_use = {node for branch in branches for node in branch.row["nodes"]}
    unfit = {
        each["type"]
        for branch in branches
        for each in branch.row["instances"]
        if each["mode"] == "tap" or each["virtual_address"] or may_be_proxy(each)
    }
    for chain in calibration_chains(network, list(chains.values()), in_use, unfit):
        with contextlib.suppress(ApiError):
            row = client.add(chain.document())
            deployed.callback(_remove, client, chain.name)
            yield from branches_of(network, row)


def _remove(client: Client, name: str) -> None:
    """An error here would hide the one that ended the survey."""
    with contextlib.suppress(ApiError, UnreachableError):
        client.remove(name)
