"""numba's cache must not serve a kernel that was compiled for another model."""

import shutil
import subprocess
import sys

from tests.samples import ROOT

CACHE_NAMES = """
from placement.solvers.auto.moves import anneal
from placement.solvers.auto.relaxation import fill_servers
from placement.solvers.exact.branch_and_bound import explore
from placement.solvers.kernels.scoring import score_all

for kernel in anneal, fill_servers, explore, score_all:
    print(kernel.py_func.__qualname__)
"""


def test_a_change_to_the_terms_renames_the_cache_of_every_solver(tmp_path):
    def cache_names():
        command = [sys.executable, "-c", CACHE_NAMES]
        return set(subprocess.check_output(command, cwd=tmp_path, text=True).split())

    copy = tmp_path / "placement"
    shutil.copytree(ROOT / "placement", copy, ignore=shutil.ignore_patterns("__pycache__"))
    before = cache_names()
    assert len(before) == 4
    assert cache_names() == before
    with (copy / "solvers/kernels/terms.py").open("a") as file:
        file.write("FULL = 1e10\n")
    assert not cache_names() & before
