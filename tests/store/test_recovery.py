"""Damage to the database and the second copy, and keys that outlast it."""

import sqlite3
from contextlib import closing

import pytest

from edge.gnss.records import AlarmRecord, Solution
from edge.store import recovery
from edge.store.database import Event, StoredOrder, reading
from edge.store.recovery import LOST, open_store
from edge.store.writer import read_second_copy

SOLUTIONS = [Solution(time_ns, "ok", 9, (1.5, 2.5, 3.5)) for time_ns in range(1, 3001)]
ALARM, ORDER = AlarmRecord(7_000_000, "movement", "raised", {"sigmas": 9}), StoredOrder("ticket", "{}")


def reopened(folder, change=lambda writer: None):
    notes = []
    writer, stored = open_store(folder, notes.append)
    with closing(writer):
        change(writer)
        writer.commit()
    assert writer.fault is None
    return stored, " ".join(notes)


@pytest.fixture
def folder(tmp_path):
    def fill(writer):
        writer.set("datum", "the datum")
        writer.set("checkpoint", b"state")
        writer.add_solutions(SOLUTIONS)
        writer.add_alarms([ALARM])
        writer.add_order(ORDER)
        writer.add_event(Event(None, "box", "first"))

    assert reopened(tmp_path, fill)[1] == ""
    return tmp_path


def spoil(path, old):
    path.write_bytes(path.read_bytes().replace(old, old.upper()))


def test_a_damaged_page_costs_only_its_own_rows_and_the_checkpoint(folder):
    with (folder / "pitwall.db").open("r+b") as file:
        file.seek(40 * 1024)
        file.write(b"\xff" * 1024)
    stored, notes = reopened(folder)
    assert "set aside" in notes
    assert (stored.solution, stored.alarms, stored.orders) == (SOLUTIONS[-1], [ALARM], [ORDER])
    assert (stored.values["datum"], stored.values.get("checkpoint")) == ("the datum", None)
    with reading(folder / "pitwall.db") as database:
        database.check()
        assert 2900 < len(set(database.solutions()) & set(SOLUTIONS)) < 3000
    assert (folder / "damaged/000001-pitwall.db").exists()
    assert reopened(folder)[1] == ""


def test_keys_come_from_time_and_so_outlast_rebuilds(folder):
    def again(writer):
        writer.add_alarms([ALARM, ALARM])
        writer.add_event(Event(len(event_keys) * 10**9, "box", "again"))

    event_keys = [1]
    for _ in range(2):
        (folder / "pitwall.db").unlink()
        reopened(folder, again)
        with reading(folder / "pitwall.db") as database:
            assert (database.after("alarms"), database.after("orders")) == ([(7, ALARM)], [(1, ORDER)])
            event_keys += [key for key, _ in database.after("events", event_keys[-1])]
    assert event_keys == [1, 1000, 2000]


def test_deliveries_are_durable_and_new_keys_lie_above_them(folder):
    reopened(folder, lambda writer: writer.set_delivered("hub", "events", 500))
    reopened(folder, lambda writer: writer.add_event(Event(None, "box", "next")))
    with reading(folder / "pitwall.db") as database:
        assert (database.delivered("hub", "events"), database.delivered("other", "events")) == (500, 0)
        assert [key for key, _ in database.after("events")] == [1, 501]
        assert database.after("solutions", 10, 2) == [(11, SOLUTIONS[10]), (12, SOLUTIONS[11])]


@pytest.mark.parametrize("name", ["pitwall.db", "datum.json"])
def test_either_copy_of_the_datum_mends_the_other(folder, name):
    spoil(folder / name, b"the datum")
    stored, _ = reopened(folder)
    assert (stored.values["datum"], stored.orders) == ("the datum", [ORDER])
    with reading(folder / "pitwall.db") as database:
        assert database.state()["datum"] == read_second_copy(folder).values["datum"] == "the datum"


def test_the_loss_of_both_is_remembered(folder):
    for name in ("pitwall.db", "datum.json"):
        spoil(folder / name, b"the datum")
    assert [reopened(folder)[0].values["datum"] for _ in range(2)] == [LOST, LOST]


def test_a_rebuild_that_the_card_refuses_is_left_to_a_later_commit(folder, monkeypatch):
    def refuse(path):
        raise sqlite3.OperationalError("attempt to write a readonly database")

    (folder / "pitwall.db").write_bytes(b"?" * 5000)
    monkeypatch.setattr(recovery, "rebuild", refuse)
    stored, _ = reopened(folder, lambda writer: writer.add_solutions(SOLUTIONS[:1]))
    assert stored.values["datum"] == "the datum"
    with reading(folder / "pitwall.db") as database:
        assert (database.last_solution(), database.state()["datum"]) == (SOLUTIONS[0], "the datum")
