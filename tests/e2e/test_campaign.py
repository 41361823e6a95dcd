"""A short campaign of faults on real switches, and that each of its checks can fail."""

import subprocess
import sys

import pytest

from scripts.benchmarks.lab.campaign import verdicts
from scripts.benchmarks.lab.campaign.kinds import CONTROL_PLANE, DATA_PLANE, EXCLUSIVE
from scripts.benchmarks.lab.campaign.plan import plan
from scripts.benchmarks.lab.campaign.verdicts import Change, Episode, Reading, Record, Row
from scripts.benchmarks.lab.streams import Packet, longest_gap_ms
from tests.samples import ROOT

WELL = Row("active", (), 1)
BYPASSED = Row("active", ("s1 is in the standalone fail mode",), 1)


@pytest.mark.testbed
@pytest.mark.quiet
def test_a_short_campaign(tmp_path):
    """The seed draws twelve kinds of fault, which give each check something to observe."""
    script = ROOT / "scripts/benchmarks/campaign.py"
    argv = [sys.executable, script, "--faults=12", "--seed=1495", f"--logs={tmp_path / 'logs'}"]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("\nmet ") == len(verdicts.CHECKS)


def test_a_plan_repeats_and_has_every_kind():
    episodes = plan(300, 1)
    kinds = [{step.kind for step in steps} for steps in episodes]
    assert episodes == plan(300, 1) != plan(300, 2)
    assert sum(map(len, kinds)) == 300
    assert set().union(*kinds) == {*CONTROL_PLANE, *DATA_PLANE}
    assert not any(pair <= each for pair in EXCLUSIVE for each in kinds)


def record(shown=lambda _: WELL, *, missing=(), leaked=(), sighted=lambda _: True, changes=()):
    """A minute of the chain `c`, with a reading and two packets in each second.

    `shown` gives its row, None if it is not listed, or False if the controller does not answer.
    """

    def reading(at):
        rows = None if shown(at) is False else {"c": shown(at)} if shown(at) else {}
        return Reading(at, at, rows, rows is not None and sighted(at))

    seconds = range(1, 61)
    return Record(
        readings=[reading(at) for at in seconds],
        changes=[Change(0, 0.5, "acknowledged", {"c": 1}), *changes],
        episodes=[Episode(1, 0, 40, control_only=False), Episode(2, 40, 61, control_only=True)],
        allowed={"c": [Packet(at) if at in missing else Packet(at, at, "m") for at in seconds]},
        denied={"c": [Packet(at, at if at in leaked else None) for at in seconds]},
    )


def warned(seconds, row=BYPASSED):
    return lambda at: row if at in seconds else WELL


@pytest.mark.parametrize(
    ("made", "violations"),
    [
        (record(), 0),
        (record(leaked=[5]), 1),
        (record(warned([14]), leaked=[5]), 0),
        (record(warned([16]), leaked=[5]), 1),
        (record(warned([3]), leaked=[5]), 1),
        (record(warned([25]), leaked=[5], sighted=lambda at: at > 20), 0),
        (record(warned([43]), leaked=[38]), 1),
        (record(lambda at: BYPASSED if at < 3 else at > 30 and WELL, leaked=[20]), 0),
        (record(warned(range(60), Row("active", ("its agent is silent",), 1)), leaked=[5]), 1),
    ],
    ids=[
        *("no leak", "no warning", "in time", "late", "withdrawn", "once it could see"),
        *("in the next episode", "before it was stopped", "about something else"),
    ],
)
def test_a_denied_packet_needs_a_warning(made, violations):
    assert len(verdicts.unwarned_bypasses(made).violations) == violations


def test_an_allowed_packet_that_skips_its_function_needs_a_warning():
    made = record()
    made.allowed["c"][4] = Packet(5, 5, "")
    assert verdicts.unwarned_bypasses(made).violations == [
        "episode 1, after 5.0 s: 1 packets bypassed c unwarned"
    ]


@pytest.mark.parametrize(
    ("outcome", "afterwards", "is_lost"),
    [
        ("acknowledged", 2, False),
        ("acknowledged", 1, True),
        ("acknowledged", None, True),
        ("refused", 1, False),
        ("refused", 2, True),
        ("unanswered", 1, False),
        ("unanswered", 2, False),
        ("unanswered", None, True),
    ],
)
def test_a_chain_stays_as_it_was_acknowledged(outcome, afterwards, is_lost):
    made = record(
        lambda at: WELL if at < 10 else afterwards and Row("active", (), afterwards),
        changes=[Change(9.2, 9.8, outcome, {"c": 2})],
    )
    assert bool(verdicts.lost_chains(made).violations) == is_lost


def test_only_a_control_plane_episode_may_lose_nothing():
    assert verdicts.control_plane_losses(record(missing=[5, 45, 46])) == (
        {"episodes": 1, "packets": 21},
        ["episode 2, after 5.0 s: c lost 2 packets"],
    )


@pytest.mark.parametrize(
    ("made", "violations"),
    [
        (record(missing=range(5, 12)), 0),
        (record(missing=range(5, 17)), 1),
        (record(missing=range(45, 61)), 1),
        (record(warned(range(12, 30)), missing=range(5, 30)), 0),
        (record(warned(range(12, 30), Row("down", (), 1)), missing=range(5, 30)), 0),
        (record(warned(range(5, 12)), missing=range(5, 30)), 1),
    ],
    ids=["short", "long", "to the end", "warned", "down", "no longer warned"],
)
def test_a_chain_that_delivers_nothing_may_not_look_well(made, violations):
    assert len(verdicts.unseen_outages(made).violations) == violations


def test_an_episode_must_end_with_all_working():
    made = record()
    made.episodes[1] = made.episodes[1]._replace(ailments=["c leaks"])
    assert verdicts.lasting_ailments(made) == ({"episodes": 2}, ["episode 2: c leaks"])


def test_a_gap_runs_to_the_end_of_a_stream_that_never_resumes():
    assert longest_gap_ms([Packet(1, 1), Packet(2), Packet(3, 3), Packet(4, 4)]) == 2000
    assert longest_gap_ms([Packet(1, 1), Packet(2, 2), Packet(3), Packet(5)]) == 3000
