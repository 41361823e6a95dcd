import threading

import pytest

from controller_app.intent import chains, planner, reconciler
from tests.controller_app.fakes import FakeNetwork
from tests.samples import ring


@pytest.fixture(autouse=True)
def _no_draining(monkeypatch):
    """A traced packet takes no time, so none is ever in flight."""
    monkeypatch.setattr(chains, "_MOST_DRAIN_S", 0)
    monkeypatch.setattr(reconciler, "_REVALIDATION_S", 0)
    monkeypatch.setattr(reconciler, "_WAVE_S", 0)


@pytest.fixture
def net():
    """The ring. Hosts h1 to h4 are at A to D."""
    return FakeNetwork(ring())


@pytest.fixture
def stall_solves(monkeypatch):
    """Call it for two events: a solve sets the first, and then waits for the second."""

    def stall():
        solving, release, decide = threading.Event(), threading.Event(), planner.decide

        def slow_decide(*arguments):
            solving.set()
            assert release.wait(30)
            return decide(*arguments)

        monkeypatch.setattr(planner, "decide", slow_decide)
        return solving, release

    return stall
