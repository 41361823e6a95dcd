"""A benchmark's exit status follows from the figures that it prints."""

import contextlib
import importlib

import pytest

from tests.samples import ROOT


@pytest.mark.parametrize(("gap_ms", "status"), [(20, 0), (3510, 1)])
def test_a_long_outage_fails_the_failover_benchmark(monkeypatch, capsys, gap_ms, status):
    monkeypatch.syspath_prepend(ROOT / "scripts/benchmarks")
    failover = importlib.import_module("failover")
    for name, value in {
        "open_site": contextlib.nullcontext(),
        "admit": None,
        "last_chain": contextlib.nullcontext(({}, "a", "b")),
        "cut": failover.Cut(100, gap_ms, 1, 250, 0),
    }.items():
        monkeypatch.setattr(failover, name, lambda *args, value=value, **keys: value)
    monkeypatch.setattr("sys.argv", ["failover.py", "--only", "protected"])
    assert failover.main() == status
    assert ("MISSED Protection, median gap in ms: 3510" in capsys.readouterr().out) == bool(status)
