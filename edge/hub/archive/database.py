"""A site's archive: one SQLite database. The hub, its gap filler and the commands each have their own connection."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from edge.errors import PitwallError
from edge.store.schema import Schema
from edge.store.summaries import TABLES, stale_trigger

_BUSY_S = 10.0
_DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;"

# `station` is an id of the register, and `key` that of the link. Payloads are kept as they came.
_VERSION_1 = f"""
CREATE TABLE cursors (station, stream, key, PRIMARY KEY (station, stream)) WITHOUT ROWID;
CREATE TABLE solutions (station, key, payload, PRIMARY KEY (station, key)) WITHOUT ROWID;
CREATE TABLE late (station, key, payload, PRIMARY KEY (station, key)) WITHOUT ROWID;
CREATE TABLE blocks (station, key, last_ns, has_station, payload, PRIMARY KEY (station, key));
CREATE INDEX blocks_by_time ON blocks (station, last_ns);
CREATE INDEX blocks_with_station ON blocks (station, key) WHERE has_station;
CREATE TABLE alarms (
    id INTEGER PRIMARY KEY, station, origin, time_ns, name, change, evidence,
    UNIQUE (station, origin, name, time_ns, change, evidence)
);
CREATE INDEX alarms_by_time ON alarms (station, time_ns);
CREATE TABLE changes (station, origin, name, last, acknowledgement, PRIMARY KEY (station, origin, name));
CREATE TABLE events (id INTEGER PRIMARY KEY, station, time_ns, source, text);
CREATE INDEX events_by_station ON events (station);
CREATE TABLE setups (station, key, payload, PRIMARY KEY (station, key));
CREATE TABLE commands (station, key, payload, PRIMARY KEY (station, key));
CREATE TABLE excerpts (station, request, start, is_last, data, PRIMARY KEY (station, request, start));
CREATE TABLE unread (station, stream, key, payload);
CREATE TABLE state (name PRIMARY KEY, value);
CREATE TABLE reports (station, topic, heard, payload, PRIMARY KEY (station, topic));
{TABLES}
{stale_trigger("solutions", "insert", "NEW.station", "NEW.key * 1000000")}
{stale_trigger("late", "insert", "NEW.station", "NEW.key * 1000000")}
"""
SCHEMA = Schema(_VERSION_1)


class UnwritableError(PitwallError):
    """The archive refuses for now, so that a later try may work: the disk is full or busy, for instance."""


def archive_path(data_dir: Path) -> Path:
    return data_dir / "hub.db"


class Database:
    """The archive for writing, from any thread. It connects when it is first used, or first can."""

    def __init__(self, data_dir: Path) -> None:
        self._path = archive_path(data_dir)
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.RLock()

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                self._connection = self._connection or self._connect()
                yield self._connection
            except sqlite3.OperationalError as error:
                raise UnwritableError(f"{self._path}: cannot be written: {error}") from None
            except sqlite3.DatabaseError as error:
                raise PitwallError(f"{self._path}: is damaged ({error}); restore a backup, or move it away") from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """A connection whose changes are all or nothing, and on disk at the end."""
        with self.connected() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
                self._connection = None

    def _connect(self) -> sqlite3.Connection:
        return SCHEMA.open_to_write(
            self._path, _DURABLE, timeout=_BUSY_S, isolation_level=None, check_same_thread=False
        )


@contextmanager
def snapshot(data_dir: Path) -> Iterator[sqlite3.Connection]:
    """The archive at one instant, without holding up its writers. One that does not exist yet reads as empty."""
    path = archive_path(data_dir)
    try:
        with closing(SCHEMA.open_to_read(path)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise PitwallError(f"{path}: cannot be read: {error}") from None
