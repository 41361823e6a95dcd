"""The last release, taken from git's history, for benchmarks that compare with it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "b25ebfa"
_ROOT = Path(__file__).parents[2]


def release_environment() -> dict[str, str]:
    """For a Python process that is to import the release, from outside the checkout.

    It is kept in the virtual environment, with what it has compiled.
    """
    folder = Path(sys.prefix, f"sfclab-{RELEASE}")
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            sys.exit(f"this benchmark needs a clone that has the commit {RELEASE}")
        unpacked = tempfile.mkdtemp(dir=sys.prefix)
        subprocess.run(["tar", "-x", "-C", unpacked], input=archive.stdout, check=True)
        os.rename(unpacked, folder)
    return os.environ | {"PYTHONPATH": str(folder)}
