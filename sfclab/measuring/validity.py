"""Signs that the machine, and not the emulated network, set the pace of a loaded run."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from emulation.probing.traffic import Offer, Stream

# Each as a share of a chain's mean latency.
_MOST_LATE, _MOST_SLOWED = 0.05, 0.1
_MOST_LOST = 0.001


def machine_faults(
    offer: Offer,
    streams: Mapping[str, Sequence[Stream]],
    overheads_ms: Mapping[str, float],
    *,
    in_netem: bool,
) -> tuple[str, ...]:
    """`streams` and the calibrated `overheads_ms` are by chain. A valid run has no faults."""
    faults = []
    measured = {name: own[0] for name, own in streams.items() if own[0].latencies_ms}
    means_ms = {name: fmean(stream.latencies_ms) for name, stream in measured.items()}
    if offer.gave_up:
        faults.append("generator shortfall: it fell a second behind its schedule, and stopped")
    elif means_ms and offer.sent_late_ms > _MOST_LATE * min(means_ms.values()):
        faults.append(
            f"generator shortfall: packets left {offer.sent_late_ms:.3g} ms late on average"
        )

    late, slowed = {}, {}
    for name, stream in measured.items():
        count, mean_ms = len(stream.latencies_ms), means_ms[name]
        late[name] = stream.late_ms / count / mean_ms
        # The idle overhead is a median, and drifts, so it may double before that says anything.
        extra_ms = mean_ms - stream.held_ms / count - overheads_ms[name]
        slowed[name] = extra_ms / mean_ms if extra_ms > overheads_ms[name] and not in_netem else 0
    for cause, shares, most in (
        ("late timers", late, _MOST_LATE),
        ("waiting for the machine", slowed, _MOST_SLOWED),
    ):
        for name in sorted(shares, key=shares.__getitem__)[-1:]:
            if shares[name] > most:
                faults.append(f"{cause}: {shares[name]:.0%} of the latency of {name}")

    if offer.socket_drops:
        faults.append(f"socket drops: {offer.socket_drops} frames at the hosts")
    # A switch drops all of a chain that is down or astray, and that is not the machine's doing.
    flowing = [each for own in streams.values() for each in own if each.latencies_ms]
    lost = sum(each.fates["switch"] for each in flowing)
    if in_netem:
        lost -= sum(offer.queues.drops.values()) + sum(each.on_links for each in flowing)
    if lost > _MOST_LOST * sum(each.sent for each in flowing):
        faults.append(f"socket drops: {lost} frames between the emulated queues")
    return tuple(faults)
