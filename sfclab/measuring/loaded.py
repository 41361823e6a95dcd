"""A measurement with every chain's declared bandwidth flowing, as Poisson traffic."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args

from emulation.frames import reply_header
from emulation.probing.calibration import wires_ms
from emulation.probing.headers import NoLeaseError
from emulation.probing.probes import Prober, Series
from emulation.probing.traffic import Offer, Stream, run_traffic, warm_up_s
from placement.model.chain import Chain
from placement.model.footprint import queue_name
from placement.model.occupancy import Occupancy
from placement.model.result import Result, finite
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.branches import Branch, predict, rate_limit_mbps
from sfclab.measuring.losses import expected_loss, lost_on_links
from sfclab.measuring.plan import MOST_DILATION, Plan, warn_of_unreserved_work
from sfclab.measuring.results import (
    ChainLoad,
    ChainMeasurement,
    Measurement,
    RunLoad,
    by_chain,
    unmeasured,
)
from sfclab.measuring.survey import (
    FunctionNames,
    efforts_of,
    function_names,
    proxy_faults,
    running_branches,
    take_survey,
    with_counters,
)
from sfclab.measuring.validity import machine_faults
from sfclab.progress import Progress
from topologies.network import Network, QueueModel
from topologies.reading.errors import InputError, warn

# Seconds of probing before the load starts: for each chain, and for each calibration chain.
_PILOTS_S, _CALIBRATION_S = 0.05, 0.4
# How much of each core the overhead that idle probes show may add up to. Up to the gentle share it
# stays as it was. Up to the hard one, frames are taken in batches and the machine keeps up, but
# the overhead grows so many times, which will do if that leaves it a small part of every latency.
# Last, the cores that help: the delay line has only one, and so has the trunk's PMD thread.
_ON_TRUNK, _IN_DAEMONS = (0.45, 0.9, 3, 2), (0.3, 0.75, 10, 4)
_SMALL_PART = 0.02
_MOST_QUEUES_SHOWN = 20


def measure_loaded(
    controlled: ControlledNetwork,
    prober: Prober,
    result: Result,
    plan: Plan,
    seed: int,
    progress: Progress,
) -> Measurement:
    network, admitted = result.scenario.network, result.admitted
    duration_s = plan.duration_on(controlled.testbed.datapath.name)
    warn_of_unreserved_work(network, admitted)
    branches = running_branches(controlled, [chain.name for chain in admitted])
    _require_leases(branches)
    survey = take_survey(controlled, prober, branches, _PILOTS_S, _CALIBRATION_S, progress)
    pilots = {branch: each for branch, each in survey.series.items() if isinstance(each, Series)}
    efforts = efforts_of(controlled, branches)
    overheads_ms = {b: survey.calibration.overhead_ms(each) for b, each in efforts.items()}
    streams = {branch: list(_streams(prober, branch, pilots[branch])) for branch in branches}
    rates = {branch: sum(each.packets_per_s for each in own) for branch, own in streams.items()}
    in_netem = controlled.testbed.back_ends.in_netem
    idle_ms = {
        branch: series.probes[0].held_ms + in_netem * wires_ms(network, branch.segments)
        for branch, series in pilots.items()
    }
    dilation = plan.dilation or least_dilation(
        sum(rate * overheads_ms[branch] / 1e3 for branch, rate in rates.items()),
        max(overheads_ms[branch] / max(held_ms, 1e-9) for branch, held_ms in idle_ms.items()),
        len(os.sched_getaffinity(0)),
        on_trunk=controlled.testbed.datapath.on_trunk,
    )
    if dilation > 1:
        _warn_of_limiters(network, admitted)

    longest_ms = max(idle_ms.values())
    longest_s = longest_ms / 1e3 * dilation
    seconds = warm_up_s(longest_s, duration_s) + duration_s + longest_s
    title = f"Sending {sum(rates.values()) / dilation:,.0f} packets/s for about {seconds:.0f} s"
    with progress.step(f"{title}, at dilation {dilation:g}", 100) as advance:
        offer = run_traffic(
            controlled.testbed,
            prober,
            [stream for own in streams.values() for stream in own],
            longest_ms=longest_ms,
            duration_s=duration_s,
            dilation=dilation,
            seed=seed,
            on_percent=advance,
        )

    for branch, own in streams.items():
        expected = expected_loss(network, branch.segments)
        for stream in own:
            stream.on_links = lost_on_links(stream.fates, stream.sent, expected, in_netem=in_netem)
    overheads_ms = {branch: value / dilation for branch, value in overheads_ms.items()}
    run = RunLoad(
        dilation=dilation,
        packets_per_s=sum(rates.values()) / dilation,
        switch_passes_per_s=sum(
            rate * (efforts[branch].switches + efforts[branch].functions) / dilation
            for branch, rate in rates.items()
        ),
        invalid_reasons=machine_faults(
            offer,
            {branch.label: own for branch, own in streams.items()},
            {branch.label: value for branch, value in overheads_ms.items()},
            in_netem=in_netem,
        ),
        queues=_utilisations(result, offer),
    )
    names, figures = function_names(controlled.client.chains()), {}
    models = {m: predict(replace(network, queue_model=m), branches) for m in get_args(QueueModel)}
    for branch, own in streams.items():
        models_ms = {m: finite(each[branch].latency_ms) for m, each in models.items()}
        terms_ms = models[network.queue_model][branch].latency_terms_ms
        model = unmeasured(branch, terms_ms, overheads_ms[branch])
        load = _chain_load(branch, own, offer, models_ms, in_netem=in_netem)
        figures[branch] = _figures(replace(model, load=load), branch, own, names)
    chains = with_counters(controlled.client, by_chain(figures))
    return Measurement(result, duration_s, survey.calibration, chains, offer.queues.drops, load=run)


def least_dilation(
    busy_cores: float, overhead_ratio: float, cores: int, *, on_trunk: bool = False
) -> float:
    """Rounded up to two figures. `overhead_ratio` is the worst of overhead to idle latency."""
    gentle_share, hard_share, growth, most_cores = _ON_TRUNK if on_trunk else _IN_DAEMONS
    share = busy_cores / min(cores, most_cores)
    hard = max(share / hard_share, growth * overhead_ratio / _SMALL_PART)
    dilation = min(max(min(share / gentle_share, hard), 1), MOST_DILATION)
    unit = 10.0 ** (math.floor(math.log10(dilation)) - 1)
    return round(math.ceil(dilation / unit - 1e-9) * unit, 1)


def layers(segment_mbps: Sequence[float]) -> Iterator[tuple[float, int, int]]:
    """Rates that add up to each segment's, each from a first segment to before an end.

    The first passes all segments.
    """

    def above(floor: float, first: int, end: int) -> Iterator[tuple[float, int, int]]:
        least = min(segment_mbps[first:end])
        yield least - floor, first, end
        start = first
        for index in range(first, end + 1):
            if index == end or segment_mbps[index] == least:
                if start < index:
                    yield from above(least, start, index)
                start = index + 1

    return above(0, 0, len(segment_mbps))


def _require_leases(branches: Sequence[Branch]) -> None:
    """Without one source's traffic, no queue that it shares would be loaded as in the model."""
    for branch in branches:
        try:
            branch.flows()
        except NoLeaseError as error:
            cause = f"the traffic of {branch.chain.name} cannot be sent: {error}"
            raise InputError("--load", cause) from None


def _streams(prober: Prober, branch: Branch, pilots: Series) -> Iterator[Stream]:
    """The first is the one measured. Replies answer a pilot, so that functions know them.

    That completes TCP's handshake too. A firewall forgets a half-open connection after a minute,
    however many packets it has, and then drops its replies.
    """
    forward, timeout_s, established = pilots.flow, pilots.timeout_s, False
    directions = [(forward, branch.segment_mbps)]
    if branch.chain.symmetric and (arrived := prober.send_pilot(forward, timeout_s).arrived):
        back = forward.answered(reply_header(forward.header, arrived))
        established = bool(prober.send_pilot(back, timeout_s, reply=True).arrived)
        directions.append((back, branch.segment_mbps[::-1]))
    for reply, (flow, rates) in enumerate(directions):
        for mbps, first, end in layers(rates):
            packets_per_s = mbps / branch.network.packet_kbit * 1e3
            yield Stream(flow, packets_per_s, bool(reply), first, end % len(rates), established)


def _figures(
    model: ChainMeasurement, branch: Branch, streams: list[Stream], names: FunctionNames
) -> ChainMeasurement:
    forward, name = streams[0], branch.chain.name
    swallowed = [v for fate, v in forward.losses if fate == "function" and not forward.visits]
    return replace(
        model,
        header=forward.flow.header,
        sent=forward.sent,
        latencies_ms=forward.latencies_ms,
        visits=list(Counter({names(name, v): n for v, n in forward.visits.items()}).elements()),
        furthest=max(
            (names(name, v) for fate, v in forward.losses if fate != "lost"), key=len, default=()
        ),
        other_faults=(*_faults(streams), *proxy_faults(branch, swallowed)),
        expected_loss=expected_loss(branch.network, branch.segments),
        lost_on_links=forward.on_links,
    )


def _warn_of_limiters(network: Network, chains: Sequence[Chain]) -> None:
    for chain in chains:
        for function, mbps in zip(chain.functions, chain.total_mbps(network), strict=False):
            if (rate_limit_mbps(function) or mbps) < mbps:
                what = "keeps the machine's time, so it drops less than it would without dilation"
                warn(f"{chain.name}/{function.name}", what)


def _faults(streams: list[Stream]) -> Iterator[str]:
    if not streams[0].sent:
        yield "none of its packets was due while it was measured; raise --duration"
    for replies in (each for each in streams if each.reply and each.whole):
        if lost := replies.losses.total() - replies.on_links:
            yield f"{lost} of {replies.sent} replies were lost"


def _chain_load(
    branch: Branch,
    streams: list[Stream],
    offer: Offer,
    models_ms: dict[str, float | None],
    *,
    in_netem: bool,
) -> ChainLoad:
    network, chain = branch.network, branch.chain

    def offered_mbps(*, reply: bool) -> float:
        sent = sum(each.sent for each in streams if each.reply == reply and not each.first)
        return sent * network.packet_kbit / 1e3 * offer.dilation / offer.window_s if sent else 0.0

    forward, lost = streams[0], streams[0].fates
    arrived = len(forward.latencies_ms)
    return ChainLoad(
        declared_mbps=chain.segment_mbps[0],
        offered_mbps=offered_mbps(reply=False),
        offered_reply_mbps=offered_mbps(reply=True) if chain.symmetric else None,
        overhead_ms=(sum(forward.latencies_ms) - forward.held_ms) / arrived
        if arrived and not in_netem
        else None,
        lost={
            "in_queues": lost["dropped"] + lost["held"],
            "in_functions": lost["function"],
            "on_links": forward.on_links,
            "elsewhere": lost["switch"] + lost["lost"] - forward.on_links,
        },
        models_ms=models_ms,
    )


def _utilisations(result: Result, offer: Offer) -> dict[str, tuple[float, float]]:
    """The busiest queues' modelled and measured utilisation."""
    network = result.scenario.network
    occupancy = Occupancy(network)
    for chain in result.admitted:
        occupancy.add(chain, result.placements[chain.name])
    modelled: dict[str, float] = {}
    for queue in occupancy.load.nonzero()[0].tolist():
        name, share = queue_name(network, queue), occupancy.load[queue] / occupancy.capacity[queue]
        modelled[name] = max(modelled.get(name, 0), float(share))
    busiest = sorted(offer.queues.utilisation.items(), key=lambda each: -each[1])
    return {
        name: (modelled.get(name.removesuffix(", leaving"), 0.0), share)
        for name, share in busiest[:_MOST_QUEUES_SHOWN]
    }
