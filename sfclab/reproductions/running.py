"""Runs the experiments that are named, with each trial once however many of them ask for it."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from emulation.machine import MachineError
from placement.solvers.interface import MissingExtraError, SolverError
from sfclab.progress import Progress
from sfclab.reproductions import (
    asgari,
    ikhelef_exact,
    ikhelef_genetic,
    ikhelef_online,
    khoshkholghi,
    said,
    thien,
)
from sfclab.reproductions.claims import VERDICTS
from sfclab.reproductions.experiment import Experiment, Outcomes, Size
from sfclab.reproductions.trials import Trial, run_trial
from sfclab.workers import Failure, run_jobs
from topologies.reading.errors import InputError, quoted, suggestion, warn

EXPERIMENTS: dict[str, Experiment] = {
    name: experiment
    for work in (khoshkholghi, ikhelef_exact, ikhelef_genetic, ikhelef_online, asgari, said, thien)
    for name, experiment in work.EXPERIMENTS.items()
}


def choose(words: Sequence[str]) -> list[str]:
    """A name, an author or `all`. The last two leave out what this machine cannot run."""
    chosen = []
    for word in words:
        names = [name for name in EXPERIMENTS if word in (name, name.partition("-")[0], "all")]
        if not names:
            advice = suggestion(word, EXPERIMENTS) or "; `sfclab reproduce` lists them"
            raise InputError("", f"no experiment {quoted(word)}{advice}")
        for name in names:
            try:
                EXPERIMENTS[name].require()
                chosen.append(name)
            except (MachineError, MissingExtraError) as error:
                if len(names) == 1:
                    raise
                warn(name, f"is left out: {error}")
    return list(dict.fromkeys(chosen))


def reproduce(
    names: Sequence[str], size: Size, workers: int, progress: Progress
) -> Iterator[dict[str, Any]]:
    """Each experiment's findings as plain data, as soon as its trials have ended."""
    plans = {name: EXPERIMENTS[name].trials(size) for name in names}
    needs = {name: {each for own in plan.values() for each in own} for name, plan in plans.items()}
    trials = list(
        dict.fromkeys(each for plan in plans.values() for own in plan.values() for each in own)
    )
    done: dict[Trial, dict[str, Any]] = {}

    def conclude(name: str) -> dict[str, Any]:
        del needs[name]
        experiment = EXPERIMENTS[name]
        outcomes = Outcomes({key: [done[each] for each in own] for key, own in plans[name].items()})
        document = asdict(experiment.findings(size, outcomes))
        for row in (row for table in document["tables"] for row in table["rows"]):
            for key in ("ours", "auto"):
                each = row[key]
                row |= {key: each["mean"], f"{key}_low": each["low"], f"{key}_high": each["high"]}
        for claim in document["claims"]:
            claim["verdict"] = VERDICTS[claim["reproduced"]]
        heading = {"name": name, "subject": experiment.subject}
        heading["size"] = size.pick("quick", "full")
        return heading | {"seed": size.seed, "repeats": size.repeats} | document

    with (
        progress.step(f"Running {len(trials)} trials", len(trials)) as advance,
        contextlib.closing(run_jobs(run_trial, trials, workers)) as outcomes,
    ):
        for position, outcome in outcomes:
            if isinstance(outcome, Failure):
                raise SolverError(f"a trial of {trials[position].solver} failed: {outcome.message}")
            done[trials[position]] = outcome
            advance()
            for name in [name for name, own in needs.items() if own <= done.keys()]:
                if not EXPERIMENTS[name].alone:
                    yield conclude(name)
    for name in list(needs):
        with progress.step(f"Measuring {name}"):
            document = conclude(name)
        yield document
