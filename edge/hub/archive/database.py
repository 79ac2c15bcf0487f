"""A site's archive: one SQLite database. The hub, its gap filler and the commands each have their own connection."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from edge.errors import PitwallError
from edge.store.summaries import TABLES, stale_trigger

VERSION = 1
_BUSY_S = 10.0
_DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;"

# `station` is an id of the register, and `key` that of the link. Payloads are kept as they came.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS cursors (station, stream, key, PRIMARY KEY (station, stream)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS solutions (station, key, payload, PRIMARY KEY (station, key)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS late (station, key, payload, PRIMARY KEY (station, key)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS blocks (station, key, last_ns, has_station, payload, PRIMARY KEY (station, key));
CREATE INDEX IF NOT EXISTS blocks_by_time ON blocks (station, last_ns);
CREATE INDEX IF NOT EXISTS blocks_with_station ON blocks (station, key) WHERE has_station;
CREATE TABLE IF NOT EXISTS alarms (
    id INTEGER PRIMARY KEY, station, origin, time_ns, name, change, evidence,
    UNIQUE (station, origin, name, time_ns, change, evidence)
);
CREATE INDEX IF NOT EXISTS alarms_by_time ON alarms (station, time_ns);
CREATE TABLE IF NOT EXISTS changes (station, origin, name, last, acknowledgement, PRIMARY KEY (station, origin, name));
CREATE TABLE IF NOT EXISTS events (id INTEGER PRIMARY KEY, station, time_ns, source, text);
CREATE INDEX IF NOT EXISTS events_by_station ON events (station);
CREATE TABLE IF NOT EXISTS setups (station, key, payload, PRIMARY KEY (station, key));
CREATE TABLE IF NOT EXISTS commands (station, key, payload, PRIMARY KEY (station, key));
CREATE TABLE IF NOT EXISTS excerpts (station, request, start, is_last, data, PRIMARY KEY (station, request, start));
CREATE TABLE IF NOT EXISTS unread (station, stream, key, payload);
CREATE TABLE IF NOT EXISTS state (name PRIMARY KEY, value);
CREATE TABLE IF NOT EXISTS reports (station, topic, heard, payload, PRIMARY KEY (station, topic));
{TABLES}
{stale_trigger("solutions", "insert", "NEW.station", "NEW.key * 1000000")}
{stale_trigger("late", "insert", "NEW.station", "NEW.key * 1000000")}
PRAGMA user_version = {VERSION};
COMMIT;
"""


class UnwritableError(PitwallError):
    """The disk is full or busy, for instance, so that a later try may work."""


def archive_path(data_dir: Path) -> Path:
    return data_dir / "hub.db"


class Database:
    """For any thread. It connects when it is first used, or first can."""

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
        """All or nothing, and on disk at the end."""
        with self.connected() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
                self._connection = None

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._path, _BUSY_S, isolation_level=None, check_same_thread=False)
        try:
            is_new = not _version(connection, self._path)
            connection.executescript(f"{_DURABLE}{_SCHEMA if is_new else ''}")
        except Exception:
            connection.close()
            raise
        return connection


@contextmanager
def snapshot(data_dir: Path) -> Iterator[sqlite3.Connection]:
    """The archive at one instant, without holding up its writers. One that does not exist yet reads as empty."""
    path = archive_path(data_dir)
    try:
        with ExitStack() as stack:
            if not (connection := _open_to_read(path, stack) if path.exists() else None):
                connection = stack.enter_context(closing(sqlite3.connect(":memory:")))
                connection.executescript(_SCHEMA)
            yield connection
    except sqlite3.Error as error:
        raise PitwallError(f"{path}: cannot be read: {error}") from None


def _open_to_read(path: Path, stack: ExitStack, how: str = "mode=ro") -> sqlite3.Connection | None:
    """Sharing takes files beside the database. On a full or read-only disk that has none, there is no writer."""
    connection = stack.enter_context(closing(sqlite3.connect(f"{path.absolute().as_uri()}?{how}", uri=True)))
    try:
        connection.execute("BEGIN")
        return connection if _version(connection, path) else None
    except sqlite3.OperationalError:
        journal = Path(f"{path}-wal")
        if how != "mode=ro" or (journal.exists() and journal.stat().st_size):
            raise
        return _open_to_read(path, stack, "immutable=1")


def _version(connection: sqlite3.Connection, path: Path) -> int:
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise PitwallError(f"{path}: has format {version}, and this Pitwall knows only {VERSION}: upgrade it")
    return version
