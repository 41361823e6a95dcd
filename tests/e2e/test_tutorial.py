"""The tutorial's commands, in order, with what it says that they print."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samples import block, blocks

PAGE = "docs/tutorial.md"


def follow(steps, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", "".join(steps)],
        input=block(PAGE, "mininet"),
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stdout + done.stderr
    rest = done.stdout
    for line in "".join(blocks(PAGE, "output")[: len(steps)]).splitlines():
        _, found, rest = rest.partition(line)
        assert found, f"{line}\nis not in\n{done.stdout}"
    return done.stdout


def test_the_steps_that_need_no_root(tmp_path):
    follow(blocks(PAGE, "sh")[:3], tmp_path)


@pytest.mark.quiet
@pytest.mark.testbed
def test_all_steps(tmp_path):
    printed = follow(blocks(PAGE, "sh"), tmp_path)
    assert re.search(r"Madrid +s2 .*\nParis +s3 .*\nBerlin +s4 +h4 ", printed)
    assert printed.count("3 received") == 2, printed
    before, after = map(float, re.findall(r"rtt min\S+ = ([\d.]+)", printed))
    assert (before > 29.5, after > 32.4) == (True, True)
