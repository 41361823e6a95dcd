"""A seeded campaign of faults on hand-built labs, with allowed and denied streams flowing.

It checks that what the controller says is what the packets do. Needs root. Exits with 1 if a check
fails, or had nothing to observe.
"""

import argparse
import json
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import asdict
from pathlib import Path

from commands import Targets
from lab.campaign.episodes import recover, run_episode
from lab.campaign.plan import Step, plan
from lab.campaign.subject import observing
from lab.campaign.verdicts import CHECKS, Record, Verdict
from lab.ring import ring
from lab.site import open_site
from release import release_environment

from emulation.machine import watch_stolen_time

Planned = dict[int, list[Step]]


def run_lab(
    folder: Path,
    protection: str,
    episodes: Planned,
    options: argparse.Namespace,
    stopped: threading.Event,
) -> Record:
    environment = release_environment() if options.release else None
    with (
        open_site(ring(protection), folder, environment, keeps_state=options.state) as site,
        observing(site) as subject,
    ):
        if ailments := recover(subject):
            sys.exit(f"the lab does not work before any fault: {'; '.join(ailments)}")
        for number, steps in episodes.items():
            if stopped.is_set():
                break
            started = time.strftime("%T")
            outcome = run_episode(subject, number, steps)
            print(
                f"{number:>3} {started} {folder.name}: {'; '.join(outcome.faults)}.",
                "No recovery" if outcome.ailments else f"Well after {outcome.recovery_s:.0f} s",
                flush=True,
            )
    (folder / "record.json").write_text(json.dumps(asdict(subject.record)))
    return subject.record


def run_labs(folder: Path, episodes: Planned, options: argparse.Namespace) -> list[Record]:
    """They run at once, and the episodes go to them in turn."""
    labs, stopped = len(options.protection), threading.Event()
    with ThreadPoolExecutor(labs) as pool:
        runs = []
        for index, protection in enumerate(options.protection):
            if share := {n: steps for n, steps in episodes.items() if (n - 1) % labs == index}:
                own = folder / f"lab{index + 1}-{protection}"
                runs.append(pool.submit(run_lab, own, protection, share, options, stopped))
        try:
            wait(runs, return_when=FIRST_EXCEPTION)
        finally:
            stopped.set()
    return [run.result() for run in runs]


def judge(targets: Targets, claim: str, verdicts: list[Verdict], *, must_observe: bool) -> None:
    observed, violations = Counter[str](), [line for each in verdicts for line in each.violations]
    for verdict in verdicts:
        observed.update(verdict.observed)
    for violation in violations:
        print(violation)
    counts = ", ".join(f"{count:,} {what}" for what, count in observed.items())
    is_vacuous = must_observe and not all(observed.values())
    found = f"{len(violations)} violations{', but too little was observed' * is_vacuous}"
    targets.holds(f"{claim}: {found} ({counts})", not violations and not is_vacuous)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--faults", type=int, default=300)
    add("--seed", type=int, default=1)
    add("--protection", nargs="+", choices=("link", "none"), help="one for each lab: link none")
    add("--episodes", nargs="+", type=int, metavar="N", help="run only these of the campaign's")
    add("--release", action="store_true", help="judge the last release")
    add("--no-state", dest="state", action="store_false", help="let a restart lose the chains")
    add("--logs", type=Path, help="a new folder in which to keep the labs' logs and records")
    options = parser.parse_args()
    options.protection = options.protection or ["none" if options.release else "link", "none"]
    if options.release and "link" in options.protection:
        parser.error("the release has no link protection")
    if options.faults < 1:
        parser.error("it takes at least one fault")
    if options.logs and options.logs.exists():
        parser.error(f"{options.logs} exists")
    return options


def main() -> int:
    options = parse()
    episodes = dict(enumerate(plan(options.faults, options.seed), 1))
    if unknown := set(options.episodes or ()) - episodes.keys():
        sys.exit(f"no episode {min(unknown)}: the campaign has {len(episodes)}")
    episodes = {number: episodes[number] for number in options.episodes or episodes}
    targets, stolen, started = Targets(), watch_stolen_time(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        records = run_labs(options.logs or Path(folder), episodes, options)

    kinds = Counter(step.kind.__name__ for steps in episodes.values() for step in steps)
    print(
        f"\n{kinds.total()} faults in {time.monotonic() - started:.0f} s, "
        f"with {stolen():.1%} CPU steal:",
        ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in sorted(kinds.items())),
    )
    for claim, check in CHECKS.items():
        judge(targets, claim, list(map(check, records)), must_observe=not options.episodes)
    return targets.report()


if __name__ == "__main__":
    sys.exit(main())
