"""Status from stored records of a known age. tests/station/test_supervisor.py has it beside live processes."""

import json
import re
import time
from contextlib import closing

import pytest

from edge.cli import main
from edge.gnss.records import Solution
from edge.gnss.time import from_calendar
from edge.station import health as health_module
from edge.station.health import Health, InputHealth
from edge.store.database import Event
from edge.store.folder import owned
from edge.store.writer import Writer
from tests.support.box import Box

NOW_S = 100_000.0
SOLUTION = Solution(from_calendar(2025, 3, 3), "ok", 9, (1.0, 2.0, 3.0), (0.001,) * 3, (0.004, 0.0, -0.002))


@pytest.fixture
def box(tmp_path, monkeypatch):
    monkeypatch.setattr(health_module.time, "clock_gettime", lambda _: NOW_S)
    return Box(tmp_path / "W01", str(tmp_path / "receiver"), str(tmp_path / "radio"))


def store(box, frame=1, epoch=1, solved=2, written=1, started=5000, interval_s=1.0, solution=SOLUTION, **more):
    """The numbers are ages in seconds."""
    receiver = InputHealth("receiving", NOW_S - frame, NOW_S - epoch, SOLUTION.time_ns, interval_s)
    health = Health({"receiver": receiver}, solution_wait_s=21, **more)
    health.started_s, health.written_s, health.solution_s = NOW_S - started, NOW_S - written, NOW_S - solved
    box.data_dir.mkdir(exist_ok=True)
    with closing(Writer(box.data_dir)) as writer:
        writer.set("health", health.to_json())
        writer.add_solutions([solution])
        writer.add_event(Event(None, "receiver", "found \x1b[2J"))
        writer.commit()


def show(box, capsys):
    assert main(["status", str(box.path), "--json"]) == 0
    printed = capsys.readouterr().out
    assert main(["status", str(box.path)]) == 0
    text = capsys.readouterr().out
    status = json.loads(printed)
    assert bool(re.search(r"\bok\b", printed + text)) == (status["state"] == "ok")
    return status, text


@pytest.mark.parametrize("ages", [{}, {"solved": 25}, {"frame": 40, "epoch": 40, "solved": 40, "interval_s": 30}])
def test_fresh_data_from_a_live_process_is_ok_whatever_the_time_of_day(box, capsys, monkeypatch, ages):
    store(box, **ages)
    monkeypatch.setattr(time, "time", lambda: 0.0)
    with owned(box.data_dir):
        status, text = show(box, capsys)
    assert (status["version"], status["process"], status["state"], status["alarm"]) == (1, "running", "ok", "none")
    assert status["solution"]["displacement_mm"] == [4, 0, -2]
    assert "E +4.0  N +0.0  U -2.0 mm" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("stored", "reason"),
    [
        ({"frame": 20, "epoch": 20}, "the receiver is silent"),
        ({"epoch": 20}, "frames but no epochs"),
        ({"solved": 40}, "no recent solution"),
        ({"frame": 40, "epoch": 40, "written": 40, "interval_s": 30}, "no recent sign of life"),
        ({"frame": 3, "epoch": 3, "started": 2}, "the receiver is silent"),
        ({"role_fault": "the solver failed"}, "the solver failed"),
        ({"boot": "another"}, "no recent sign of life"),
    ],
)
def test_stale_data_is_never_ok(box, capsys, stored, reason):
    store(box, **stored)
    with owned(box.data_dir):
        status, text = show(box, capsys)
    assert (status["state"], status["alarm"]) == ("no-data", "no-data")
    assert reason in status["reason"]
    assert reason in text.lower() and "what to do" in text


def test_a_stopped_box_shows_the_ages_and_keeps_its_alarm(box, capsys):
    store(box, frame=1, epoch=600, solved=9000, solution=SOLUTION._replace(alarm="movement"))
    status, text = show(box, capsys)
    assert (status["process"], status["state"], status["alarm"]) == ("stopped", "no-data", "movement")
    assert (status["receiver"]["frame_age_s"], status["receiver"]["epoch_age_s"]) == (1, 600)
    assert all(age in text for age in ("1 s ago", "10 min ago", "2 h ago"))


def test_after_a_reboot_ages_are_at_least_the_uptime(box, capsys):
    store(box, epoch=7, written=2, boot="another")
    assert show(box, capsys)[0]["receiver"]["epoch_age_s"] == NOW_S + 5


def test_a_box_that_has_never_run(box, capsys):
    status, text = show(box, capsys)
    assert (status["state"], status["solution"], status["receiver"]["frame_age_s"]) == ("no-data", None, None)
    assert "never" in text
    assert not box.data_dir.exists()


def test_watch_shows_the_screen_until_ctrl_c(box, capsys, monkeypatch):
    pauses = []

    def sleep(seconds):
        pauses.append(seconds)
        if len(pauses) == 3:
            raise KeyboardInterrupt

    store(box)
    monkeypatch.setattr(time, "sleep", sleep)
    with owned(box.data_dir):
        assert main(["status", str(box.path), "--watch"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert (len(lines), lines[1], lines[13]) == (18, "|No alarm           *|", "|No alarm            |")  # no bound
    assert lines[3] == "|Moved         4.5 mm|"
