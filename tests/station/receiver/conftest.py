import pytest

from edge.ports import listener, reconnect
from edge.station.receiver import dialects


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """A stand-in answers at once. If it is late for one round of the search, it is found in the next."""
    monkeypatch.setattr(dialects, "ANSWER_S", 0.02)
    monkeypatch.setattr(dialects, "WAKE_S", 0.002)
    monkeypatch.setattr(listener, "DWELL_S", 0.02)
    monkeypatch.setattr(reconnect, "FIRST_PAUSE_S", 0.01)
