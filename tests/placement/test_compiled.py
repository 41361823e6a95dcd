"""Compiled code is kept, and never served for another source, other types or from a bad file."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from placement.compiled import NotCompiledError, cached_only, entry_point, kernel, store
from tests.samples import ROOT
from topologies.reading.errors import InputWarning

DIGESTS = """
from placement.solvers.auto.ascent import ascend
from placement.solvers.auto.moves import anneal
from placement.solvers.exact.branch_and_bound import explore
from placement.solvers.kernels.scoring import score_all

for kernel in anneal, ascend, explore, score_all:
    print(kernel.source_digest)
"""


@kernel
def _twice(value):
    return 2 * value


def _second(values):
    if len(values) < 2:
        raise IndexError("too short")
    return _twice(values[1])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_change_to_the_terms_renames_the_cache_of_every_solver(tmp_path):
    def digests():
        command = [sys.executable, "-c", DIGESTS]
        return set(subprocess.check_output(command, cwd=tmp_path, text=True).split())

    copy = tmp_path / "placement"
    shutil.copytree(ROOT / "placement", copy, ignore=shutil.ignore_patterns("__pycache__"))
    before = digests()
    assert len(before) == 4
    assert digests() == before
    with (copy / "solvers/kernels/terms.py").open("a") as file:
        file.write("FULL = 1e10\n")
    assert not digests() & before


def test_each_type_and_layout_gets_its_own_code(folder):
    second, values = entry_point(_second), np.arange(6)
    assert [second(values), second(values[::3]), second(values / 4)] == [2, 6, 0.5]
    assert second(np.arange(5, 9)) == 12
    assert len(list(folder.iterdir())) == 3
    with pytest.raises(IndexError, match="too short"):
        second(values[:1])


def test_a_damaged_file_is_compiled_again(folder):
    values = np.arange(3)
    entry_point(_second)(values)
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    with cached_only(), pytest.raises(NotCompiledError):
        entry_point(_second)(values)
    assert entry_point(_second)(values) == 2
    with cached_only():
        assert entry_point(_second)(values) == 2


def test_with_nowhere_to_write_it_runs_with_a_hint_and_still_reads(folder, monkeypatch):
    values = np.arange(3)
    entry_point(_second)(values)
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write whatever the modes say
    with cached_only():
        assert entry_point(_second)(values) == 2
    store._warn_unkept.cache_clear()
    with pytest.warns(InputWarning, match="set NUMBA_CACHE_DIR"):
        assert entry_point(_second)(values / 4) == 0.5
    assert len(list(folder.iterdir())) == 1
