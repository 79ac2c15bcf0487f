"""Setting aside the rows of a station's archive that have a false date. docs/internals/dates.md has the rule."""

import sqlite3

from edge.formats.dates import Later
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MILLISECOND, format_utc
from edge.hub.archive.station import Archive, read_state, write_state
from edge.link.payloads import Event, encode
from edge.link.replication import Stream
from edge.store.summaries import QUARTER_NS

SET_ASIDE = 64  # added to a stream's number in the table `unread`, so that the row is kept and never filed again
_ORIGINS = "('box', 'late', 'network')"  # that go by a receiver's time


def stored_later(connection: sqlite3.Connection, station: int, time_ns: int, is_monitor: bool) -> Later | None:
    """A monitor's solutions, or else a station's blocks of epochs, that are dated after this time."""
    archive = Archive(connection, station)
    for table, column, unit_ns in (("solutions", "key", MILLISECOND), ("blocks", "last_ns", 1)):
        first, last, earlier = (
            connection.execute(f"SELECT {pick}({column}) FROM {table} WHERE station = ? AND {column} {side} ?", place)
            .fetchone()[0]
            for place in [(station, time_ns // unit_ns)]
            for pick, side in (("min", ">"), ("max", ">"), ("max", "<="))
        )  # fmt: skip
        if first is not None:
            may_be_true = not is_monitor or any(solution.enu_m for solution in archive.solutions(time_ns + 1))
            return Later(first * unit_ns, last * unit_ns, may_be_true, earlier is not None)
    return None


def set_aside_later(connection: sqlite3.Connection, station: int, time_ns: int) -> str:
    """Moves out all that is dated after this time, and lowers the cursors to match. Returns the event that it adds."""
    archive, key = Archive(connection, station), time_ns // MILLISECOND
    for table, stream, is_later, limit in (
        ("solutions", Stream.SOLUTIONS, "key > ?2", key),
        ("late", Stream.SOLUTIONS, "key > ?2", key),
        ("blocks", Stream.EPOCHS, "coalesce(last_ns, key * 1000000) > ?2", time_ns),
    ):
        rows = f"FROM {table} WHERE station = ?1 AND {is_later}"
        if stream is Stream.SOLUTIONS:
            stale = f"INSERT OR IGNORE INTO stale SELECT DISTINCT station, key / {QUARTER_NS // MILLISECOND} {rows}"
            connection.execute(stale, (station, limit))
        connection.execute(f"INSERT INTO unread SELECT ?1, {SET_ASIDE + stream}, key, payload {rows}", (station, limit))
        connection.execute(f"DELETE {rows}", (station, limit))
    rekey = "UPDATE OR REPLACE blocks SET key = last_ns / 1000000 + 1 WHERE station = ? AND key > ?"
    connection.execute(rekey, (station, key))  # a block that a false date ended, or that came after one
    for table, stream in (("solutions", Stream.SOLUTIONS), ("blocks", Stream.EPOCHS)):
        last = f"SELECT coalesce(max(key), 0) FROM {table} WHERE station = ?1"
        lower = f"UPDATE cursors SET key = ({last}) WHERE station = ?1 AND stream = ?2 AND key > ?3"
        connection.execute(lower, (station, int(stream), key))
    _set_aside_alarms(connection, archive, station, time_ns)
    if (read_state(connection, f"filled {station}") or 0) > time_ns:
        write_state(connection, f"filled {station}", 0)
    text = f"what was dated after {format_utc(time_ns)} had a false date, and is set aside"
    archive.add_event(Event(time_ns, "hub", text))
    return text


def _set_aside_alarms(connection: sqlite3.Connection, archive: Archive, station: int, time_ns: int) -> None:
    """The last change of each alarm is entered again under the true date, so that none is cleared or raised by this."""
    later = [each for each in archive.alarms(time_ns + 1) if f"'{each.origin}'" in _ORIGINS]
    last = [each for each in archive.last_changes() if each in later]
    rows = [(station, SET_ASIDE + Stream.ALARMS, record.time_ns // MILLISECOND, encode(record)) for _, record in later]
    connection.executemany("INSERT INTO unread VALUES (?, ?, ?, ?)", rows)
    for origin, record in last:
        connection.execute(
            "DELETE FROM changes WHERE (station, origin, name) = (?, ?, ?)", (station, origin, record.name)
        )
        evidence = record.evidence | {"false_date_utc": format_utc(record.time_ns)}
        archive.add_alarm(origin, AlarmRecord(time_ns, record.name, record.change, evidence))
    connection.execute(
        f"DELETE FROM alarms WHERE station = ? AND time_ns > ? AND origin IN {_ORIGINS}", (station, time_ns)
    )
