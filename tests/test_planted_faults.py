"""That `scripts/planted_faults.py` still fits the code, and judges rightly."""

import pytest

from scripts.planted_faults import Fault, check, load_faults
from tests.samples import ROOT


def test_every_fault_can_still_be_planted():
    faults = load_faults()
    assert {fault.name: fault.mismatch(ROOT) for fault in faults if fault.mismatch(ROOT)} == {}
    for fault in faults:
        compile((ROOT / fault.file).read_text().replace(fault.old, fault.new), fault.name, "exec")


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")  # they are slow to load
    (tmp_path / "figures.py").write_text("TESTED = 1\nUNTESTED = 2\n")
    (tmp_path / "test_it.py").write_text("import figures\ndef test(): assert figures.TESTED == 1\n")
    return tmp_path


def fault(old, new):
    return Fault("f", "figures.py", old, new, ["test_it.py::test"])


def test_only_a_failed_test_catches_a_fault(tree, capsys):
    faults = [fault("= 3", "= 4"), fault("= 1", "= 0"), fault("= 2", "= 0"), fault("= 1", "= ?")]
    assert not check(tree, faults)
    *lines, total = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == ["STALE", "caught", "SURVIVED", "BROKEN"]
    assert total == "faults: 1 of 4 caught"


def test_a_test_that_fails_anyway_catches_nothing(tree, capsys):
    (tree / "figures.py").write_text("TESTED = 5\n")
    assert not check(tree, [fault("= 5", "= 0")])
    assert "even without a fault" in capsys.readouterr().out
