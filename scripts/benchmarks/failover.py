"""How long a cut link stops a stream beside 2,000 chains, with and without link protection.

Without protection, it compares that and the time of admission with the release's, side by side.
Needs root. Run nothing else meanwhile. Exits with 1 if a target is missed.
"""

import argparse
import contextlib
import math
import random
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median, stdev
from typing import NamedTuple

from commands import Targets
from lab import faults
from lab.geant import CHAIN_MBPS, geant, random_chain
from lab.network import wait_until
from lab.site import Document, Site, open_site
from lab.streams import longest_gap_ms, lost, streaming
from release import release_environment

from emulation.machine import watch_stolen_time

STREAM_PORT, PACKETS_PER_S = 9, 250
STOPPED_S = 1  # how long the controller stays stopped after a cut
BLOCKS = 20  # of admissions, for a confidence interval
T_95 = 2.093  # Student's t, for that many


class Cut(NamedTuple):
    crossings: int  # of the link, by chains
    gap_ms: float
    moved_s: float  # until no chain crossed the link
    sent_after: int  # once the stream had resumed
    lost_after: int


def trunks(site: Site, row: Document) -> list[tuple[str, str]]:
    hops = (hop for path in row["segments"] for hop in pairwise(path))
    return [(a, b) for a, b in hops if a in site.lab.bridges and b in site.lab.bridges]


def in_turns(sites: Sequence[Site], turn: int) -> Sequence[Site]:
    return sites[::-1] if turn % 2 else sites


def admit(sites: Sequence[Site], chains: int, rng: random.Random) -> list[list[float]]:
    """Each chain goes to every site in turn. Returns each site's times, in ms."""
    times: dict[Site, list[float]] = {site: [] for site in sites}
    for number in range(chains):
        chain = random_chain(sites[0].lab.network, rng, f"c{number}", 1000 + number)
        for site in in_turns(sites, number):
            started = time.perf_counter()
            state = site.add(chain)["state"]
            times[site].append(1000 * (time.perf_counter() - started))
            if state != "active":
                sys.exit(f"chain {chain['name']} is {state}")
    return list(times.values())


@contextlib.contextmanager
def last_chain(sites: Sequence[Site], rng: random.Random) -> Iterator[tuple[Document, str, str]]:
    """Adds a chain to every site, and yields it with a link that it crosses in all of them."""
    link = None
    while link is None:
        chain = random_chain(sites[0].lab.network, rng, "stream", STREAM_PORT)
        shared = set.intersection(*(set(trunks(site, site.add(chain))) for site in sites))
        if link := rng.choice(sorted(shared)) if shared else None:
            yield chain, *link
        for site in sites:
            site.remove("stream")


def cut(site: Site, chain: Document, a: str, b: str, *, stopped: bool = False) -> Cut:
    """The stream runs until all chains have left the link, and it is back in service."""

    def has_moved() -> bool:
        shown = site.link(a, b)
        is_idle = shown["state"] == "down" and shown["load_mbps"] < CHAIN_MBPS / 2
        return is_idle and not site.network().get("repairing")

    link, hosts_at = site.link(a, b), site.lab.network.hosts_at
    crossings = round((link["a_to_b_mbps"] + link["b_to_a_mbps"]) / CHAIN_MBPS)
    source, destination = (hosts_at[chain[end]][0].name for end in ("source", "destination"))
    with streaming(site.lab, source, destination, STREAM_PORT, PACKETS_PER_S) as stream:
        stream.wait_for_arrival()
        with contextlib.ExitStack() as broken:
            with faults.frozen([site.controller.pid] if stopped else []):
                time.sleep(0.2)
                before = time.monotonic()
                broken.enter_context(faults.cut(site.lab, a, b))
                cut_at = time.monotonic()
                time.sleep(STOPPED_S * stopped)
            stream.wait_for_arrival()
            wait_until(has_moved, f"the chains to leave {a} - {b}")
            moved_s = time.monotonic() - cut_at
            time.sleep(0.3)
        site.wait_until_whole()
        packets = stream.until_now(before - 0.02)
    # What is sent after the cut can arrive only by another route.
    after = [packet for packet in packets if packet.sent_at > cut_at]
    after = after[next(n for n, packet in enumerate(after) if packet.arrived_at) :]
    until = after[0].sent_at
    gap_ms = longest_gap_ms([packet for packet in packets if packet.sent_at <= until])
    return Cut(crossings, gap_ms, moved_s, len(after), lost(after))


def shown(title: str, made: Cut) -> Cut:
    print(
        f"{title:<30} {made.crossings:>6} {made.gap_ms:>8.0f} {made.moved_s:>9.1f} "
        f"{made.lost_after:>6} of {made.sent_after}",
        flush=True,
    )
    return made


def ratio_interval(ours: list[float], theirs: list[float]) -> tuple[float, float, float]:
    """The ratio of the median times, as the mean over blocks, between its 95% limits."""
    bounds = pairwise(len(ours) * block // BLOCKS for block in range(BLOCKS + 1))
    ratios = [median(ours[first:last]) / median(theirs[first:last]) for first, last in bounds]
    margin = T_95 * stdev(ratios) / math.sqrt(BLOCKS)
    return fmean(ratios) - margin, fmean(ratios), fmean(ratios) + margin


def unprotected(folder: Path, chains: int, cuts: int, seed: int, targets: Targets) -> None:
    rng = random.Random(seed)
    with (
        open_site(geant(), folder / "none") as ours,
        open_site(geant(), folder / "release", release_environment()) as release,
    ):
        titles = {ours: "No protection", release: "The release"}
        times = admit([ours, release], chains, rng)
        made: dict[Site, list[Cut]] = {ours: [], release: []}
        for number in range(cuts):
            with last_chain([ours, release], rng) as (chain, a, b):
                for site in in_turns([ours, release], number):
                    made[site].append(shown(titles[site], cut(site, chain, a, b)))
    low, ratio, high = ratio_interval(*times)
    targets.holds(
        f"Admission: {median(times[0]):.2f} ms, and the release's {median(times[1]):.2f} ms; "
        f"a ratio of {ratio:.3f} ({low:.3f} to {high:.3f}), against no slower",
        low <= 1,
    )
    for name, figure in (("median", median), ("worst", max)):
        gap_ms, theirs_ms = (figure([each.gap_ms for each in made[site]]) for site in made)
        title = f"No protection, {name} gap in ms (the release's is {theirs_ms:.0f})"
        targets.at_most(title, gap_ms, theirs_ms / 2, ".0f")


def protected(folder: Path, chains: int, cuts: int, seed: int, targets: Targets) -> None:
    rng = random.Random(seed)
    made: dict[str, list[Cut]] = {"Protection": [], "Protection, controller stopped": []}
    with open_site(geant(protection="link"), folder / "link") as site:
        admit([site], chains, rng)
        for _ in range(cuts):
            for title, stopped in zip(made, (False, True), strict=True):
                with last_chain([site], rng) as (chain, a, b):
                    made[title].append(shown(title, cut(site, chain, a, b, stopped=stopped)))
    for title, listed in made.items():
        gaps_ms = [each.gap_ms for each in listed]
        targets.at_most(f"{title}, median gap in ms", median(gaps_ms), 50, ".0f")
        targets.at_most(f"{title}, worst gap in ms", max(gaps_ms), 150, ".0f")
        sent, missing = sum(e.sent_after for e in listed), sum(e.lost_after for e in listed)
        targets.at_most(f"{title}, lost of {sent} packets while chains move", missing, 0, "d")


def main() -> int:
    parts = {"protected": protected, "unprotected": unprotected}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=2000)
    parser.add_argument("--cuts", type=int, default=10, help="of each of the four kinds")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--logs", type=Path, help="a new folder in which to keep the labs' logs")
    options = parser.parse_args()
    if options.chains < BLOCKS or options.cuts < 1:
        parser.error(f"it takes at least {BLOCKS} chains and one cut")
    if options.logs and options.logs.exists():
        parser.error(f"{options.logs} exists")
    targets, stolen = Targets(), watch_stolen_time()
    print(f"{'Cut':<30} Chains  Gap, ms  Moved, s   Lost afterwards", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for part in [parts[options.only]] if options.only else parts.values():
            part(options.logs or Path(folder), options.chains, options.cuts, options.seed, targets)
    print(f"CPU steal: {stolen():.1%}")
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
