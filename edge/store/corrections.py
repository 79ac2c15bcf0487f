"""Correcting rows that a box has stored: those of a false date, and those measured from the wrong zero."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from edge.formats.dates import Later
from edge.gnss.coordinates import Vector
from edge.gnss.time import MILLISECOND
from edge.store.database import SETUP, STEPS_PER_M
from edge.store.folder import keep_aside
from edge.store.summaries import QUARTER_NS

# For each table, what dates a row in nanoseconds. Events are only read by people, so they stay.
_DATED = {"solutions": "time_ns", "alarms": "time_ns", "blocks": f"key * {MILLISECOND}"}
_KEY_NS = {"solutions": 1, "blocks": MILLISECOND, "raw": 1}  # of the streams whose keys are times


def stored_later(connection: sqlite3.Connection, time_ns: int, is_monitor: bool) -> Later | None:
    """A monitor's solutions, or a reference's blocks of epochs, that are dated after this time."""
    table = "solutions" if is_monitor else "blocks"
    unit_ns = _KEY_NS[table]

    def key(query: str) -> int | None:
        row = connection.execute(f"SELECT rowid FROM {table} WHERE {query} LIMIT 1", [time_ns // unit_ns]).fetchone()
        return row and int(row[0]) * unit_ns

    first_ns, last_ns = key("rowid > ? ORDER BY rowid"), key("rowid > ? ORDER BY rowid DESC")
    if first_ns is None or last_ns is None:
        return None
    may_be_true = not is_monitor or bool(key("rowid > ? AND e IS NOT NULL"))
    return Later(first_ns, last_ns, may_be_true, bool(key("rowid <= ?")))


def set_aside_later(connection: sqlite3.Connection, data_dir: Path, time_ns: int) -> None:
    """Moves the rows dated after this time to a file in the folder of damaged files, in the caller's transaction."""
    keep_aside(data_dir, "false-dates.jsonl", "".join(_lines(connection, time_ns)).encode())
    for table, dated in _DATED.items():
        connection.execute(f"DELETE FROM {table} WHERE {dated} > ?", [time_ns])
    for stream, unit_ns in _KEY_NS.items():
        for table in ("delivered", "dropped"):
            connection.execute(f"DELETE FROM {table} WHERE stream = ? AND key > ?", [stream, time_ns // unit_ns])


def _lines(connection: sqlite3.Connection, time_ns: int) -> Iterator[str]:
    for table, dated in _DATED.items():
        rows = connection.execute(f"SELECT * FROM {table} WHERE {dated} > ?", [time_ns])
        names = [column[0] for column in rows.description]
        for row in rows:
            fields = {"version": 1, "table": table, **dict(zip(names, row, strict=True))}
            yield json.dumps(fields, default=bytes.hex) + "\n"


def forget_setups(connection: sqlite3.Connection) -> None:
    """Drops the set-ups that wait for the hub, as they describe a zero or names that no longer hold."""
    connection.execute("DELETE FROM events WHERE source = ?", [SETUP])


def measure_from(connection: sqlite3.Connection, datums: Sequence[tuple[int, Vector]], after_ns: int) -> None:
    """Gives the solutions after that time their displacement from these datums, each a time and a baseline."""
    for time_ns, enu_m in datums:
        steps = [round(axis_m * STEPS_PER_M) for axis_m in enu_m]
        update = "UPDATE solutions SET de = e - ?, dn = n - ?, du = u - ? WHERE time_ns >= ? AND e IS NOT NULL"
        connection.execute(update, [*steps, max(time_ns, after_ns + 1)])
    stale = f"INSERT OR IGNORE INTO stale SELECT DISTINCT 0, time_ns / {QUARTER_NS} FROM solutions WHERE time_ns > ?"
    connection.execute(stale, [after_ns])
