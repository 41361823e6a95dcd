"""What a release offered is still there. Each release adds a `surface_COMMIT.json`."""

import json
from pathlib import Path

import pytest

from tests.sfclab.surface import PARTS

RELEASES = sorted(Path(__file__).parent.glob("surface_*.json"))
# Defaults that now leave the choice to the machine. The released values can still be given.
CHANGED_DEFAULTS = {
    "measure(datapath) = 'userspace'",
    "open_testbed(datapath) = 'userspace'",
    "sfclab emulate --datapath = userspace",
    "sfclab measure --datapath = userspace",
}
# `--topo` can now stand in for the file.
NO_LONGER_REQUIRED = {"sfclab topology show requires source"} | {
    f"sfclab {name} requires scenario"
    for name in ("place", "pareto", "simulate", "measure", "emulate", "serve")
}


@pytest.mark.parametrize(
    "part", [pytest.param(name, marks=[pytest.mark.testbed] * (name == "report")) for name in PARTS]
)
def test_nothing_that_was_released_is_gone(part, tmp_path):
    released = {fact for path in RELEASES for fact in json.loads(path.read_text())[part]}
    assert released
    assert released - CHANGED_DEFAULTS - NO_LONGER_REQUIRED - set(PARTS[part](tmp_path)) == set()
