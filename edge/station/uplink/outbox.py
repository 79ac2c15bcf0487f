"""What the link may send: the database's rows, the alarm records, and the answers to requests."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from edge.formats.compact import encode_solution
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MILLISECOND
from edge.link import payloads
from edge.link.payloads import next_key, time_key
from edge.link.replication import Item, Stream
from edge.station.health import LinkHealth, now_s
from edge.station.uplink.requests import RawRequests
from edge.store.database import LAST_KEY, Reader, Table, UnreadableDatabaseError, reading
from edge.store.writer import Writer

HUB = "hub"  # the store's name for this receiver
TABLES: dict[Stream, Table] = {
    Stream.ALARMS: "alarms",
    Stream.SOLUTIONS: "solutions",
    Stream.EVENTS: "events",
    Stream.EPOCHS: "blocks",
}
_ROWS_AT_ONCE = {Stream.ALARMS: 100, Stream.SOLUTIONS: 1000, Stream.EVENTS: 100, Stream.EPOCHS: 8}


class BoxOutbox:
    """The link's Outbox on a box. Make it before the writer's first commit.

    Alarms are held in memory, so that no card can silence them.
    """

    def __init__(
        self, writer: Writer, requests: RawRequests, health: LinkHealth, names: Sequence[str], wake: Callable[[], None]
    ) -> None:
        self.names = names  # of the levels
        self.holds_back = False  # the solutions, while a replay fills holes that the hub's cursor must not pass
        self.awaits_history = False  # so solutions and set-ups may be of the wrong zero, and wait
        self.first_event_cursor: int | None = None
        self.last_keys: dict[Table, int] = dict.fromkeys(TABLES.values(), 0)  # at the start
        self._writer, self._requests, self._health, self._wake = writer, requests, health, wake
        self._alarms: list[tuple[int, AlarmRecord]] = []
        self._alarm_cursor: int | None = None
        self._dropped = dict.fromkeys(Stream, 0)
        with suppress(UnreadableDatabaseError), reading(writer.path, alone=True) as database:
            self._alarms = database.after("alarms")
            self.last_keys = {table: database.last_key(table) for table in TABLES.values()}
            self._dropped[Stream.ALARMS] = min([database.dropped("alarms"), *(key - 1 for key, _ in self._alarms[:1])])

    def add_alarms(self, records: Iterable[AlarmRecord]) -> None:
        """Offer records that the card has taken or refused. One that it takes later may go twice, and is kept once."""
        for record in records:
            last_key = max(self._alarms[-1][0] if self._alarms else 0, self._health.cursors.get("alarms", 0))
            self._alarms.append((next_key(last_key, record.time_ns // MILLISECOND * MILLISECOND), record))

    @property
    def settled_cursor(self) -> int | None:
        """The hub's cursor in the alarms, if it has said in this run that it has them all."""
        cursor = self._alarm_cursor
        return cursor if cursor is not None and all(key <= cursor for key, _ in self._alarms[-1:]) else None

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        if stream is Stream.REQUESTED:
            return self._requests.read(after)
        if stream is Stream.ALARMS:
            rows = [row for row in self._alarms if row[0] > after][: _ROWS_AT_ONCE[stream]]
            return [Item(key, payloads.encode(record)) for key, record in rows]
        if (stream is Stream.SOLUTIONS and self.holds_back) or (stream is not Stream.EPOCHS and self.awaits_history):
            return []
        with reading(self._writer.path) as database:
            return self._read(database, stream, after)

    def dropped(self, stream: Stream) -> int:
        """As of the last read."""
        return self._dropped[stream]

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        self._health.acknowledged_s = now_s()
        if stream is Stream.REQUESTED:
            self._requests.acknowledge(cursor)
            return
        table, key = TABLES[stream], _row_key(stream, cursor)
        self._health.cursors = self._health.cursors | {table: key}
        self._writer.set_delivered(HUB, table, key)
        if stream is Stream.EPOCHS:
            self._writer.set_delivered(HUB, "raw", min(cursor * MILLISECOND, LAST_KEY))
        elif stream is Stream.ALARMS:
            self._alarm_cursor = cursor
        elif stream is Stream.EVENTS and self.first_event_cursor is None:
            self.first_event_cursor = cursor
        if stream is not Stream.SOLUTIONS:  # which nothing waits for
            self._wake()

    def _read(self, database: Reader, stream: Stream, after: int) -> list[Item]:
        rows = database.after(TABLES[stream], _row_key(stream, after), _ROWS_AT_ONCE[stream])
        link_key = time_key if stream is Stream.SOLUTIONS else int
        self._dropped[stream] = link_key(database.dropped(TABLES[stream]))
        return [Item(*pair) for pair in {link_key(key): self._payload(stream, row) for key, row in rows}.items()]

    def _payload(self, stream: Stream, row: Any) -> bytes:
        if stream is Stream.SOLUTIONS:
            return encode_solution(row, self.names)
        return row if isinstance(row, bytes) else payloads.encode(payloads.Event(*row))


def _row_key(stream: Stream, key: int) -> int:
    """The highest in the database that a key of the link stands for."""
    return min(key * MILLISECOND + MILLISECOND // 2 - 1, LAST_KEY) if stream is Stream.SOLUTIONS else key
