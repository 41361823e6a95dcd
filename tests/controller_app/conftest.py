import pytest

from controller_app import intent
from tests.controller_app.fakes import FakeNetwork
from tests.samples import ring


@pytest.fixture(autouse=True)
def _no_draining(monkeypatch):
    """A traced packet takes no time, so none is ever in flight."""
    monkeypatch.setattr(intent, "_MOST_DRAIN_S", 0)


@pytest.fixture
def net():
    """The ring. Hosts h1 to h4 are at A to D."""
    return FakeNetwork(ring())
