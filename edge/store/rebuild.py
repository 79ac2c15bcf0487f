"""A new database from what can still be read of a damaged one, which is set aside. A power cut may stop any step."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from edge.store.database import ITEM_OF, SCHEMA, Reader, Row, Table, UnreadableDatabaseError, insert, reading
from edge.store.folder import set_aside, sync

MOST_SALVAGED = 500_000  # rows of a table, as the wall is not watched meanwhile
# Small pages spare the card. The new file is synced once, when it is whole.
_SETTINGS = """
PRAGMA page_size = 1024; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF;
"""
_FAULTS = (sqlite3.Error, ValueError, TypeError, IndexError)


def rebuild(path: Path) -> None:
    """Make a new database from what can be read of the old, if any. It is either whole or absent.

    The checkpoint is kept only if no solution or alarm is lost. Without it, the replay starts early.
    """
    partial = path.with_name(path.name + ".part")
    partial.unlink(missing_ok=True)
    try:
        with closing(SCHEMA.open_to_write(partial, _SETTINGS)) as new:
            with new, suppress(UnreadableDatabaseError), reading(path, alone=True) as old:
                _salvage(old, new)
            new.execute("PRAGMA journal_mode = WAL")
        sync(partial)
        partial.rename(_finished(path))
    finally:
        partial.unlink(missing_ok=True)
    finish_rebuild(path)


def finish_rebuild(path: Path) -> None:
    """Put a finished new database in its place, if there is one. The old write-ahead log must never meet it."""
    if _finished(path).exists():
        sync(path.parent)
        set_aside(path.parent, [path, path.with_name(path.name + "-wal")])
        path.with_name(path.name + "-shm").unlink(missing_ok=True)
        _finished(path).rename(path)
        sync(path.parent)


def _finished(path: Path) -> Path:
    return path.with_name(path.name + ".new")


def _salvage(old: Reader, new: sqlite3.Connection) -> None:
    unbroken = {table: _salvage_table(old, new, table) for table in ITEM_OF}
    for table in ("state", "delivered", "dropped"):
        with suppress(*_FAULTS):
            for row in old.connection.execute(f"SELECT * FROM {table}"):
                insert(new, table, [row])
    if not (unbroken["solutions"] and unbroken["alarms"]):
        new.execute("DELETE FROM state WHERE name = 'checkpoint'")


def _salvage_table(old: Reader, new: sqlite3.Connection, table: Table) -> bool:
    """From the newest row back to the damage, then from the oldest up to it. True if it met none."""
    for direction in ("DESC", "ASC"):
        with suppress(*_FAULTS):
            for row in islice(_rows(old, table, direction), MOST_SALVAGED):
                insert(new, table, [row])
            return direction == "DESC"
    return False


def _rows(old: Reader, table: Table, direction: str) -> Iterator[Row]:
    for row in old.connection.execute(f"SELECT * FROM {table} ORDER BY rowid {direction}"):
        ITEM_OF[table](row)
        yield row
