import pytest

from edge.ports import listener, ntrip, reconnect


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(reconnect, "FIRST_PAUSE_S", 0.01)
    monkeypatch.setattr(ntrip, "GGA_RETRY_S", 0.02)
    monkeypatch.setattr(listener, "DWELL_S", 0.02)
