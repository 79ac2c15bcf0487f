import math
import shutil
import time
from contextlib import closing

import pytest

from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import HOUR, MILLISECOND, SECOND, from_calendar
from edge.store import quota
from edge.store.database import Event, reading
from edge.store.quota import Quota
from edge.store.raw_files import log_file
from edge.store.raw_log import RawLog
from edge.store.writer import Writer

START_NS = from_calendar(2025, 3, 3)


class Folder:
    """Two logs of five hours, with 1 MB in each file."""

    def __init__(self, path):
        self.path, self.notes, self.writer, self.logs = path, [], Writer(path), {}
        for name in ("receiver", "reference"):
            (path / name).mkdir()
            for hour in range(5):
                log_file(path / name, hour * 10**6, 0, START_NS + hour * HOUR).path.write_bytes(bytes(10**6))
            self.logs[name] = RawLog(path / name, time.monotonic)

    def solve(self, count):
        vectors = [(0.1, 0.2, 0.3)] * 3
        self.writer.add_solutions(Solution(START_NS + index * SECOND, "ok", 9, *vectors) for index in range(count))

    def enforce(self, quota_mb, reserve_mb=0, read=math.inf):
        self.writer.commit()
        self.writer.connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        self.quota = Quota(self.writer, self.logs, quota_mb, reserve_mb, self.notes.append)
        while not self.quota.enforce(dict.fromkeys(self.logs, read)):
            pass
        return [len(list(log.folder.iterdir())) for log in self.logs.values()]

    @property
    def megabytes(self):
        return sum(path.stat().st_size for path in self.path.rglob("*") if path.is_file()) / 1e6

    def close(self):
        for part in (self.writer, *self.logs.values()):
            part.close()


@pytest.fixture
def folder(tmp_path):
    with closing(Folder(tmp_path)) as folder:
        yield folder


def test_the_oldest_hours_go_first_and_only_undelivered_ones_are_reported(folder):
    folder.writer.set_delivered("hub", "raw", START_NS + 5 * HOUR)
    folder.writer.set_delivered("slower hub", "raw", START_NS + 2 * HOUR)
    assert (folder.enforce(6.5), folder.notes) == ([3, 3], [])
    assert folder.enforce(5.5) == [2, 3]
    assert folder.notes == ["undelivered raw data is dropped to make room: receiver/2025-03-03T02_0000002000000.raw"]


def test_delivered_solutions_and_damaged_files_go_before_undelivered_raw_data(folder):
    (folder.path / "damaged").mkdir()
    (folder.path / "damaged/000001-pitwall.db").write_bytes(bytes(10**6))
    folder.solve(50_000)
    folder.writer.set_delivered("hub", "solutions", START_NS + 40_000 * SECOND)
    assert folder.enforce(11.5) == [5, 5]
    assert folder.megabytes <= 11.5
    assert not any("undelivered" in note for note in folder.notes)
    with reading(folder.writer.path) as database:
        first_ns = next(database.solutions()).time_ns
        assert START_NS < database.dropped("solutions") == first_ns - SECOND <= START_NS + 40_000 * SECOND


def test_the_database_gets_only_its_share(folder):
    folder.solve(50_000)
    assert min(folder.enforce(8)) >= 2
    assert (folder.writer.path.stat().st_size <= 2e6, folder.megabytes <= 8) == (True, True)
    assert "undelivered solutions are dropped" in folder.notes[0]


def test_the_reserve_is_kept_free(folder, monkeypatch):
    usage = shutil.disk_usage(folder.path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=(11 - folder.megabytes) * 1e6))
    assert folder.enforce(None, reserve_mb=4.5) == [3, 3]


def test_room_is_urgent_once_half_the_reserve_is_gone_unless_nothing_can_be_dropped(folder, monkeypatch):
    usage, free_mb = shutil.disk_usage(folder.path), [5]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=free_mb[0] * 1e6))
    folder.enforce(None, reserve_mb=4)
    assert not folder.quota.is_urgent
    free_mb[0] = 1.9
    assert folder.quota.is_urgent
    folder.enforce(None, reserve_mb=4)
    assert folder.quota.fault and not folder.quota.is_urgent


def test_what_is_not_solved_yet_and_the_latest_files_stay(folder):
    assert folder.enforce(1, read=1.5e6) == [4, 4]
    assert folder.enforce(1) == [1, 1]
    assert "nothing more that can be dropped" in folder.quota.fault


def test_records_are_bounded_but_a_standing_alarm_keeps_its_own(folder, monkeypatch):
    monkeypatch.setattr(quota, "MOST_RECORDS", 10)
    standing = AlarmRecord(1, "movement", "raised", {})
    flaps = [AlarmRecord(2 + index, "no-data", ("raised", "cleared")[index % 2], {}) for index in range(30)]
    folder.writer.add_alarms([standing, *flaps])
    for index in range(30):
        folder.writer.add_event(Event(None, "box", str(index)))
    folder.enforce(100)
    with reading(folder.writer.path) as database:
        assert list(database.alarms()) == [standing, *flaps[-10:]]
        assert (len(database.after("events")), database.dropped("events")) == (10, 20)


def test_blocks_that_the_hub_has_go_first_and_the_loss_of_others_is_reported(folder):
    for key in range(1, 101):
        folder.writer.add_block(key, bytes(40_000))
    folder.writer.set_delivered("hub", "blocks", 70)
    assert (folder.enforce(13.5), folder.notes) == ([5, 5], [])
    with reading(folder.writer.path) as database:
        assert 30 <= database.count_after("blocks", 0) == 100 - database.dropped("blocks") < 100
    folder.enforce(2)
    assert any("undelivered raw epochs for the hub are dropped" in note for note in folder.notes)
    with reading(folder.writer.path) as database:
        assert database.count_after("blocks", 0) == 20


def test_the_last_week_of_delivered_blocks_outlasts_old_raw_data_for_a_restored_hub(folder):
    keys = [(START_NS + hours * HOUR) // MILLISECOND for hours in range(0, 240, 2)]
    for key in keys:
        folder.writer.add_block(key, bytes(10_000))
    for stream, key in (("blocks", keys[-1]), ("raw", keys[-1] * MILLISECOND)):
        folder.writer.set_delivered("hub", stream, key)
    assert folder.enforce(9.5) == [4, 4]
    with reading(folder.writer.path) as database:
        assert database.count_after("blocks", 0) == 7 * 12


def test_a_card_that_others_have_filled_costs_nothing_that_is_on_its_way_to_the_hub(folder, monkeypatch):
    usage = shutil.disk_usage(folder.path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1e6))
    folder.solve(3000)
    for key in range(1, 31):
        folder.writer.add_block(key, bytes(5000))
    folder.writer.set_delivered("hub", "solutions", START_NS + 2992 * SECOND)
    folder.writer.set_delivered("hub", "blocks", 28)
    assert folder.enforce(None, reserve_mb=100) == [1, 1]
    assert "past the card's reserve" in folder.quota.fault
    with reading(folder.writer.path) as database:
        assert (database.count_after("solutions", 0), database.count_after("blocks", 0)) == (7, 2)
