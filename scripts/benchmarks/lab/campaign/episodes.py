"""Carries out an episode: its faults side by side, and then the wait for all to work again."""

import contextlib
import random
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from ..faults import change_mac
from ..network import wait_until
from .kinds import CONTROL_PLANE, Fault
from .plan import Step
from .subject import GUARDED, Subject
from .verdicts import RECOVERY_S, Episode


class Outcome(NamedTuple):
    """`ailments` are what still did not work, `RECOVERY_S` after the last fault had ended."""

    faults: list[str]
    recovery_s: float
    ailments: list[str]


def run_episode(subject: Subject, number: int, steps: Sequence[Step]) -> Outcome:
    def run(step: Step) -> str:
        time.sleep(step.after_s)
        fault = Fault(subject, random.Random(step.seed))
        step.kind(fault)
        words = (f"at {step.after_s:.1f} s", step.kind.__name__.replace("_", " "), fault.target)
        return " ".join(" ".join(words).split())

    started_at = time.monotonic()
    with ThreadPoolExecutor(len(steps)) as pool:
        faults = list(pool.map(run, sorted(steps, key=lambda step: step.after_s)))
    mended_at = time.monotonic()
    time.sleep(1.2)  # until the streams can show the last fault
    ailments = recover(subject)
    recovery_s = time.monotonic() - mended_at
    if ailments:
        _start_afresh(subject)
    control_only = all(step.kind in CONTROL_PLANE for step in steps)
    episode = Episode(number, started_at, time.monotonic(), control_only, ailments)
    subject.record.episodes.append(episode)
    return Outcome(faults, recovery_s, ailments)


def recover(subject: Subject) -> list[str]:
    """Waits until nothing ails the lab, and otherwise returns what does."""
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: not subject.ailments(), "the lab to recover", RECOVERY_S)
        return []
    return subject.ailments()


def _start_afresh(subject: Subject) -> None:
    """So that the next episode is not blamed for this one."""
    for host in subject.lab.hosts.values():
        change_mac(subject.lab, host.name, str(host.mac))
    subject.site.kill_controller()
    subject.site.start_controller()
    subject.site.wait_until_whole()
    for guarded in GUARDED:
        subject.put(guarded.document())
    recover(subject)
