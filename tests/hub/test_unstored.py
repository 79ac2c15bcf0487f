"""A hub whose archive fails: its loop and its notifier turned by the test, and a box with the real link."""

import os
import re
import resource
import shutil
import sqlite3
from contextlib import ExitStack, closing
from functools import partial

import pytest

from edge.alarm.rules import Level, Rules
from edge.gnss.records import AlarmRecord, Station
from edge.gnss.time import SECOND
from edge.hub.archive import database
from edge.hub.archive.database import Database, HubDatabase, UnwritableError, archive_path
from edge.hub.archive.station import read_state, write_state
from edge.hub.ingest.station import steady_s
from edge.hub.modbus import read_registers
from edge.hub.notify.worker import Notifier
from edge.hub.service import SiteHub
from edge.hub.site.setup import add_station
from edge.hub.source import station_archive
from edge.hub.status import read_hub_status, read_stations
from edge.hub.status_cache import StatusCache
from edge.link.payloads import Event, Setup
from edge.link.replication import Stream
from tests.support.hub import START_NS, Box, HubProcess, make_site, solution_at, status_of, wait_for
from tests.support.linked import LinkedSite, pitwall
from tests.support.notify import MOVED, group, http_server, with_text
from tests.support.released import as_released

RAISED = ("raised", "W01", "movement")


def site_with_hook(folder, server, text=""):
    hook = f'[notify]\ngap_s = 0\n[[webhook]]\nname = "hook"\nurl = "{server.url}"\n'
    return with_text(make_site(folder), hook + group("duty") + text)


def change(box, name, what, evidence=MOVED):
    box.second += 1
    record = AlarmRecord(START_NS + box.second * SECOND, name, what, evidence)
    box.put(Stream.ALARMS, record, record.time_ns)


def slid(second, alarm="movement"):
    return solution_at(second, alarm)._replace(displacement_m=(0.1, 0.0, 0.0))


class Office:
    def __init__(self, folder, server, stack):
        self.server, self.stack, self.config = server, stack, site_with_hook(folder, server)
        self.box, self.path = Box(add_station(self.config, "W01")), archive_path(self.config.data_dir)
        self.solve, self.running_s = solution_at, 0.0

    def start(self):
        self.hub = SiteHub(self.config)
        self.stack.enter_context(self.hub.serving())
        self.hub.tick()
        self.start_notifier()
        self.stack.enter_context(self.box)
        return self

    def start_notifier(self):
        self.cache = StatusCache(self.config, partial(read_stations, self.config))
        own = self.stack.enter_context(closing(Database(self.config.data_dir)))
        self.notifier, self.running_s = Notifier(self.config, self.config.notify, self.cache, own), 0.0
        self.stack.callback(self.notifier.memory.close)

    def turn(self, seconds=0.1):
        self.hub.tick()
        self.cache.look()
        self.running_s += seconds
        wait_for(
            lambda: self.notifier.turn(self.running_s) or not any(s.is_away for s in self.notifier.senders.values())
        )

    def until(self, condition):
        wait_for(lambda: self.box.beat(self.solve) or self.turn() or condition(), deadline_s=60)

    def deliver(self):
        """Until the hub has all, and the notifier has had time to say anything twice."""
        self.box.beat(self.solve)
        wait_for(lambda: self.turn() or self.box.is_acknowledged(), deadline_s=60)
        for _ in range(3):
            self.turn(20)

    @property
    def told(self):
        return [notice for notice in self.server.told("duty") if notice[1]]

    def solutions(self):
        with station_archive(self.config, "W01") as archive:
            return [each.time_ns for each in archive.solutions()]

    def has_all(self):
        return len(self.solutions()) == len(self.box.sent[Stream.SOLUTIONS])


@pytest.fixture
def office(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_BUSY_S", 0.2)
    monkeypatch.setattr(database, "_COPYING_S", 0.1)
    monkeypatch.setattr("edge.link.transports.workers.RETRY_S", 0.1)
    monkeypatch.setattr("edge.hub.service.HEARTBEAT_S", 0.0)
    with http_server() as server, ExitStack() as stack:
        yield Office(tmp_path / "north", server, stack)


def locked(office):
    connection = office.stack.enter_context(closing(sqlite3.connect(office.path, isolation_level=None)))
    connection.execute("BEGIN IMMEDIATE")
    return connection.rollback


def read_only(office):
    def refuse(is_on):
        with office.hub._database.connected() as connection:
            connection.execute(f"PRAGMA query_only = {is_on}")

    patch = office.stack.enter_context(pytest.MonkeyPatch.context())
    patch.setattr(database, "_DURABLE", f"{database._DURABLE} PRAGMA query_only = 1;")
    refuse(1)
    return lambda: patch.undo() or refuse(0)


@pytest.mark.parametrize("refusal", [locked, read_only])
def test_each_change_of_an_alarm_is_told_once_though_it_is_stored_later(office, refusal):
    office.start().until(lambda: status_of(office.config, "W01")["state"] == "ok")
    mend = refusal(office)
    office.solve = slid
    change(office.box, "movement", "raised")
    office.until(lambda: office.told)
    assert b"moved 15 mm" in office.server.requests[-1].body
    assert read_registers(office.cache.snapshot, 104, 1, steady_s()) == [1]
    status = read_hub_status(office.config)
    assert status["faults"][0].startswith("the hub cannot store") and status["stations"][0]["alarm"] == "movement"
    for what in ("raised", "acknowledged", "cleared"):
        change(office.box, "amber", what)
        office.until(lambda what=what: office.told[-1] == (what, "W01", "amber"))
    assert not office.box.is_acknowledged()
    told = office.told
    office.start_notifier()
    mend()
    office.deliver()
    assert office.told == told and len(told) == 4 and office.has_all()
    assert read_hub_status(office.config)["faults"] == []


def test_a_solution_tells_of_an_alarm_whose_record_does_not_come(office):
    office.start().until(office.solutions)
    change(office.box, "movement", "raised")
    records, office.box.sent[Stream.ALARMS], office.solve = office.box.sent[Stream.ALARMS], [], slid
    office.until(lambda: office.told)
    assert b"moved 100 mm" in office.server.requests[-1].body
    office.box.sent[Stream.ALARMS] = records
    office.deliver()
    change(office.box, "movement", "acknowledged", {"who": "shift boss"})
    office.deliver()
    assert office.told == [RAISED, ("acknowledged", "W01", "movement")]


def test_an_alarm_that_only_a_solution_named_ends_when_the_solutions_no_longer_do(office):
    office.solve = slid
    office.start().until(lambda: office.told)
    office.solve = solution_at
    office.until(
        lambda: status_of(office.config, "W01")["state"] == "ok" and not office.cache.snapshot.stations["W01"].standing
    )
    office.turn(30)
    assert office.told == [RAISED]
    office.turn(31)
    assert office.told == [RAISED, ("cleared", "W01", "movement")]


def test_a_hub_starts_on_a_damaged_archive_tells_what_stands_and_is_refilled_once_that_is_moved_away(office):
    office.config.data_dir.mkdir()
    office.path.write_bytes(b"rubbish" * 1000)
    office.box.put(Stream.EVENTS, Setup(Station(), rules=Rules(levels=(Level("red", 50.0),)), names=("red",)), START_NS)
    for name, what in [("amber", "raised"), ("amber", "cleared"), ("movement", "raised"), ("red", "raised")]:
        change(office.box, name, what)
    office.solve = slid
    office.start().until(lambda: office.told)
    office.turn(20)
    assert sorted(office.told) == [RAISED, ("raised", "W01", "red")]
    assert read_registers(office.cache.snapshot, 104, 1, steady_s()) == [2]
    assert "is damaged" in read_hub_status(office.config)["faults"][0] and not office.box.is_acknowledged()
    office.path.rename(office.path.with_name("damaged"))
    office.deliver()
    assert len(office.told) == 2 and office.has_all()


@pytest.mark.parametrize("table", ["sqlite_master", "alarms", "events", "solutions"])
def test_damage_to_the_archive_of_a_running_hub_hides_no_alarm(office, table):
    office.box.put(Stream.EVENTS, Event(None, "box", "started"), START_NS)
    office.start().deliver()
    with office.hub._database.connected() as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        page = dict(connection.execute("SELECT name, rootpage FROM sqlite_master")).get(table, 1)
        office.stack.enter_context(file := office.path.open("r+b", buffering=0))
        os.pwrite(file.fileno(), b"\xff" * 4096, 4096 * (page - 1))
        connection.execute("PRAGMA shrink_memory")
    office.solve = slid
    change(office.box, "movement", "raised")
    office.until(lambda: office.told and any("is damaged" in each for each in read_hub_status(office.config)["faults"]))
    for _ in range(3):
        office.turn(20)
    assert office.told == [RAISED] and read_registers(office.cache.snapshot, 104, 1, steady_s()) == [1]


def restored_by_sqlite(old, path):
    with closing(sqlite3.connect(old)) as source, closing(sqlite3.connect(path)) as target:
        source.backup(target)


CHANGES = {
    "moved": lambda old, path: path.rename(path.with_name("moved.db")),
    "deleted with its log": lambda old, path: [each.unlink() for each in list(path.parent.glob("hub.db*"))],
    "its log deleted": lambda old, path: path.with_name("hub.db-wal").unlink(),
    "its folder deleted": lambda old, path: shutil.rmtree(path.parent),
    "replaced": os.replace,
    "copied over": lambda old, path: path.write_bytes(old.read_bytes()),
    "restored by SQLite": restored_by_sqlite,
}


@pytest.mark.parametrize("how", CHANGES)
def test_the_boxes_refill_an_archive_that_is_changed_under_the_hub_and_nothing_is_told_again(office, tmp_path, how):
    office.start().deliver()
    restored_by_sqlite(office.path, tmp_path / "old.db")
    for name, what in [("amber", "raised"), ("amber", "cleared"), ("movement", "raised")]:
        change(office.box, name, what)
        office.deliver()
    with office.hub._database.connected() as connection:  # as happens every few minutes
        connection.execute("PRAGMA wal_checkpoint")
    office.turn()
    told, stored = office.told, office.solutions()
    CHANGES[how](tmp_path / "old.db", office.path)
    office.box.beat()
    wait_for(lambda: office.turn() or (office.path.exists() and office.has_all()), deadline_s=60)
    office.deliver()
    status = read_hub_status(office.config)
    assert (status["process"], status["stations"][0]["alarm"]) == ("running", "movement")
    assert office.told == told and len(told) == 3
    assert ("raised", None, "hub-warning") in office.server.told("duty") and "moved, deleted" in status["faults"][0]
    with closing(sqlite3.connect(office.path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    if how == "moved":
        with closing(sqlite3.connect(office.path.with_name("moved.db"))) as connection:
            assert connection.execute("SELECT count(*) FROM solutions").fetchone()[0] >= len(stored)
    office.start_notifier()
    office.deliver()
    assert office.told == told


def test_no_process_reports_a_commit_to_a_moved_file_and_each_goes_on_in_the_new_one(tmp_path, monkeypatch, own):
    monkeypatch.setattr(database, "_COPYING_S", 0.0)
    hub, other = own(HubDatabase(tmp_path)), own(Database(tmp_path))

    def write(writer, meanwhile=lambda: None):
        with writer.transaction() as connection:
            write_state(connection, type(writer).__name__, 1)
            meanwhile()

    write(other)
    with pytest.raises(UnwritableError, match="moved, deleted or replaced"):
        write(hub, archive_path(tmp_path).unlink)
    for _ in range(2):
        with pytest.raises(UnwritableError):
            write(other)
    assert hub.release_if_replaced() and not hub.release_if_replaced()
    with pytest.raises(UnwritableError):  # once, so that a process drops what it has worked out
        write(other)
    write(other)
    write(hub)
    with database.snapshot(tmp_path) as connection:
        assert read_state(connection, "Database") == read_state(connection, "HubDatabase") == 1


def test_checkpoints_are_not_taken_for_a_copy(tmp_path, own):
    hub, other = own(HubDatabase(tmp_path)), own(Database(tmp_path))
    for turn in range(30):
        with (hub if turn % 2 else other).transaction() as connection:
            write_state(connection, "turn", turn)
        assert not hub.release_if_replaced()
        with other.connected() as connection:
            connection.execute(
                f"PRAGMA wal_checkpoint({('PASSIVE', 'TRUNCATE')[turn % 2]})" if turn % 3 else "SELECT 1"
            )


@pytest.mark.slow
@pytest.mark.parametrize("is_full_from_the_start", [False, True])
def test_a_real_hub_none_of_whose_processes_can_write_tells_of_a_movement(tmp_path, is_full_from_the_start):
    def limit(pids, size):
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def processes():
        with open(f"/proc/{hub.process.pid}/task/{hub.process.pid}/children") as children:
            return [hub.process.pid, *map(int, children.read().split())]

    with http_server() as server, ExitStack() as stack:
        config = site_with_hook(tmp_path / "north", server)
        box, hub = Box(add_station(config, "W01")), HubProcess(config)
        try:
            limit([0] if is_full_from_the_start else [], 0)
            stack.enter_context(hub)
        finally:
            limit([0], resource.RLIM_INFINITY)
        stack.enter_context(box)
        wait_for(lambda: box.beat() or (status_of(config, "W01")["state"] == "ok" and len(processes()) == 3))
        limit(processes(), 0)
        change(box, "movement", "raised")
        wait_for(lambda: box.beat(slid) or server.told("duty"))
        assert b"moved 15 mm" in server.requests[0].body
        assert not box.is_acknowledged() and status_of(config, "W01")["alarm"] == "movement"
        limit(processes(), resource.RLIM_INFINITY)
        wait_for(box.is_acknowledged)
        change(box, "movement", "cleared")
        wait_for(lambda: box.beat() or len(server.told("duty")) > 1)
        assert server.told("duty") == [RAISED, ("cleared", "W01", "movement")] and not hub.has_said("Traceback")


@pytest.mark.slow
@pytest.mark.parametrize("is_released", [False, True])
def test_real_boxes_of_either_release_see_and_are_heard_through_a_hub_whose_archive_is_locked(
    tmp_path, own, is_released
):
    with http_server() as server:
        hook = f'[notify]\ngap_s = 0\n[[webhook]]\nname = "hook"\nurl = "{server.url}"\n{group("duty")}'
        site = LinkedSite(own, tmp_path, ("[mqtt]\n", f"{hook}[mqtt]\n"))
        site.add(["tls"]).start("tls", as_released() * is_released)
        site.play(40)
        site.monitor.wait_delivered()
        lock = own(sqlite3.connect(archive_path(site.config.data_dir), timeout=60, isolation_level=None))
        lock.execute("BEGIN IMMEDIATE")
        site.play(70)
        wait_for(lambda: server.told("duty"))
        assert re.search(rb"ALARM: movement at W01 .*: moved 3\d mm", server.requests[0].body)
        lock.rollback()
        site.assert_hub_has_all()
        pitwall("ack", site.config.path, "movement", "--station", "W01", "--who", "shift boss", "--why", "cleared")
        wait_for(lambda: server.told("duty")[-1][0] == "acknowledged")
        assert server.told("duty") == [RAISED, ("acknowledged", "W01", "movement")]
