"""A measurement with every chain's declared bandwidth flowing, as Poisson traffic."""

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from emulation.frames import reply_header
from emulation.probing.calibration import wires_ms
from emulation.probing.probes import Prober, Series
from emulation.probing.traffic import Offer, Stream, run_traffic, warm_up_s
from placement.model.chain import Chain
from placement.model.evaluator import evaluate
from placement.model.footprint import queue_name
from placement.model.occupancy import Occupancy
from placement.model.result import Result, finite
from sfclab.controlled_network import ControlledNetwork
from sfclab.measuring.losses import expected_loss, lost_on_links
from sfclab.measuring.plan import MOST_DILATION, Plan, warn_of_unreserved_work
from sfclab.measuring.results import (
    ChainLoad,
    ChainMeasurement,
    Measurement,
    RunLoad,
    rate_limit_mbps,
)
from sfclab.measuring.survey import counters_in, efforts_of, function_names, take_survey
from sfclab.measuring.validity import machine_faults
from sfclab.progress import Progress
from topologies.network import Network
from topologies.reading.errors import warn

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
    survey = take_survey(controlled, prober, result, _PILOTS_S, _CALIBRATION_S, progress)
    efforts = efforts_of(controlled, admitted, result.placements)
    overheads_ms = {name: survey.calibration.overhead_ms(each) for name, each in efforts.items()}
    streams = {c.name: list(_streams(prober, network, c, survey.series[c.name])) for c in admitted}
    rates = {name: sum(each.packets_per_s for each in own) for name, own in streams.items()}
    in_netem = controlled.testbed.back_ends.in_netem
    idle_ms = {
        name: series.probes[0].held_ms + in_netem * wires_ms(network, result.placements[name])
        for name, series in survey.series.items()
    }
    dilation = plan.dilation or least_dilation(
        sum(rate * overheads_ms[name] / 1e3 for name, rate in rates.items()),
        max(overheads_ms[name] / max(held_ms, 1e-9) for name, held_ms in idle_ms.items()),
        len(os.sched_getaffinity(0)),
        on_trunk=controlled.testbed.datapath.on_trunk,
    )
    if dilation > 1:
        _warn_of_limiters(admitted)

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

    expected = {n: expected_loss(network, p.segments) for n, p in result.placements.items()}
    for name, own in streams.items():
        for stream in own:
            stream.on_links = lost_on_links(
                stream.fates, stream.sent, expected[name], in_netem=in_netem
            )
    overheads_ms = {name: value / dilation for name, value in overheads_ms.items()}
    run = RunLoad(
        dilation=dilation,
        packets_per_s=sum(rates.values()) / dilation,
        switch_passes_per_s=sum(
            rate * (efforts[name].switches + efforts[name].functions) / dilation
            for name, rate in rates.items()
        ),
        invalid_reasons=machine_faults(offer, streams, overheads_ms, in_netem=in_netem),
        queues=_utilisations(result, offer),
    )
    models, names = _queue_models(result), function_names(controlled.client.chains())
    chains = {}
    for chain in admitted:
        name, own = chain.name, streams[chain.name]
        forward, row = own[0], controlled.client.show(name)
        model_ms = result.evaluation.chains[name].latency_ms
        chains[name] = ChainMeasurement(
            functions=tuple(row["functions"]),
            header=forward.header,
            sent=forward.sent,
            latencies_ms=forward.latencies_ms,
            visits=list(Counter({names(name, v): n for v, n in forward.visits.items()}).elements()),
            furthest=max(
                (names(name, v) for fate, v in forward.losses if fate != "lost"),
                key=len,
                default=(),
            ),
            model_ms=model_ms,
            calibrated_model_ms=model_ms + overheads_ms[name],
            counters=counters_in(row),
            other_faults=tuple(_faults(own)),
            load=_chain_load(network, chain, own, offer, models[name], in_netem=in_netem),
            expected_loss=expected[name],
            lost_on_links=forward.on_links,
        )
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


def _streams(prober: Prober, network: Network, chain: Chain, pilots: Series) -> Iterator[Stream]:
    """The first is the one measured. Replies answer a pilot, so that functions know them.

    That completes TCP's handshake too. A firewall forgets a half-open connection after a minute,
    however many packets it has, and then drops its replies.
    """
    ends, count = (pilots.source, pilots.destination), len(chain.segment_mbps)
    directions = [(ends, pilots.header, chain.segment_mbps)]
    established = False
    send = partial(prober.send_pilot, timeout_s=pilots.timeout_s)
    if chain.symmetric and (arrived := send(*ends, pilots.header).arrived):
        back = reply_header(pilots.header, arrived)
        established = bool(send(*ends[::-1], back, reply=True).arrived)
        directions.append((ends[::-1], back, chain.segment_mbps[::-1]))
    for reply, ((source, destination), header, rates) in enumerate(directions):
        for mbps, first, end in layers(rates):
            packets_per_s = mbps / network.packet_kbit * 1e3
            yield Stream(
                source,
                destination,
                header,
                packets_per_s,
                bool(reply),
                first,
                end % count,
                established,
            )


def _warn_of_limiters(chains: Sequence[Chain]) -> None:
    for chain in chains:
        for function, mbps in zip(chain.functions, chain.segment_mbps, strict=False):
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
    network: Network,
    chain: Chain,
    streams: list[Stream],
    offer: Offer,
    models_ms: dict[str, float | None],
    *,
    in_netem: bool,
) -> ChainLoad:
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


def _queue_models(result: Result) -> dict[str, dict[str, float | None]]:
    """By chain: the latency of the same placement under each queue model."""
    models: dict[str, dict[str, float | None]] = {name: {} for name in result.placements}
    for model in ("mm1", "md1"):
        network = replace(result.scenario.network, queue_model=model)
        scores = evaluate(replace(result.scenario, network=network), result.placements).chains
        for name, score in scores.items():
            models[name][model] = finite(score.latency_ms)
    return models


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
