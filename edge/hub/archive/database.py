"""A site's archive: one SQLite database. The hub, its gap filler and the commands each have their own connection."""

import os
import secrets
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from edge.errors import PitwallError
from edge.store.schema import Schema
from edge.store.summaries import TABLES, stale_trigger

_BUSY_S = 10.0
_COPYING_S = 2.0  # for which a file that has taken the archive's place must be still, as it may not be whole yet
_REST_FACTOR = 10
_STAMPS, _STAMP_AT = 2**31, 68  # the second is the place of `application_id` in SQLite's header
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
# What the office adds: an old system's readings, rainfall, and ranges that were solved again.
_VERSION_2 = """
CREATE TABLE imported (station, time_ns, de, dn, du, se, sn, su, PRIMARY KEY (station, time_ns)) WITHOUT ROWID;
CREATE TABLE rainfall (time_ns INTEGER PRIMARY KEY, mm);
CREATE TABLE versions (station, name, start_ns, end_ns, made_ns, who, why, altered, PRIMARY KEY (station, name));
CREATE TABLE version_hours (station, name, hour, bins, payloads, PRIMARY KEY (station, name, hour));
"""
SCHEMA = Schema(_VERSION_1, _VERSION_2)


class UnwritableError(PitwallError):
    """The archive refuses for now: its disk is full, or it is locked, damaged or replaced. A later try may work."""


def archive_path(data_dir: Path) -> Path:
    return data_dir / "hub.db"


def identity(path: Path) -> tuple[int, int] | None:
    """What tells a file from another of the same name, for as long as it is held open. None if there is none."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


class Database:
    """The archive for writing, from any thread. It connects when it is first used, or first can.

    SQLite goes on writing to a file that has been moved or deleted, so each use checks that the files are in place.
    """

    def __init__(self, data_dir: Path) -> None:
        self._path = archive_path(data_dir)
        self._connection: sqlite3.Connection | None = None
        self._lock = threading.RLock()
        self._files: dict[Path, tuple[int, int] | None] = {}  # the database, then the two beside it
        self._changed: tuple[object, float] | None = None  # how the new file last looked, and since when
        self._is_failing = False

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                self._check_files()
                self._connection = self._connection or self._connect()
                yield self._connection
            except sqlite3.OperationalError as error:
                self._fail(error)
                raise UnwritableError(f"{self._path}: cannot be written: {error}") from None
            except sqlite3.DatabaseError as error:
                raise UnwritableError(
                    f"{self._path}: is damaged ({error}); restore a backup, or move it away"
                ) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """A connection whose changes are all or nothing, and on disk at the end."""
        with self.connected() as connection:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                yield connection
            self._check_files()
            if self._is_failing:
                self._is_failing = False
                connection.execute(f"PRAGMA busy_timeout = {_BUSY_S * 1000:.0f}")

    def close(self) -> None:
        with self._lock:
            if self._connection:
                self._connection.close()
                self._connection = None

    def _connect(self) -> sqlite3.Connection:
        if self._changed:
            look = [(each.st_ino, each.st_size, each.st_mtime_ns) for each in _statuses(self._path)]
            if look != self._changed[0]:
                self._changed = look, time.monotonic()
            if time.monotonic() - self._changed[1] < _COPYING_S:
                raise self._replaced_error()
        timeout_s = 0.0 if self._is_failing else _BUSY_S
        connection = SCHEMA.open_to_write(
            self._path, _DURABLE, timeout=timeout_s, isolation_level=None, check_same_thread=False
        )
        paths = (Path(f"{self._path}{suffix}") for suffix in ("", "-wal", "-shm"))
        self._files, self._changed = {path: identity(path) for path in paths}, None
        return connection

    def _fail(self, error: sqlite3.Error) -> None:
        """A lock is waited for once. Else one that stays would hold up every alarm behind each further try."""
        self._is_failing = True
        if self._connection and not self._connection.in_transaction:
            self._connection.execute("PRAGMA busy_timeout = 0")
            if "readonly" in str(error):  # such a connection stays so when the rights are mended
                self.close()

    def _check_files(self) -> None:
        """The old log would damage a new database, so the connection is kept until the hub has removed that."""
        if self._connection and self._is_replaced():
            if not self._leftovers():
                self._let_go()
            raise self._replaced_error()

    def _is_replaced(self) -> bool:
        return any(identity(path) != held for path, held in self._files.items())

    def _leftovers(self) -> list[Path]:
        return [path for path, held in self._files.items() if path != self._path and held and identity(path) == held]

    def _let_go(self) -> None:
        self.close()
        self._changed = None, 0.0

    def _replaced_error(self) -> UnwritableError:
        return UnwritableError(f"{self._path}: cannot be written: it was moved, deleted or replaced")


def _statuses(path: Path) -> Iterator[os.stat_result]:
    with suppress(OSError):
        yield path.stat()


class HubDatabase(Database):
    """The hub's own connection, which alone clears the way for a new file.

    A file that is copied over the database keeps its identity. So each commit puts a rising stamp into the header,
    and the file must never show an older one than it did, or a strange one.
    """

    def __init__(self, data_dir: Path) -> None:
        super().__init__(data_dir)
        self._descriptor: int | None = None  # closing it would drop SQLite's locks, so it lasts as the connection does
        self._stamp = self._shown = secrets.randbelow(_STAMPS)  # the last that was written, and seen in the file
        self._foreign: dict[int, int] = {}  # that the file may also show, each until it is past one of ours
        self._is_overwritten = False
        self._refusal: tuple[sqlite3.Error, float] | None = None  # of the last try to connect, and when to try again

    def release_if_replaced(self) -> bool:
        """Let go of a database that is no longer the one at its path. Its next use opens or makes the new one."""
        with self._lock:
            if not (self._connection and self._is_replaced()):
                return False
            if not self._is_overwritten:
                with suppress(sqlite3.Error):  # so that the moved file is whole
                    self._connection.execute("PRAGMA wal_checkpoint(FULL)")
            try:
                for path in self._leftovers():
                    if self._is_overwritten and path.name.endswith("-wal"):  # closing would copy it into the new file
                        os.truncate(path, 0)
                    path.unlink()
            except OSError as error:
                raise UnwritableError(f"{error.filename}: cannot be removed: {error.strerror}") from None
            self._let_go()
            return True

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            with super().transaction() as connection:
                if (found := _stamp_in(connection)) != self._stamp % _STAMPS:
                    self._foreign[found] = self._stamp
                self._stamp += 1
                connection.execute(f"PRAGMA application_id = {self._stamp % _STAMPS}")
                yield connection
            if 0 in self._foreign:  # as in any archive of the first release, and in an emptied file
                with suppress(sqlite3.Error):
                    connection.execute("PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        with self._lock:
            super().close()
            if self._descriptor is not None:
                os.close(self._descriptor)
            self._descriptor, self._is_overwritten = None, False

    def _connect(self) -> sqlite3.Connection:
        """A try that fails may take seconds, so such tries get a small share of the time."""
        began_s = time.monotonic()
        if self._refusal and began_s < self._refusal[1]:
            raise self._refusal[0].with_traceback(None)
        try:
            connection = super()._connect()
        except sqlite3.Error as error:
            self._refusal = error, began_s + _REST_FACTOR * (time.monotonic() - began_s)
            raise
        with suppress(OSError):
            self._descriptor = os.open(self._path, os.O_RDONLY)
            self._shown, self._foreign = self._stamp, {_stamp_of(self._descriptor): self._stamp}
        return connection

    def _check_files(self) -> None:
        if self._connection and self._is_replaced():
            raise self._replaced_error()

    def _is_replaced(self) -> bool:
        if self._connection and self._descriptor is not None and not self._is_overwritten:
            with suppress(OSError):
                self._see_stamp(self._connection, _stamp_of(self._descriptor))
        return self._is_overwritten or super()._is_replaced()

    def _see_stamp(self, connection: sqlite3.Connection, found: int) -> None:
        if (shown := self._stamp - (self._stamp - found) % _STAMPS) >= self._shown:
            self._shown = shown
            self._foreign = {stamp: after for stamp, after in self._foreign.items() if after >= shown}
        elif found not in self._foreign:
            with suppress(sqlite3.Error):
                if _stamp_in(connection) == found:  # SQLite itself has restored it, which does no harm
                    self._foreign[found] = self._stamp
            self._is_overwritten = found not in self._foreign


def _stamp_of(descriptor: int) -> int:
    """In the file itself, without its log."""
    return int.from_bytes(os.pread(descriptor, 4, _STAMP_AT), "big")


def _stamp_in(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA application_id").fetchone()[0])


@contextmanager
def snapshot(data_dir: Path) -> Iterator[sqlite3.Connection]:
    """The archive at one instant, without holding up its writers. One that does not exist yet reads as empty."""
    path = archive_path(data_dir)
    try:
        with closing(SCHEMA.open_to_read(path)) as connection:
            yield connection
    except sqlite3.Error as error:
        raise PitwallError(f"{path}: cannot be read: {error}") from None
