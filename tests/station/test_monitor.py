"""When epochs stop waiting for the reference, with the host clock in the test's hands."""

from types import SimpleNamespace

import pytest

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.simulate import simulate
from edge.station import monitor
from edge.station.events import EventLog
from edge.station.health import Health, InputHealth
from edge.station.monitor import MonitorRole
from edge.station.plan import BoxPlan
from edge.station.role import Box as Parts
from edge.store.recovery import nothing_stored
from tests.support.box import RECEIVERS, SCENARIO, Box, bursts


class Bench:
    def __init__(self, folder, source=None, saved=None):
        self.now_s, self.solutions = 1000.0, []
        config = Box(folder, str(folder / "receiver"), source or str(folder / "radio")).config
        self.health = Health({"receiver": InputHealth(), "reference": InputHealth()}, started_s=self.now_s)
        writer = SimpleNamespace(add_solutions=self.solutions.extend, add_alarms=list)
        stored, plan = nothing_stored()._replace(values=saved or {}), BoxPlan(config.rules, None, writer)
        parts = Parts(config, stored, writer, EventLog(lambda: None), self.health, None, plan)
        self.role = MonitorRole(parts, config.reference)
        self._epochs = (record for record in simulate(SCENARIO, RECEIVERS["rover"]) if isinstance(record, Epoch))

    def give(self, records):
        self.role.take(SimpleNamespace(name="receiver", arrived_s=self.now_s), records)

    def solved_after(self, seconds, reference_is_read=True):
        """One more rover epoch arrives, that much later."""
        self.now_s += seconds
        self.give([next(self._epochs)])
        self.role.advance(reference_is_read)
        return len(self.solutions)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    bench = Bench(tmp_path)
    monkeypatch.setattr(monitor, "now_s", lambda: bench.now_s)
    return bench


def test_at_the_start_a_30_s_reference_has_time_for_two_epochs(bench):
    assert [bench.solved_after(seconds) for seconds in (5, 30, 30, 30, 1)] == [0, 0, 0, 4, 5]
    assert {solution.state for solution in bench.solutions} == {"no-reference"}


@pytest.mark.parametrize("interval_s", [1, 30])
def test_the_wait_allows_for_the_references_interval(bench, interval_s):
    bench.health.inputs["reference"] = InputHealth(epoch_s=bench.now_s, interval_s=interval_s)
    assert bench.solved_after(interval_s + 19) == 0
    assert bench.role.due_s == bench.now_s + 1
    assert bench.solved_after(2, reference_is_read=False) == 0
    assert bench.solved_after(1) == 3


def test_after_a_silence_of_both_the_reference_is_waited_for_again(bench):
    assert bench.solved_after(5000) == 0


def test_too_many_epochs_do_not_wait(bench, monkeypatch):
    monkeypatch.setattr(monitor, "MOST_WAITING", 3)
    assert [bench.solved_after(0) for _ in range(4)] == [0, 0, 0, 4]


def test_an_unreadable_datum_is_never_replaced(tmp_path):
    bench = Bench(tmp_path, saved={"datum": "{"})
    bench.solved_after(0)
    bench.role.advance(True, ended=True)
    assert bench.solutions == []
    assert "datum cannot be read" in bench.role.fault


def test_a_caster_is_told_the_code_position(tmp_path):
    bench = Bench(tmp_path, source="ntrip://127.0.0.1/MOUNT")  # the role opens no input
    assert bench.role.gga() is None
    bench.give(StreamDecoder().feed(b"".join(bursts("rover")[:5])))
    fields = bench.role.gga().split(b",")
    assert (float(fields[2]), fields[3]) == (pytest.approx(4029.957, abs=0.01), b"N")  # 80 m south of 40.5 degrees
