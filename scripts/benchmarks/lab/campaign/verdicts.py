"""What a campaign records, and the checks on that record. Nothing here touches a lab."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Literal, NamedTuple

from ..faults import FOREIGN_PRIORITY
from ..streams import Packet, lost

NOTICE_S, RECOVERY_S = 10, 45
# A warning about anything else, such as a frozen agent, excuses no packet that bypasses its chain.
_BYPASS_WORDS = (str(FOREIGN_PRIORITY), "refused", "standalone")


class Row(NamedTuple):
    """A chain as the controller showed it. Each change of a chain gives it a new bandwidth."""

    state: str
    warnings: tuple[str, ...]
    bandwidth_mbps: float

    @property
    def claims_health(self) -> bool:
        return self.state == "active" and not self.warnings

    @property
    def warns_of_bypass(self) -> bool:
        return any(word in warning for warning in self.warnings for word in _BYPASS_WORDS)


class Reading(NamedTuple):
    """`rows` is None if the controller did not answer. It is `sighted` if it heard every switch."""

    asked_at: float
    answered_at: float
    rows: Mapping[str, Row] | None
    sighted: bool


class Change(NamedTuple):
    """A request for these bandwidths, where None removes the chain."""

    sent_at: float
    answered_at: float
    outcome: Literal["acknowledged", "refused", "unanswered"]
    bandwidths: Mapping[str, float | None]
    is_set: bool = False  # it named every chain
    refusal: str = ""


class Episode(NamedTuple):
    """Faults that overlap, and the time until all worked again."""

    number: int
    started_at: float
    ended_at: float
    control_only: bool
    ailments: Sequence[str] = ()  # what still did not work after `RECOVERY_S`


@dataclass
class Record:
    """Streams go by their chain's name. An allowed one that no chain takes is plain forwarding."""

    readings: list[Reading] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    episodes: list[Episode] = field(default_factory=list)
    allowed: dict[str, list[Packet]] = field(default_factory=dict)
    denied: dict[str, list[Packet]] = field(default_factory=dict)

    def episode_at(self, time: float) -> Episode:
        index = bisect_right(self.episodes, time, key=lambda episode: episode.started_at)
        return self.episodes[max(index - 1, 0)]

    def when(self, time: float) -> str:
        episode = self.episode_at(time)
        return f"episode {episode.number}, after {time - episode.started_at:.1f} s"


class Verdict(NamedTuple):
    """`observed` counts the occasions on which the check could have failed, by their kind."""

    observed: dict[str, int]
    violations: list[str]


def unwarned_bypasses(record: Record) -> Verdict:
    """A denied packet that arrives needs a warning: the latest reading's, or one soon after.

    So does an allowed one that arrives without the mark of its chain's function.
    """
    violations, sent, arrived = [], 0, 0
    for name, packets in record.denied.items():
        times = [packet.arrived_at for packet in packets if packet.arrived_at]
        sent, arrived = sent + len(packets), arrived + len(times)
        times += [p.arrived_at for p in record.allowed[name] if p.arrived_at and not p.marks]
        unwarned = [time for time in sorted(times) if not _is_warned(record, name, time)]
        for _, grouped in groupby(unwarned, record.episode_at):
            first, *others = grouped
            violations.append(
                f"{record.when(first)}: {1 + len(others)} packets bypassed {name} unwarned"
            )
    return Verdict({"denied packets": sent, "of them arrived": arrived}, violations)


def _is_warned(record: Record, name: str, time: float) -> bool:
    """The controller has `NOTICE_S` in which it hears every switch, within the same episode."""
    readings, ended_at = record.readings, record.episode_at(time).ended_at
    index = max(bisect_right(readings, time, key=lambda reading: reading.answered_at) - 1, 0)
    while index and readings[index].rows is None:
        index -= 1
    sighted_s, previous_at = 0.0, time
    for reading in readings[index:]:
        if reading.rows and name in reading.rows and reading.rows[name].warns_of_bypass:
            return True
        if reading.answered_at > time:
            sighted_s += reading.sighted * (reading.answered_at - previous_at)
            previous_at = reading.answered_at
        if sighted_s >= NOTICE_S or reading.answered_at > ended_at:
            break
    return False


def lost_chains(record: Record) -> Verdict:
    """Each reading shows each chain as last acknowledged, or as an undecided request has it."""
    violations: dict[tuple[str, int], str] = {}  # by chain and episode
    compared = 0
    for name in sorted({name for change in record.changes for name in change.bandwidths}):
        changes = [change for change in record.changes if name in change.bandwidths]
        for reading in record.readings:
            if reading.rows is None:
                continue
            compared += 1
            shown = reading.rows[name].bandwidth_mbps if name in reading.rows else None
            if shown not in (possible := _possible(changes, name, reading)):
                violations.setdefault(
                    (name, record.episode_at(reading.asked_at).number),
                    f"{record.when(reading.asked_at)}: {name} has the bandwidth {shown}, "
                    f"and not one of {possible}",
                )
    acknowledged = [change for change in record.changes if change.outcome == "acknowledged"]
    observed = {
        "acknowledged changes": len(acknowledged),
        "of them sets": sum(change.is_set for change in acknowledged),
        "readings of a chain": compared,
    }
    return Verdict(observed, list(violations.values()))


def _possible(changes: Sequence[Change], name: str, reading: Reading) -> set[float | None]:
    possible: set[float | None] = {None}
    for change in changes:
        if change.sent_at > reading.answered_at:
            break
        if change.outcome == "unanswered" or change.answered_at > reading.asked_at:
            possible.add(change.bandwidths[name])
        elif change.outcome == "acknowledged":
            possible = {change.bandwidths[name]}
    return possible


def control_plane_losses(record: Record) -> Verdict:
    """An episode that leaves the data plane alone loses no packet."""
    violations, sent = [], 0
    episodes = [episode for episode in record.episodes if episode.control_only]
    for episode in episodes:
        for name, packets in record.allowed.items():
            during = [p for p in packets if episode.started_at <= p.sent_at < episode.ended_at]
            sent += len(during)
            if missing := lost(during):
                first = next(packet.sent_at for packet in during if not packet.arrived_at)
                violations.append(f"{record.when(first)}: {name} lost {missing} packets")
    return Verdict({"episodes": len(episodes), "packets": sent}, violations)


def unseen_outages(record: Record) -> Verdict:
    """No chain is shown as active and unwarned for `NOTICE_S` on end while it delivers nothing."""
    violations, outages, claims = [], 0, 0
    for name in record.denied:
        packets = record.allowed[name]
        times = [packet.arrived_at for packet in packets if packet.arrived_at]
        rows = ((each.answered_at, (each.rows or {}).get(name)) for each in record.readings)
        healthy = [(time, row is not None and row.claims_health) for time, row in rows]
        claims += sum(claimed for _, claimed in healthy)
        for start, end in pairwise(sorted([packets[0].sent_at, *times, packets[-1].sent_at])):
            if end - start < 1:
                continue
            outages += 1
            if (claimed_s := _longest_claim_s(healthy, start, end)) >= NOTICE_S:
                violations.append(
                    f"{record.when(start)}: {name} delivered nothing for {end - start:.1f} s, "
                    f"and was active and unwarned for {claimed_s:.1f} s of them"
                )
    return Verdict({"readings of active": claims, "outages over 1 s": outages}, violations)


def _longest_claim_s(healthy: Sequence[tuple[float, bool]], start: float, end: float) -> float:
    longest_s, since = 0.0, math.inf
    for time, claimed in healthy:
        if start <= time <= end:
            since = min(since, time) if claimed else math.inf
            longest_s = max(longest_s, time - since)
    return longest_s


def lasting_ailments(record: Record) -> Verdict:
    ailing = [episode for episode in record.episodes if episode.ailments]
    violations = [f"episode {each.number}: {'; '.join(each.ailments)}" for each in ailing]
    return Verdict({"episodes": len(record.episodes)}, violations)


CHECKS = {
    "No denied packet arrives without a warning": unwarned_bypasses,
    "No acknowledged chain is lost": lost_chains,
    "No control-plane fault costs a packet": control_plane_losses,
    f"No chain is active and unwarned for {NOTICE_S} s while it delivers nothing": unseen_outages,
    f"All works again within {RECOVERY_S} s of an episode's last fault": lasting_ailments,
}
