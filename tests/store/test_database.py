import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import PitwallError
from edge.formats.tables.output import format_row
from edge.gnss.records import Solution
from edge.store.database import Event, reading
from edge.store.folder import is_in_use, owned
from edge.store.writer import Writer

VECTORS = st.none() | st.tuples(*[st.integers(-(10**10), 10**10).map(lambda steps: steps / 100_000)] * 3)


@pytest.fixture
def writer(path):
    with closing(Writer(path.parent)) as writer:
        yield writer


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a?b #%").mkdir()
    return tmp_path / "a?b #%" / "pitwall.db"


@given(st.lists(st.tuples(VECTORS, VECTORS, VECTORS), max_size=5))
def test_a_solution_comes_back_with_the_same_csv_row(tmp_path_factory, vectors):
    path = tmp_path_factory.mktemp("db") / "pitwall.db"
    solutions = [Solution(2**60 + index, "ok", 9, *each, "none", "td", 0.004) for index, each in enumerate(vectors)]
    with closing(Writer(path.parent)) as writer:
        writer.add_solutions(solutions)
        writer.commit()
    with reading(path) as database:
        assert list(database.solutions()) == solutions
        assert list(map(format_row, database.solutions())) == list(map(format_row, solutions))


def test_a_stored_solution_is_never_changed_and_a_range_leaves_out_its_end(writer, path):
    for state in ("no-reference", "ok"):
        writer.add_solutions(Solution(time_ns, state) for time_ns in (1, 2, 3))
        writer.commit()
    with reading(path) as database:
        assert list(database.solutions(2, 3)) == [Solution(2, "no-reference")]
        assert len(list(database.solutions(-(10**30), 10**30))) == 3


def test_a_reader_sees_one_instant_and_does_not_hold_up_the_writer(writer, path):
    writer.commit()
    with reading(path) as database:
        writer.set("datum", "new")
        writer.commit()
        assert (writer.fault, database.state()) == (None, {})
    with reading(path) as database:
        assert database.state() == {"datum": "new"}


def test_a_commit_that_fails_stores_nothing_and_the_next_stores_it_all(writer, path):
    writer.commit()
    writer.set("datum", "here")
    writer.add_event(Event(5, "solver", "the datum is set"))
    writer.add_solutions([Solution(5, "ok")])
    with closing(sqlite3.connect(path)) as other:
        other.execute("CREATE TRIGGER refuse BEFORE INSERT ON solutions BEGIN SELECT RAISE(ABORT, 'no room'); END")
        writer.commit()
        assert "cannot be written: no room" in writer.fault
        with reading(path) as database:
            assert (database.state(), database.last_events(5)) == ({}, [])
        other.execute("DROP TRIGGER refuse")
    writer.commit()
    with reading(path) as database:
        assert (database.state(), database.last_solution()) == ({"datum": "here"}, Solution(5, "ok"))
        assert database.last_events(5) == [Event(5, "solver", "the datum is set")]


def test_a_missing_database_reads_as_empty_and_is_not_made(path):
    with reading(path) as database:
        assert database.last_solution() is None
    assert not path.exists()


def test_a_newer_format_is_refused(writer, path):
    writer.commit()
    with closing(sqlite3.connect(path)) as other:
        assert other.execute("PRAGMA journal_mode").fetchone() == ("wal",)
        other.execute("PRAGMA user_version = 2")
    with pytest.raises(PitwallError, match="has format 2"), reading(path):
        pass


def test_a_folder_has_one_owner_at_a_time(tmp_path):
    with owned(tmp_path / "data"):
        assert is_in_use(tmp_path / "data")
        with pytest.raises(PitwallError, match="in use"), owned(tmp_path / "data"):
            pass
    assert not is_in_use(tmp_path / "data")
