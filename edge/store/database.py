"""The box's SQLite database: its tables, and reading it from any thread or process."""

import json
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord, Solution
from edge.store.schema import Schema
from edge.store.summaries import TABLES, Bins, Summaries, single_bins, stale_trigger

LAST_KEY = 2**63 - 1
STEPS_PER_M = 100_000  # lengths are whole numbers of 0.01 mm, to which the monitor has rounded them

SETUP = "set-up"  # the source of the rows of `events` that are for the hub alone: their text is hexadecimal

Table = Literal["solutions", "alarms", "events", "orders", "blocks"]  # rows are added under rising keys
Stream = Table | Literal["raw"]  # what can be delivered. The key of `raw` is GPS time in nanoseconds.
Row = tuple[Any, ...]

# Short rows, as a commit writes each page that it touches whole. SQLite does not notice a changed byte within a value,
# so `state` has checksums.
_VERSION_1 = f"""
CREATE TABLE solutions (
    time_ns INTEGER PRIMARY KEY, state TEXT NOT NULL, satellites INTEGER NOT NULL,
    e, n, u, se, sn, su, de, dn, du, detectable, alarm TEXT NOT NULL, basis TEXT NOT NULL
);
CREATE TABLE alarms (
    key INTEGER PRIMARY KEY, time_ns INTEGER NOT NULL, name TEXT NOT NULL, change TEXT NOT NULL, evidence TEXT NOT NULL
);
CREATE TABLE events (key INTEGER PRIMARY KEY, time_ns INTEGER, source TEXT NOT NULL, text TEXT NOT NULL);
CREATE TABLE orders (key INTEGER PRIMARY KEY, ticket TEXT NOT NULL, text TEXT NOT NULL);
CREATE TABLE blocks (key INTEGER PRIMARY KEY, data BLOB NOT NULL);
CREATE TABLE state (name TEXT PRIMARY KEY, checksum INTEGER NOT NULL, value NOT NULL);
CREATE TABLE delivered (name TEXT, stream TEXT, key INTEGER NOT NULL, PRIMARY KEY (name, stream)) WITHOUT ROWID;
CREATE TABLE dropped (stream TEXT PRIMARY KEY, key INTEGER NOT NULL) WITHOUT ROWID;
{TABLES}
{stale_trigger("solutions", "insert", "0", "NEW.time_ns")}
{stale_trigger("solutions", "delete", "0", "OLD.time_ns")}
"""
SCHEMA = Schema(_VERSION_1)  # its version stands for the whole data folder


class Event(NamedTuple):
    """Something that the box told its log."""

    time_ns: int | None  # of the latest epoch, if there has been one
    source: str
    text: str


class StoredOrder(NamedTuple):
    """An operator's order, as the store keeps it."""

    ticket: str  # the name of the file in which it was queued, so that it is taken once
    text: str  # as edge.alarm.orders reads it


def checksum(value: str | bytes) -> int:
    return zlib.crc32(value.encode() if isinstance(value, str) else value)


def insert(connection: sqlite3.Connection, table: str, rows: list[Row]) -> None:
    """Add rows. One whose key is taken is left out."""
    if rows:
        connection.executemany(f"INSERT OR IGNORE INTO {table} VALUES (?{', ?' * (len(rows[0]) - 1)})", rows)


def solution_row(solution: Solution) -> Row:
    enu_m, sigma_m, moved_m = (vector or (None, None, None) for vector in solution[3:6])
    steps = (None if m is None else round(m * STEPS_PER_M) for m in (*enu_m, *sigma_m, *moved_m, solution.detectable_m))
    return (*solution[:3], *steps, solution.alarm, solution.basis)


def alarm_row(key: int, record: AlarmRecord) -> Row:
    return (key, record.time_ns, record.name, record.change, json.dumps(record.evidence))


def setup_event(time_ns: int | None, payload: bytes) -> Event:
    return Event(time_ns, SETUP, payload.hex())


def _solution(row: Row) -> Solution:
    lengths: Row = tuple(None if steps is None else steps / STEPS_PER_M for steps in row[3:13])
    enu_m, sigma_m, moved_m = (None if None in axes else axes for axes in (lengths[:3], lengths[3:6], lengths[6:9]))
    return Solution(row[0], row[1], row[2], enu_m, sigma_m, moved_m, row[13], row[14], lengths[9])


ITEM_OF: dict[Table, Callable[[Row], Any]] = {
    "solutions": _solution,
    "alarms": lambda row: AlarmRecord(row[1], row[2], row[3], json.loads(row[4])),
    "events": lambda row: bytes.fromhex(row[3]) if row[2] == SETUP else Event(*row[1:]),
    "orders": lambda row: StoredOrder(*row[1:]),
    "blocks": lambda row: bytes(row[1]),
}


class UnreadableDatabaseError(PitwallError):
    """The database is damaged, or cannot be read just now."""

    @property
    def is_damage(self) -> bool:
        """Whether it is damaged, rather than refused for the moment."""
        return not isinstance(self.__context__, sqlite3.OperationalError)


class Reader:
    """Queries on the box's database. It sees only what is on the card. Use it in the thread that opened it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection

    @property
    def is_blank(self) -> bool:
        """There is no database yet, or it has no tables."""
        return not any(file for _, _, file in self.connection.execute("PRAGMA database_list"))

    def state(self) -> dict[str, Any]:
        """The named values. One that fails its checksum is None."""
        rows = self.connection.execute("SELECT name, checksum, value FROM state")
        return {
            name: value if isinstance(value, str | bytes) and checksum(value) == stated else None
            for name, stated, value in rows
        }

    def solutions(self, start_ns: int | None = None, end_ns: int | None = None) -> Iterator[Solution]:
        """From `start_ns` up to but not including `end_ns`."""
        return self._between("solutions", start_ns, end_ns)

    def alarms(self, start_ns: int | None = None, end_ns: int | None = None) -> Iterator[AlarmRecord]:
        return self._between("alarms", start_ns, end_ns)

    def last_solution(self) -> Solution | None:
        return next(iter(self._last("solutions", 1)), None)

    def span(self) -> tuple[int, int] | None:
        """The times of the first and last solution."""
        (first_ns,) = self.connection.execute("SELECT min(time_ns) FROM solutions").fetchone()
        return None if first_ns is None else (first_ns, self.last_key("solutions"))

    @property
    def summaries(self) -> Summaries:
        return Summaries(self.connection, 0, self.solution_bins)

    def solution_bins(self, start_ns: int, end_ns: int) -> Bins:
        lengths_mm = ", ".join(f"{name} / 100.0" for name in ("de", "dn", "du", "se", "sn", "su"))
        query = f"SELECT time_ns, state = 'ok', satellites + 0, {lengths_mm} FROM solutions"
        rows = self.connection.execute(f"{query} WHERE time_ns >= ? AND time_ns < ?", [start_ns, end_ns]).fetchall()
        return single_bins([row[0] for row in rows], [row[1:] for row in rows])

    def last_alarms(self, count: int) -> list[AlarmRecord]:
        return self._last("alarms", count)

    def last_events(self, count: int) -> list[Event]:
        return self._last("events", count, f"source != '{SETUP}'")

    def after(self, table: Table, key: int = 0, count: int = -1) -> list[tuple[int, Any]]:
        """The oldest `count` rows with keys above `key`, each as its key and its Solution, AlarmRecord, Event or
        StoredOrder, or the bytes of a set-up or of a block of raw epochs.

        Keys lie between 1 and 2**63:

        - A solution's is its `time_ns`, so a rebuilt one has the key that it had.
        - An alarm record's is its time in milliseconds, or else one more than the last. A rebuild gives the same.
        - An event's is made likewise. Lost events are not made again.
        - A block's is the time in milliseconds at which it ends.
        - An order's counts up from 1. Orders are kept twice.

        New keys of alarm records and events also lie above all that `Writer.set_delivered` has been told.
        """
        rows = self.connection.execute(f"SELECT * FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT ?", [key, count])
        return [(row[0], _item(table, row)) for row in rows]

    def last_key(self, table: Table) -> int:
        """The highest key that the table has had, even if that row has been dropped."""
        return self.connection.execute(f"SELECT max(rowid) FROM {table}").fetchone()[0] or self.dropped(table)

    def count_after(self, table: Table, key: int) -> int:
        return int(self.connection.execute(f"SELECT count(*) FROM {table} WHERE rowid > ?", [key]).fetchone()[0])

    def delivered(self, name: str, stream: Stream) -> int:
        """What `Writer.set_delivered` last stored under that name, or 0."""
        query = "SELECT max(key) FROM delivered WHERE name = ? AND stream = ?"
        return self.connection.execute(query, [name, stream]).fetchone()[0] or 0

    def dropped(self, table: Table) -> int:
        """The highest key that the quota has deleted, delivered or not, or 0."""
        return self.connection.execute("SELECT max(key) FROM dropped WHERE stream = ?", [table]).fetchone()[0] or 0

    def check(self) -> None:
        """Read every page, which takes long in a large database."""
        (verdict,) = self.connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])

    def _between(self, table: Table, start_ns: int | None, end_ns: int | None) -> Iterator[Any]:
        limits = [min(max(limit, 0), LAST_KEY) for limit in (start_ns or 0, LAST_KEY if end_ns is None else end_ns)]
        query = f"SELECT * FROM {table} WHERE time_ns >= ? AND time_ns < ? ORDER BY rowid"
        return (_item(table, row) for row in self.connection.execute(query, limits))

    def _last(self, table: Table, count: int, condition: str = "1") -> list[Any]:
        rows = self.connection.execute(f"SELECT * FROM {table} WHERE {condition} ORDER BY rowid DESC LIMIT ?", [count])
        return [_item(table, row) for row in rows][::-1]


def _item(table: Table, row: tuple[Any, ...]) -> Any:
    try:
        return ITEM_OF[table](row)
    except (ValueError, TypeError, IndexError):
        raise sqlite3.DatabaseError(f"a row of {table} is damaged") from None


@contextmanager
def reading(path: Path, alone: bool = False) -> Iterator[Reader]:
    """The database at one instant, without holding up its writer. One that does not exist yet reads as empty.

    Keep it open briefly, as the write-ahead log grows meanwhile. `alone` promises that no writer has it open.
    """
    try:
        with closing(SCHEMA.open_to_read(path, alone)) as connection:
            yield Reader(connection)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise UnreadableDatabaseError(f"{path}: cannot be read: {error}") from None
