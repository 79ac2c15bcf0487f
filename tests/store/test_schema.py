"""Migrating a database, reading one that is not yet migrated, and refusing a newer one."""

import itertools
import json
import os
import random
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from edge.gnss.records import Solution
from edge.hub.archive import database as hub
from edge.store import database as box
from edge.store.recovery import open_store
from edge.store.schema import NewerFormatError, Schema
from edge.store.upkeep import mend
from tests.support.power_card import Card, build_shim, contents, lay_out, read_trace

SOLUTIONS = [Solution(time_ns, "ok", 9, (1.5, 2.5, 3.5)) for time_ns in range(1, 301)]
# Two made-up versions that fit both the box's database and the hub's.
LATER = (
    "CREATE TABLE plans (revision, text); INSERT INTO plans VALUES (1, 'a; b'); ALTER TABLE events ADD kind DEFAULT 7",
    """UPDATE events SET kind = kind + 1; DROP TRIGGER solutions_insert; DELETE FROM solutions WHERE 0;
    CREATE TRIGGER plans_insert AFTER INSERT ON plans BEGIN UPDATE plans SET text = ''; END;""",
)
DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"


def commit(folder, change=lambda writer: None):
    writer, stored = open_store(folder, pytest.fail)
    with closing(writer):
        change(writer)
        writer.commit()
    assert writer.fault is None
    return stored


@pytest.fixture
def folder(tmp_path):
    def fill(writer):
        writer.set("datum", "the datum")
        writer.add_solutions(SOLUTIONS)
        writer.add_event(box.Event(None, "box", "first"))

    (tmp_path / "data").mkdir()
    commit(tmp_path / "data", fill)
    return tmp_path / "data"


@pytest.fixture(params=["box", "hub"])
def old(request, folder):
    """A database of today's version, and the schema of a later release."""
    if request.param == "box":
        return folder / "pitwall.db", Schema(*box.SCHEMA.steps, *LATER)
    with closing(hub.Database(folder)) as database, database.transaction() as connection:
        connection.execute("INSERT INTO events VALUES (1, 1, NULL, 'box', 'first')")
        connection.executemany("INSERT INTO solutions VALUES (1, ?, x'00')", [[key] for key in range(300)])
    return hub.archive_path(folder), Schema(*hub.SCHEMA.steps, *LATER)


def dump(path):
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return connection.execute("PRAGMA user_version").fetchone()[0], list(connection.iterdump())


def files(folder):
    """A reader may leave an empty write-ahead log."""
    return {path: data for path, data in contents(folder).items() if data or not path.name.endswith("-wal")}


def assert_is_later(connection):
    with closing(connection):
        assert connection.execute("SELECT text, kind FROM events").fetchall() == [("first", 8)]
        assert connection.execute("SELECT * FROM plans").fetchall() == [(1, "a; b")]
        assert connection.execute("SELECT count(*) FROM solutions").fetchone() == (300,)
        assert connection.execute("SELECT count(*) FROM state").fetchone()[0] <= 1


def test_a_reader_sees_the_new_tables_and_changes_nothing_and_a_writer_migrates_once(old):
    path, later = old
    before = files(path.parent)
    assert_is_later(later.open_to_read(path))
    assert files(path.parent) == before
    for _ in range(2):
        assert_is_later(later.open_to_write(path))
    assert_is_later(later.open_to_read(path))
    assert dump(path)[0] == later.version


def test_a_reader_copies_only_the_tables_that_change(old):
    path, later = old
    with closing(Schema(*later.steps[:-1]).open_to_read(path)) as connection:
        copied = connection.execute("SELECT name FROM main.sqlite_master WHERE type = 'table'").fetchall()
    assert sorted(copied) == [("events",), ("plans",)]


def test_a_failure_at_any_statement_leaves_the_old_version_whole(old):
    path, later = old
    before = dump(path)
    for allowed in itertools.count():
        statements = itertools.count()

        class Failing(sqlite3.Connection):
            def execute(self, *given, statements=statements, allowed=allowed):
                if next(statements) == allowed:
                    raise sqlite3.OperationalError("database or disk is full")
                return super().execute(*given)

        try:
            later.open_to_write(path, factory=Failing).close()
            break
        except sqlite3.OperationalError:
            assert dump(path) == before
    assert allowed > 10
    assert_is_later(sqlite3.connect(path))


@pytest.mark.slow
@pytest.mark.parametrize("settings", [DURABLE, "PRAGMA journal_mode = DELETE"])
def test_a_power_cut_at_any_write_leaves_one_version_or_the_other(old, tmp_path, settings):
    path, later = old
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(settings)
    before, card, trace = dump(path), Card(path.parent), tmp_path / "trace"
    program = f"Schema(*{later.steps!r}).open_to_write(Path({str(path)!r}), {settings!r}).close()"
    recorded = {"LD_PRELOAD": str(build_shim(tmp_path)), "POWER_ROOT": str(path.parent), "POWER_TRACE": str(trace)}
    imports = "from pathlib import Path; from edge.store.schema import Schema"
    subprocess.run([sys.executable, "-c", f"{imports}; {program}"], env=os.environ | recorded, check=True)
    calls, after, chance, seen = read_trace(trace), dump(path), random.Random(1), set()
    for count, attempt in itertools.product(range(len(calls) + 1), range(4)):
        cut = tmp_path / f"cut-{count}-{attempt}"
        lay_out(card.after_cut(calls[:count], chance if attempt else None), cut)
        if settings == DURABLE:  # a rollback journal can be played back only by a writer
            assert_is_later(later.open_to_read(cut / path.name))
        found = dump(cut / path.name)
        assert found in (before, after)
        seen.add(found[0])
        later.open_to_write(cut / path.name).close()
        assert dump(cut / path.name) == after
    assert seen == {before[0], after[0]}


def test_a_box_opens_its_older_folder_and_migrates_it_at_the_first_commit(folder, monkeypatch):
    monkeypatch.setattr(box.SCHEMA, "steps", (*box.SCHEMA.steps, "CREATE TABLE plans (revision, text)"))
    with box.reading(folder / "pitwall.db") as database:
        assert list(database.solutions()) == SOLUTIONS and not database.is_blank
    stored = commit(folder)
    assert (stored.values["datum"], stored.solution, stored.was_rebuilt) == ("the datum", SOLUTIONS[-1], False)
    assert dump(folder / "pitwall.db")[0] == box.SCHEMA.version


def set_version(path, version):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA user_version = {version}")


@pytest.mark.parametrize("case", ["whole", "cut short", "only the second copy"])
def test_a_newer_folder_is_refused_untouched_and_never_taken_for_a_damaged_one(folder, case):
    path, copy = folder / "pitwall.db", folder / "datum.json"
    set_version(path, 9)
    if case == "cut short":
        os.truncate(path, 2000)
    elif case == "only the second copy":
        path.unlink()
        copy.write_text(json.dumps({"version": 9, "datums": []}))
    (folder / "raw").mkdir()
    (folder / "raw" / "split.part").write_bytes(b"left over")
    before = files(folder)
    for damage in (None, "it was found damaged"):
        with pytest.raises(NewerFormatError, match="has format 9, from a later release"):
            open_store(folder, pytest.fail, damage)
    with pytest.raises(NewerFormatError):
        mend(folder, folder / "raw", pytest.fail)
    assert files(folder) == before


def test_a_newer_archive_is_refused_with_its_write_ahead_log_untouched(tmp_path):
    (tmp_path / "running").mkdir()
    with closing(hub.Database(tmp_path / "running")) as database, database.connected() as connection:
        connection.execute("PRAGMA user_version = 9")
        lay_out(before := files(tmp_path / "running"), tmp_path / "cut")
    with pytest.raises(NewerFormatError, match="format 9"), hub.Database(tmp_path / "cut").transaction():
        pass
    assert files(tmp_path / "cut") == before


def test_a_version_that_no_release_can_have_is_damage(folder):
    set_version(folder / "pitwall.db", 1 << 20)
    notes = []
    writer, stored = open_store(folder, notes.append)
    writer.close()
    assert (stored.was_rebuilt, stored.values["datum"]) == (True, "the datum") and "set aside" in notes[0]
