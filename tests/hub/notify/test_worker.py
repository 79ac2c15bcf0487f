"""The notifier on a real archive, with its clock turned by the test."""

import shutil
import sqlite3
import time
from contextlib import ExitStack, closing

import pytest

from edge.errors import PitwallError
from edge.hub.archive.database import Database, archive_path, snapshot
from edge.hub.archive.station import Archive, write_state
from edge.hub.notify.worker import Notifier
from edge.hub.site.setup import add_station, revoke_station
from edge.hub.status import HEARTBEAT, read_hub_status
from edge.hub.status_cache import Snapshot, StatusCache
from edge.store.folder import owned
from tests.support.hub import make_site, wait_for
from tests.support.links import reserved_port
from tests.support.notify import group, http_server, record, with_text


class Office:
    def __init__(self, folder, server, stack, text=""):
        self.server, self._stack = server, stack
        hook = f'[[webhook]]\nname = "hook"\nurl = "{server.url}"\n'
        self.config = with_text(make_site(folder), hook + group("duty") + group("boss", "after_min = 10") + text)
        for name in ("W01", "W02"):
            add_station(self.config, name)
        self.config.data_dir.mkdir(exist_ok=True)

    def start(self):
        """As after a kill: nothing is carried over but what is on disk."""
        self.cache, self.running_s = StatusCache(self.config, list), 0.0
        self.cache.snapshot = Snapshot({}, {}, seen_s=float("inf"), beat_s=float("inf"))
        self.database = self._stack.enter_context(closing(Database(self.config.data_dir)))
        self.notifier = Notifier(self.config, self.config.notify, self.cache, self.database)
        self._stack.callback(self.notifier.memory.close)
        return self.after(0)

    def after(self, seconds):
        """What the duty group is told by then."""
        self.running_s += seconds
        couriers = [each for recipient, each in self.notifier.senders.items() if recipient.channel == "hook"]
        self.server.requests.clear()
        wait_for(lambda: self.notifier.turn(self.running_s) or not any(each.is_away for each in couriers))
        return self.server.told("duty")

    def events(self, station=1):
        with snapshot(self.config.data_dir) as connection:
            return [event.text for event in Archive(connection, station).last_events(50)]

    def faults(self):
        """As the status of a running hub shows them."""
        with self.database.transaction() as connection:
            write_state(connection, HEARTBEAT, {"written": time.time()})
        with owned(self.config.data_dir):
            return read_hub_status(self.config)["faults"]


@pytest.fixture
def make_office(tmp_path):
    with http_server() as server, ExitStack() as stack:
        yield lambda text="": Office(tmp_path / "north", server, stack, text)


def test_a_first_start_tells_what_stands_and_none_of_the_past(make_office):
    office = make_office()
    for second, (name, change) in enumerate([("red", "raised"), ("red", "cleared"), ("datum", "set")] * 2):
        record(office.config, "W01", name, change, second)
    for station, change in [("W01", "raised"), ("W02", "raised"), ("W02", "acknowledged")]:
        record(office.config, station, "movement", change, 9)
    assert office.start() == [("raised", "W01", "movement"), ("acknowledged", "W02", "movement")]
    assert office.start() == []


def test_a_failure_is_shown_retried_with_backoff_and_survives_a_kill(make_office):
    office = make_office()
    office.start()
    office.server.status = 503
    record(office.config, "W01", "movement", "raised")
    tries = [second for second in range(0, 100, 10) if office.after(10) or office.server.requests]
    assert tries == [0, 10, 30, 70]
    assert len(office.events()) == len(office.faults()) == 1 and "503" in office.events()[0]
    office.server.status = 200
    assert office.start() == [("raised", "W01", "movement")]
    assert office.faults() == [] and office.events()[-1].startswith("told hook:duty: movement raised")


def test_a_notifier_that_hangs_shows_in_the_status(make_office, monkeypatch):
    office, real = make_office(), time.time
    office.start()
    assert office.faults() == []
    monkeypatch.setattr(time, "time", lambda: real() + 121)
    assert "no sign of life" in office.faults()[0]


def test_escalation_runs_on_through_kills_and_steps_of_the_clock(make_office, monkeypatch):
    office, real = make_office(), time.time
    record(office.config, "W01", "movement", "raised")
    for step_s in (1e6, -1e6, 0):
        monkeypatch.setattr(time, "time", lambda step_s=step_s: real() + step_s)
        office.start()
        office.after(199)
        assert not office.server.told("boss")
    office.after(3)
    assert office.server.told("boss") == [("raised", "W01", "movement")]


def test_a_channel_that_hangs_holds_up_no_other(make_office):
    with reserved_port() as (listener, port):
        listener.listen()
        hung = f'[[webhook]]\nname = "hung"\nurl = "http://127.0.0.1:{port}"\n'
        office = make_office(f'{hung}[[group]]\nname = "other"\nwebhooks = ["hung"]')
        record(office.config, "W01", "movement", "raised")
        assert office.start() == [("raised", "W01", "movement")]
        assert [str(recipient) for recipient, each in office.notifier.senders.items() if each.is_away] == ["hung"]


def test_news_gathers_between_messages_but_a_graver_alarm_does_not_wait(make_office):
    office = make_office()
    record(office.config, "W01", "no-data", "raised", origin="hub")
    office.start()
    assert office.after(300) == [("raised", "W01", "no-data")]
    record(office.config, "W01", "movement", "raised")
    assert office.after(1) == [("raised", "W01", "movement")]
    record(office.config, "W02", "movement", "raised")
    assert office.after(29) == []
    assert office.after(1) == [("raised", "W02", "movement")]


def test_a_restored_archive_and_a_revoked_station_are_followed(make_office, tmp_path):
    office = make_office()
    record(office.config, "W02", "amber", "raised")
    shutil.copy(archive_path(office.config.data_dir), tmp_path / "backup")
    record(office.config, "W01", "red", "raised")
    office.start()
    with closing(sqlite3.connect(tmp_path / "backup")) as backup, office.database.connected() as connection:
        backup.backup(connection)
    record(office.config, "W01", "movement", "raised")  # under the id at which the cursor stands
    assert office.after(30) == [("raised", "W01", "movement"), ("dropped", "W01", "red")]
    revoke_station(office.config, "W02")
    assert office.after(30) == [("dropped", "W02", "amber")]


def test_a_hub_with_no_sign_of_life_is_an_alarm(make_office):
    office = make_office()
    office.start()
    alive, office.cache.snapshot = office.cache.snapshot, Snapshot({}, {})
    office.cache.look()
    assert (office.after(30), office.after(300)) == ([], [("raised", None, "hub-fault")])
    office.cache.snapshot = alive
    assert (office.after(30), office.after(900)) == ([], [("cleared", None, "hub-fault")])


def test_a_warning_goes_to_the_first_groups_once_a_day_and_again_for_a_further_cause(make_office):
    office, warning = make_office(), (None, "hub-warning")
    office.start()

    def told(seconds, **warnings):
        office.cache.snapshot = office.cache.snapshot._replace(warnings=warnings)
        return office.after(seconds)

    assert told(30, disk="full in 27 days") == [("raised", *warning)]
    assert told(80_000, disk="full in 26 days") == [] and not office.server.told("boss")
    assert told(6400, disk="full in 26 days") == [("reminder", *warning)]
    assert b"26 days" in office.server.requests[0].body and b"ALARM" not in office.server.requests[0].body
    assert told(30, disk="full in 26 days", backup="it has failed") == [("raised", *warning)]
    assert (told(30, backup="it has failed"), told(30)) == ([], [("cleared", *warning)])


def test_a_queue_that_cannot_be_written_stops_no_message(make_office):
    office = make_office()
    (office.config.data_dir / "notify.db").mkdir()
    record(office.config, "W01", "movement", "raised")
    assert office.start() == [("raised", "W01", "movement")]
    assert office.after(60) == [] and "notify.db: cannot be written" in office.faults()[0]


def test_a_damaged_queue_is_set_aside_and_a_newer_one_refused(make_office):
    office = make_office()
    path = office.config.data_dir / "notify.db"
    path.write_bytes(b"rubbish" * 1000)
    record(office.config, "W01", "movement", "raised")
    assert office.start() == [("raised", "W01", "movement")] and path.with_suffix(".db.damaged").exists()
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 2")
    with pytest.raises(PitwallError, match="format 2"):
        office.start()


def test_all_well_waits_for_the_boxes_and_then_keeps_its_interval(make_office):
    office = make_office('[[group]]\nname = "pulse"\nwebhooks = ["hook:duty"]\nall_well_min = 5')
    told = [office.start(), *(office.after(seconds) for seconds in (120, 299, 1))]
    assert [len(each) for each in told] == [0, 1, 0, 1] and told[1][0][0] == "not-well"
