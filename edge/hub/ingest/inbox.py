"""Filing what a box sends in the archive. What cannot be read is kept, and read once the hub is upgraded."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from edge.alarm.tarp import Revision
from edge.formats.compact import EpochDecoder, decode_solution
from edge.gnss.records import AlarmRecord, Epoch, Station
from edge.gnss.time import MILLISECOND, format_utc
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive, write_state
from edge.hub.site.register import RegisteredStation
from edge.link.payloads import HISTORY_KEY, Event, Excerpt, Setup, decode, encode, time_key
from edge.link.replication import MAX_KEY, Gap, Item, Stream
from edge.link.replication.streams import UPWARD

HANDED_BACK = (
    "handed back"  # with a key, in the archive's state: a revision of the plan that the hub has yet to look at
)
_COMMANDS_AT_ONCE = 100
_UNREAD_AT_ONCE = {
    Stream.EPOCHS: 20,
    Stream.SOLUTIONS: 2000,
}  # so that live records wait little; other streams go whole
_UNREADABLE = (ValueError, OverflowError)

log = logging.getLogger(__name__)


class ArchiveInbox:
    """The link's Inbox for one station's records, and its Outbox for that station's commands."""

    def __init__(self, database: Database, entry: RegisteredStation, decoder: EpochDecoder) -> None:
        self.plan: Item | None = None  # the revision in force, for a monitor
        self.upgrade: Sequence[Item] = ()  # while it is this box's turn
        self._database, self._decoder = database, decoder
        self._station, self._name = entry.id, entry.name
        self._command_cursor: int | None = None  # once the box has said in this run
        self._unreadable: set[Stream] = set()  # reported in this run
        self._reread: set[Stream] = set()  # likewise
        self._news: list[str] = []  # of this transaction, told only once it is on disk

    def cursor(self, stream: Stream) -> int:
        with self._database.connected() as connection:
            query = "SELECT key FROM cursors WHERE station = ? AND stream = ?"
            return int((connection.execute(query, (self._station, int(stream))).fetchone() or [0])[0])

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        with self._transaction() as connection:
            for entry in entries:
                if isinstance(entry, Gap):
                    when = format_utc(min(entry.key * MILLISECOND, MAX_KEY))
                    self._note(connection, f"the box deleted {stream.name.lower()} up to {when} before they got here")
                else:
                    self._file_or_keep(connection, stream, entry)
            connection.execute("REPLACE INTO cursors VALUES (?, ?, ?)", (self._station, int(stream), entries[-1].key))

    def reread(self, stream: Stream, after: int) -> int | None:
        """File the next kept items that can be read now. Returns the row to go on after, or None at the end.

        An item leaves `unread` in the transaction that files it, so a power cut neither loses nor repeats it.
        """
        query = "SELECT rowid, key, payload FROM unread WHERE rowid > ? AND (station, stream) = (?, ?) ORDER BY rowid"
        most = _UNREAD_AT_ONCE.get(stream, -1)
        with self._transaction() as connection:
            rows = connection.execute(f"{query} LIMIT ?", (after, self._station, int(stream), most)).fetchall()
            for row, key, payload in rows:
                try:
                    self._file(connection, stream, Item(key, payload), is_overdue=True)
                except _UNREADABLE:
                    continue
                connection.execute("DELETE FROM unread WHERE rowid = ?", [row])
                if stream not in self._reread:
                    self._reread.add(stream)
                    self._note(
                        connection, f"{stream.name.lower()} that were kept unread can now be read, and are filed"
                    )
        return rows[-1][0] if len(rows) == most else None

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        if stream is Stream.UPGRADE:
            return [piece for piece in self.upgrade if piece.key > after][:2]
        if stream is Stream.PLAN:
            return [plan] if (plan := self.plan) and plan.key > after else []
        with self._database.connected() as connection:
            archive = Archive(connection, self._station)
            if stream is Stream.HISTORY:
                history = archive.history() if after < HISTORY_KEY else None
                return [Item(HISTORY_KEY, encode(history._replace(site=None) if after else history))] if history else []
            query = "SELECT key, payload FROM commands WHERE station = ? AND key > ? AND substr(payload, 1, 1) != x'11'"
            query += " ORDER BY key"  # an event only holds the place of a command
            commands = [Item(*row) for row in connection.execute(query, (self._station, after))]
            done = _carried_out(archive) if commands else set()
            return [command for command in commands if command.key not in done][:_COMMANDS_AT_ONCE]

    def dropped(self, stream: Stream) -> int:
        return 0

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        """Commands are kept for ever, and their keys come from the clock."""
        if stream is Stream.COMMANDS:
            self._command_cursor = cursor

    def has_all_commands(self) -> bool:
        return self._command_cursor is not None and not self.read(Stream.COMMANDS, self._command_cursor, 0)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._database.transaction() as connection:
            news = self._news = list[str]()
            yield connection
        for line in news:
            log.warning("%s: %s", self._name, line)

    def _file_or_keep(self, connection: sqlite3.Connection, stream: Stream, item: Item) -> None:
        try:
            self._file(connection, stream, item)
        except _UNREADABLE as error:
            connection.execute("INSERT INTO unread VALUES (?, ?, ?, ?)", (self._station, int(stream), *item))
            if stream not in self._unreadable:
                self._unreadable.add(stream)
                self._note(connection, f"one of its {stream.name.lower()} is kept but cannot be read: {error}")

    def _file(self, connection: sqlite3.Connection, stream: Stream, item: Item, is_overdue: bool = False) -> None:
        if stream is Stream.SOLUTIONS:
            self._file_solution(connection, item)
        elif stream is Stream.EPOCHS:
            self._file_block(connection, item)
        else:
            self._file_record(connection, item, is_overdue)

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

    def _file_record(self, connection: sqlite3.Connection, item: Item, is_overdue: bool) -> None:
        archive = Archive(connection, self._station)
        match payload := decode(item.payload):
            case AlarmRecord():
                if archive.add_overdue_alarm(payload) if is_overdue else archive.add_alarm("box", payload):
                    self._news.append(f"{payload.name} {payload.change} at {format_utc(payload.time_ns)}")
            case Event():
                archive.add_event(payload)
            case Setup():
                archive.add_setup(item, payload)
            case Revision():
                write_state(
                    connection, f"{HANDED_BACK} {self._station} {payload.key}", [self._station, item.payload.hex()]
                )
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


def _carried_out(archive: Archive) -> set[object]:
    """The keys of answered commands. A blank or older card asks for them again, and must not get them."""
    orders = {record.evidence.get("order") for record in archive.datum_records(with_blasts=True)}
    given = archive.orders()  # a card may be changed during maintenance, and a blast that is off must stay so
    orders -= {each.key for each in given if each.calls_off}
    orders -= {max((each.key or 0 for each in given if each.kind == "maintenance"), default=0)}
    return orders | {answer.key for answer in archive.answers() if answer.is_whole}


class Rereader:
    """Tries once in each run of the hub to read what is kept as unreadable, so an upgrade needs no further step."""

    def __init__(self, database: Database, entries: Iterable[RegisteredStation], decoder: EpochDecoder) -> None:
        self._database = database
        self._inboxes = {entry.id: ArchiveInbox(database, entry, decoder) for entry in entries}
        self._due: list[tuple[int, Stream, int]] | None = None  # station, stream, and the row to go on after

    def work(self) -> bool:
        """File all alarms, events and answers, then a batch of solutions or epochs. False once all has been tried."""
        if self._due is None:
            with self._database.connected() as connection:
                kept = set(connection.execute("SELECT DISTINCT station, stream FROM unread"))
            streams = sorted(UPWARD, key=lambda stream: stream in _UNREAD_AT_ONCE)
            self._due = [(each, stream, 0) for stream in streams for each in self._inboxes if (each, stream) in kept]
        while self._due:
            station, stream, after = self._due[0]
            reached = self._inboxes[station].reread(stream, after)
            self._due[:1] = [] if reached is None else [(station, stream, reached)]
            if stream in _UNREAD_AT_ONCE:
                break
        return bool(self._due)
