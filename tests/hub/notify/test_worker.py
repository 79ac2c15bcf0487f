"""The notifier on a real archive, with its clock turned by the test."""

import json
import shutil
import sqlite3
import time
from contextlib import ExitStack, closing

import pytest

from edge.errors import PitwallError
from edge.hub.archive.database import archive_path
from edge.hub.site.setup import revoke_station
from edge.hub.status_cache import Snapshot
from edge.hub.tarp import apply_plan
from tests.support.links import reserved_port
from tests.support.notifier import Office
from tests.support.notify import group, http_server, record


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


def test_a_message_that_is_refused_for_good_holds_up_no_other_and_is_reported(make_office):
    office = make_office(group("control"))
    office.start()
    office.server.status = lambda request: 400 if b'"W01"' in request.body and b'"duty"' in request.body else 200
    for station in ("W01", "W02"):
        record(office.config, station, "red", "raised")
    assert office.after(30) == [("raised", "W02", "red")]
    assert "NOT told hook:duty: red raised was refused for good" in str(office.events())
    assert any("hook:duty was not told of red raised at W01" in fault for fault in office.faults())
    office.after(30)
    assert office.server.told("control") == [("raised", None, "hub-warning")]
    assert office.after(300) == [] and not office.server.requests
    record(office.config, "W02", "red", "cleared", 1)
    assert office.after(30) == [("cleared", "W02", "red")] and len(office.server.requests) == 2
    office.server.status = 200
    assert office.start() == [("raised", "W01", "red")] and office.faults() == []


def test_a_message_that_is_refused_for_its_length_goes_in_brief(make_office):
    office = make_office()
    office.server.status = lambda request: 400 if len(json.loads(request.body)["text"]) > 160 else 200
    for station in ("W01", "W02"):
        record(office.config, station, "red", "raised")
    assert len(office.start()) == 2 and [request.status for request in office.server.requests] == [400, 200]
    assert "in brief" in office.events()[-1] and office.faults() == []


def test_a_dead_address_is_not_tried_for_ever_and_later_hears_what_it_missed(make_office):
    office = make_office()
    office.start()
    office.server.status = 410
    record(office.config, "W01", "red", "raised")
    assert [len(office.after(30) or office.server.requests) for _ in range(4)] == [2, 0, 0, 0]  # and the warning
    assert any("410 Gone" in fault for fault in office.faults())
    office.server.status = 200
    record(office.config, "W01", "red", "cleared", 1)
    assert office.after(30) == [("passed", "W01", "red")]


def test_a_refusal_is_shown_for_a_day(make_office):
    office = make_office()
    office.server.status = lambda request: 400 if b'"W01"' in request.body else 200
    record(office.config, "W01", "red", "raised")
    record(office.config, "W01", "red", "acknowledged", 1)
    office.start()
    for seconds in (30, 30, 86_000):
        office.after(seconds)
    assert any("was refused" in fault for fault in office.faults())
    assert office.after(400) == [("cleared", None, "hub-warning")] and office.faults() == []


def test_the_routine_of_mining_wakes_nobody(make_office):
    office = make_office()
    office.start()
    for second, change in enumerate(["blast", "rearmed", "maintenance", "refused"]):
        record(office.config, "W01", "datum", change, second)
    apply(office, "East", "W01")
    assert office.after(3600) == [] and not office.server.requests


def apply(office, sector, station):
    level = '[[level]]\nname = "watch"\ndisplacement_mm = 20\ncolour = "yellow"\naction = "Inspect the crest"'
    (office.config.folder / "tarp.toml").write_text(f'[[sector]]\nname = "{sector}"\nstations = ["{station}"]\n{level}')
    apply_plan(office.config, "engineer", "a test")


def test_a_group_follows_its_sector_through_the_plans_revisions(make_office):
    office = make_office(group("east", 'sectors = ["east"]'))
    apply(office, "East", "W01")
    for station in ("W01", "W02"):
        record(office.config, station, "watch", "raised")
    office.start()
    assert office.server.told("east") == [("raised", "W01", "watch")]
    assert all(b"watch (yellow)" in each.body and b"Inspect the crest" in each.body for each in office.server.requests)
    apply(office, "West", "W01")
    office.after(30)
    assert office.server.told("east") == [("raised", "W02", "watch"), ("raised", None, "hub-warning")]
    assert "a sector that the plan lacks (east)" in office.faults()[0]
