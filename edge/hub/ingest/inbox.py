"""A station's Inbox and Outbox on the archive. What cannot be understood is kept, and reported."""

import logging
import sqlite3
from collections.abc import Callable, Sequence

from edge.formats.compact import EpochDecoder, decode_solution
from edge.gnss.records import AlarmRecord, Epoch, Station
from edge.gnss.time import MILLISECOND, format_utc
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.site.register import RegisteredStation
from edge.link.payloads import Event, Excerpt, Setup, decode, time_key
from edge.link.replication import MAX_KEY, Gap, Item, Stream

_COMMANDS_AT_ONCE = 100

log = logging.getLogger(__name__)


class ArchiveInbox:
    def __init__(self, database: Database, entry: RegisteredStation, decoder: EpochDecoder) -> None:
        self._database, self._decoder = database, decoder
        self._station, self._name = entry.id, entry.name
        self._unreadable: set[Stream] = set()  # reported in this run
        self._news: list[str] = []  # of this transaction, told only once it is on disk

    def cursor(self, stream: Stream) -> int:
        with self._database.connected() as connection:
            query = "SELECT key FROM cursors WHERE station = ? AND stream = ?"
            return int((connection.execute(query, (self._station, int(stream))).fetchone() or [0])[0])

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        self._news = []
        with self._database.transaction() as connection:
            for entry in entries:
                if isinstance(entry, Gap):
                    when = format_utc(min(entry.key * MILLISECOND, MAX_KEY))
                    self._note(connection, f"the box deleted {stream.name.lower()} up to {when} before they got here")
                else:
                    self._file(connection, stream, entry)
            connection.execute("REPLACE INTO cursors VALUES (?, ?, ?)", (self._station, int(stream), entries[-1].key))
        for line in self._news:
            log.warning("%s: %s", self._name, line)

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        with self._database.connected() as connection:
            query = "SELECT key, payload FROM commands WHERE station = ? AND key > ? ORDER BY key LIMIT ?"
            return [Item(*row) for row in connection.execute(query, (self._station, after, _COMMANDS_AT_ONCE))]

    def dropped(self, stream: Stream) -> int:
        return 0

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        """Commands are kept for ever, and their keys come from the clock."""

    def _file(self, connection: sqlite3.Connection, stream: Stream, item: Item) -> None:
        try:
            _FILERS.get(stream, ArchiveInbox._file_record)(self, connection, item)
        except (ValueError, OverflowError) as error:
            connection.execute("INSERT INTO unread VALUES (?, ?, ?, ?)", (self._station, int(stream), *item))
            if stream not in self._unreadable:
                self._unreadable.add(stream)
                self._note(connection, f"one of its {stream.name.lower()} is kept but cannot be read: {error}")

    def _file_solution(self, connection: sqlite3.Connection, item: Item) -> None:
        key = time_key(decode_solution(item.payload).time_ns)
        if not connection.execute(
            "INSERT OR IGNORE INTO solutions VALUES (?, ?, ?)", (self._station, key, item.payload)
        ).rowcount:
            raise ValueError("there is already a solution of its time")

    def _file_block(self, connection: sqlite3.Connection, item: Item) -> None:
        records = self._decoder.decode(item.payload)
        last_ns = max((record.time_ns for record in records if isinstance(record, Epoch)), default=None)
        has_station = any(isinstance(record, Station) for record in records)
        row = (self._station, item.key, last_ns, has_station, item.payload)
        connection.execute("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", row)

    def _file_record(self, connection: sqlite3.Connection, item: Item) -> None:
        archive = Archive(connection, self._station)
        match payload := decode(item.payload):
            case AlarmRecord():
                if archive.add_alarm("box", payload):
                    self._news.append(f"{payload.name} {payload.change} at {format_utc(payload.time_ns)}")
            case Event():
                archive.add_event(payload)
            case Setup():
                connection.execute("REPLACE INTO setups VALUES (?, ?, ?)", (self._station, *item))
            case Excerpt():
                self._file_excerpt(connection, payload)
            case _:
                raise ValueError(f"a {type(payload).__name__.lower()} does not belong in this stream")

    def _file_excerpt(self, connection: sqlite3.Connection, excerpt: Excerpt) -> None:
        """An answer has no holes. One that starts again replaces what there was, unless that was whole."""
        place, where = (self._station, excerpt.request), "FROM excerpts WHERE station = ? AND request = ?"
        last = f"SELECT start + length(data), is_last {where} ORDER BY start DESC LIMIT 1"
        size, is_whole = connection.execute(last, place).fetchone() or (0, False)
        if is_whole:
            return
        if not excerpt.offset:
            connection.execute(f"DELETE {where}", place)
        elif excerpt.offset != size:
            raise ValueError("a part before it is missing")
        connection.execute("REPLACE INTO excerpts VALUES (?, ?, ?, ?, ?)", (self._station, *excerpt))

    def _note(self, connection: sqlite3.Connection, text: str) -> None:
        Archive(connection, self._station).add_event(Event(None, "hub", text))
        self._news.append(text)


_FILERS: dict[Stream, Callable[[ArchiveInbox, sqlite3.Connection, Item], None]] = {
    Stream.SOLUTIONS: ArchiveInbox._file_solution,
    Stream.EPOCHS: ArchiveInbox._file_block,
}
