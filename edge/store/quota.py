"""Keeping the data folder within its quota, and some of the card free. For the thread that commits."""

import math
import shutil
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from edge.gnss.time import DAY, HOUR, MILLISECOND, format_utc
from edge.store.database import Stream, Table
from edge.store.folder import damaged_folder
from edge.store.raw_files import LogFile
from edge.store.raw_log import FILE_BYTES, RawLog
from edge.store.writer import Writer

MEGABYTE = 1_000_000
MOST_RECORDS = 10_000  # of events, and of alarm records
DATABASE_SHARE = 0.25  # beyond which solutions go before raw data
_REFILL_NS = 7 * DAY  # of delivered rows, from which a hub that is restored from a backup fills its gap
_RESERVE_SHARE, _LARGEST_RESERVE_MB = 0.05, 500
_SOLUTIONS_AT_ONCE = 2000
_BLOCKS_AT_ONCE = 20
_DROPS_AT_ONCE = 50  # so that the box goes on solving while a lowered quota is met
_FILES_IN_QUOTA = 16

# An alarm's records from its latest raising on say whether it stands.
_PAST_ALARMS = (
    "AND key < coalesce((SELECT max(key) FROM alarms AS a WHERE a.name = alarms.name AND change = 'raised'), 1e19)"
)


class Quota:
    """Drops the oldest data when room is short, in the order that docs/internals/storage.md gives."""

    def __init__(
        self,
        writer: Writer,
        logs: Mapping[str, RawLog],
        quota_mb: float | None,
        reserve_mb: float | None,
        note: Callable[[str], None],
    ) -> None:
        self.fault: str | None = None
        self._writer, self._logs, self._note = writer, logs, note
        self._data_dir = writer.path.parent
        self._quota = math.inf if quota_mb is None else quota_mb * MEGABYTE
        card = shutil.disk_usage(self._data_dir).total
        default = min(_RESERVE_SHARE * card, _LARGEST_RESERVE_MB * MEGABYTE)
        self._reserve = default if reserve_mb is None else reserve_mb * MEGABYTE
        self._delivered: dict[str, int] = {}
        for log in logs.values():
            log.file_bytes = int(min(FILE_BYTES, min(self._quota, card) / _FILES_IN_QUOTA))

    @property
    def is_urgent(self) -> bool:
        """Half the reserve is gone, as after a fast replay, and dropping may help. Cheap enough for every commit."""
        with suppress(OSError):
            return not self.fault and shutil.disk_usage(self._data_dir).free < self._reserve / 2
        return False

    def enforce(self, read_offsets: Mapping[str, int]) -> bool:
        """Make room; False if there is more to drop. Raw data from these offsets on is not solved yet, and stays."""
        self.fault = None
        self._in_database(self._bound_records)
        try:
            for _ in range(_DROPS_AT_ONCE):
                used, free = self._used_bytes(), shutil.disk_usage(self._data_dir).free
                allowed = min(self._quota, used + free - self._reserve)
                if used <= allowed:
                    return True
                if not self._drop_next(read_offsets, self._database_bytes() > DATABASE_SHARE * allowed):
                    limit = "its quota" if used > self._quota else "the card's reserve"
                    self.fault = f"{self._data_dir}: is past {limit}, and holds nothing more that can be dropped"
                    return True
        except OSError as error:
            self.fault = f"{self._data_dir}: old data cannot be dropped: {error.strerror}"
            return True
        return False

    def _drop_next(self, read_offsets: Mapping[str, int], database_is_large: bool) -> bool:
        """Delivered data before any other. Raw data is dropped first, as solutions say more in less space."""
        oldest = self._oldest_file(read_offsets)
        return (
            self._drop_blocks(delivered_only=True, spared_ns=_REFILL_NS)
            or (database_is_large and self._drop_solutions(delivered_only=True, spared_ns=_REFILL_NS))
            or (database_is_large and (self._drop_blocks(True) or self._drop_solutions(True)))
            or (oldest is not None and self._is_delivered(*oldest) and self._drop_file(*oldest))
            or self._drop_damaged()
            or self._drop_blocks(delivered_only=True)
            or self._drop_solutions(delivered_only=True)
            or (database_is_large and (self._drop_blocks(False) or self._drop_solutions(False)))
            or (oldest is not None and self._drop_file(*oldest))
        )

    def _used_bytes(self) -> int:
        raw = sum(file.stored_bytes for log in self._logs.values() for file in log.files)
        return raw + sum(map(_size, [*self._data_dir.iterdir(), *self._damaged()]))

    def _database_bytes(self) -> int:
        return _size(self._writer.path)

    def _damaged(self) -> list[Path]:
        return sorted(damaged_folder(self._data_dir).glob("*"))

    def _drop_damaged(self) -> bool:
        for path in self._damaged()[:1]:
            path.unlink()
            self._note(f"{path}: dropped to make room")
            return True
        return False

    def _oldest_file(self, read_offsets: Mapping[str, int]) -> tuple[RawLog, LogFile] | None:
        logs = [
            log for name, log in self._logs.items() if len(log.files) > 1 and log.files[0].end <= read_offsets[name]
        ]
        return min(((log, log.files[0]) for log in logs), key=lambda head: head[1].hour_ns or 0, default=None)

    def _is_delivered(self, log: RawLog, file: LogFile) -> bool:
        hour_ns = next((each.hour_ns for each in log.files if each.hour_ns), None)  # an undated file is no later
        return hour_ns is not None and hour_ns + HOUR <= self._delivered.get("raw", 0) + 1

    def _drop_file(self, log: RawLog, file: LogFile) -> bool:
        is_delivered = self._is_delivered(log, file)
        if log.replace(file, None) and not is_delivered:
            self._note(f"undelivered raw data is dropped to make room: {log.folder.name}/{file.path.name}")
        return True

    def _drop_solutions(self, delivered_only: bool, spared_ns: int = 0) -> bool:
        return self._drop_rows("solutions", _SOLUTIONS_AT_ONCE, delivered_only, spared_ns)

    def _drop_blocks(self, delivered_only: bool, spared_ns: int = 0) -> bool:
        return self._drop_rows("blocks", _BLOCKS_AT_ONCE, delivered_only, spared_ns)

    def _drop_rows(self, table: Table, count: int, delivered_only: bool, spared_ns: int) -> bool:
        """The oldest, but never the last. The newest few free little, and stay while they may be on their way."""
        label, key_ns = ("solutions", 1) if table == "solutions" else ("raw epochs for the hub", MILLISECOND)

        def drop(connection: sqlite3.Connection) -> bool:
            delivered = self._delivered.get(table, 0) - spared_ns // key_ns
            query = f"SELECT rowid FROM {table} WHERE rowid < (SELECT max(rowid) FROM {table}) ORDER BY rowid LIMIT ?"
            keys = [key for (key,) in connection.execute(query, [2 * count - 1])]
            keys = [key for key in keys[:count] if key <= delivered] or ([] if delivered_only else keys[: 1 - count])
            if keys:
                _delete(connection, table, keys[-1])
                connection.executescript("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(PASSIVE);")
                if keys[-1] > delivered:
                    self._note(f"undelivered {label} are dropped to make room, up to {format_utc(keys[-1] * key_ns)}")
            return bool(keys)

        return self._in_database(drop)

    def _bound_records(self, connection: sqlite3.Connection) -> bool:
        streams: list[Stream] = ["solutions", "alarms", "events", "blocks", "raw"]
        query = "SELECT min(coalesce(key, 0)) FROM (SELECT DISTINCT name FROM delivered) AS receivers "
        query += "LEFT JOIN delivered ON delivered.name = receivers.name AND stream = ?"
        self._delivered = {stream: connection.execute(query, [stream]).fetchone()[0] or 0 for stream in streams}
        for table in ("events", "alarms"):
            if connection.execute(f"SELECT count(*) FROM {table}").fetchone()[0] > 1.1 * MOST_RECORDS:
                query = f"SELECT key FROM {table} ORDER BY key DESC LIMIT 1 OFFSET ?"
                (key,) = connection.execute(query, [MOST_RECORDS]).fetchone()
                _delete(connection, table, key, _PAST_ALARMS if table == "alarms" else "")
                if key > self._delivered[table]:
                    self._note(f"the oldest undelivered {table} are dropped, as {MOST_RECORDS} are kept")
        return True

    def _in_database(self, work: Callable[[sqlite3.Connection], bool]) -> bool:
        try:
            return self._writer.connection is not None and work(self._writer.connection)
        except sqlite3.Error as error:
            self._writer.fail(error)
            return False


def _delete(connection: sqlite3.Connection, table: Table, key: int, condition: str = "") -> None:
    with connection:
        connection.execute(f"DELETE FROM {table} WHERE rowid <= ? {condition}", [key])
        connection.execute("REPLACE INTO dropped VALUES (?, ?)", [table, key])


def _size(path: Path) -> int:
    with suppress(FileNotFoundError):
        return path.stat().st_size if path.is_file() else 0
    return 0
