"""Writing the box's database, and the second copy of what no replay can bring back."""

import json
import sqlite3
import threading
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MILLISECOND
from edge.store.database import (
    SCHEMA,
    Event,
    Reader,
    StoredOrder,
    Stream,
    alarm_row,
    checksum,
    insert,
    setup_event,
    solution_row,
)
from edge.store.folder import database_path, replace_durably, second_copy_path, sync
from edge.store.rebuild import finish_rebuild, rebuild
from edge.store.schema import MOST_VERSIONS, NewerFormatError
from edge.store.summaries import QUARTER_NS

VERSION = 1  # of the second copy's file
KEPT_TWICE = ("datum", "position", "names", "site", "levels", "plans")
UNSTORED_SOLUTIONS = 50_000  # kept while the card refuses them
UNSTORED_RECORDS = 1000
_QUARTERS_AT_ONCE = 8  # so that the box goes on solving while a rebuilt database is summarised
# A page that changes often is copied from the write-ahead log once in each round of it, so a long log spares the card.
_SETTINGS = "PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 1500; PRAGMA journal_size_limit = 1700000"
# An update spares the index's page, but only a replacement reuses the pages of a large value.
_UPDATE = "INSERT INTO state VALUES (?1, ?2, ?3) ON CONFLICT (name) DO UPDATE SET checksum = ?2, value = ?3"
_REPLACE, _LARGE_BYTES = "REPLACE INTO state VALUES (?, ?, ?)", 8192
_ALARM_ONCE = """
INSERT INTO alarms SELECT ?1, ?2, ?3, ?4, ?5 WHERE NOT EXISTS (
    SELECT 1 FROM alarms WHERE time_ns = ?2 AND name = ?3 AND change = ?4 AND (name != 'datum' OR evidence = ?5)
)"""


class SecondCopy(NamedTuple):
    """What is kept twice: the datum, the record of the site, orders, levels, plans and a reference's position.

    It is written before the database, so it is never the older of the two.
    """

    values: dict[str, str]
    orders: list[StoredOrder]


class DamagedCopyError(PitwallError):
    """The second copy cannot be read, so the database's must serve."""


def write_second_copy(data_dir: Path, copy: SecondCopy) -> None:
    text = json.dumps({"version": VERSION, "checksum": checksum(json.dumps(copy)), **copy._asdict()}, indent=1)
    replace_durably(second_copy_path(data_dir), [text.encode()])


def read_second_copy(data_dir: Path) -> SecondCopy:
    """The second copy, which is empty if there has been nothing to keep."""
    path = second_copy_path(data_dir)
    try:
        fields = json.loads(path.read_bytes())
        if fields["version"] in range(VERSION + 1, MOST_VERSIONS + 1):
            raise NewerFormatError(path, fields["version"], VERSION)
        copy = SecondCopy(fields["values"], [StoredOrder(*row) for row in fields["orders"]])
        if fields["version"] != VERSION or fields["checksum"] != checksum(json.dumps(copy)):
            raise ValueError("its checksum or version is wrong")
    except FileNotFoundError:
        return SecondCopy({}, [])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedCopyError(f"{path}: cannot be read: {error}") from None
    return copy


class _Rows:
    """Changes that are not yet on the card."""

    def __init__(self) -> None:
        self.solutions: deque[Solution] = deque(maxlen=UNSTORED_SOLUTIONS)
        self.alarms: deque[tuple[int, AlarmRecord]] = deque(maxlen=UNSTORED_RECORDS)
        self.events: deque[Event] = deque(maxlen=UNSTORED_RECORDS)
        self.blocks: deque[tuple[int, bytes]] = deque(maxlen=UNSTORED_RECORDS)
        self.renumbered: tuple[int, int] | None = None
        self.state: dict[str, str | bytes | None] = {}  # None to forget it
        self.second_copy: SecondCopy | None = None  # if it is due

    def extend(self, later: "_Rows") -> None:
        self.solutions += later.solutions
        self.alarms += later.alarms
        self.events += later.events
        self.blocks += later.blocks
        self.state |= later.state
        self.renumbered = later.renumbered or self.renumbered
        if copy := later.second_copy:
            self.second_copy = SecondCopy(dict(copy.values), list(copy.orders))


class Writer:
    """Gathers changes, and stores them all or none. What the card refuses is kept for the next commit.

    One thread gathers and seals. Another may `store` what is sealed meanwhile. `set_delivered` is for any thread.
    """

    def __init__(self, data_dir: Path, copy: SecondCopy | None = None, must_rebuild: bool = False) -> None:
        """edge.store.recovery gives the arguments for a folder that has been used before."""
        self.path = database_path(data_dir)
        self.fault: str | None = None
        self.is_damaged = False  # since it was opened: open the store again
        self.connection: sqlite3.Connection | None = None
        self._copy = copy or SecondCopy({}, [])
        self._must_rebuild = must_rebuild
        self._gathered, self._sealed = _Rows(), _Rows()
        self._storing = threading.RLock()
        self._deliveries: dict[tuple[str, str], int] = {}
        self._stored_deliveries: dict[tuple[str, str], int] = {}

    @property
    def has_blocks(self) -> bool:
        """Whether blocks of epochs wait for a commit."""
        return bool(self._gathered.blocks)

    @property
    def gathered(self) -> int:
        """The solutions since the last seal."""
        return len(self._gathered.solutions)

    def add_solutions(self, solutions: Iterable[Solution]) -> None:
        """Gather solutions. One whose time is already stored is left out."""
        self._gathered.solutions.extend(solutions)

    def add_alarms(self, records: Iterable[AlarmRecord]) -> None:
        """Gather alarm records. Their keys are fixed now, as they may be sent while the card refuses them."""
        told = self._told("alarms")
        self._gathered.alarms.extend((max(told + 1, record.time_ns // MILLISECOND), record) for record in records)

    def add_event(self, event: Event) -> None:
        self._gathered.events.append(event)

    def add_setup(self, time_ns: int | None, payload: bytes) -> None:
        """Queue a set-up for the hub. It takes its turn among the events, and is never shown as one."""
        self._gathered.events.append(setup_event(time_ns, payload))

    def renumber_events(self, after: int, until: int) -> None:
        """Give new keys to the events in that range, whose own a receiver has had for events that were lost."""
        self._gathered.renumbered = after, until

    def add_block(self, key: int, data: bytes) -> None:
        """Gather a block of raw epochs. One whose key is taken is left out."""
        self._gathered.blocks.append((key, data))

    def add_order(self, order: StoredOrder) -> None:
        if all(each.ticket != order.ticket for each in self._copy.orders):
            self._copy.orders.append(order)
        self._gathered.second_copy = self._copy

    def set(self, name: str, value: str | bytes) -> None:
        self._gathered.state[name] = value
        if name in KEPT_TWICE and isinstance(value, str):
            self._copy.values[name], self._gathered.second_copy = value, self._copy

    def forget(self, *names: str) -> None:
        for name in names:
            self._gathered.state[name] = None
            if self._copy.values.pop(name, None):
                self._gathered.second_copy = self._copy

    def drop_orders(self, tickets: Iterable[str]) -> None:
        dropped = set(tickets)
        self._copy.orders[:] = [order for order in self._copy.orders if order.ticket not in dropped]
        self._gathered.second_copy = self._copy

    def edit_orders(self, edit: Callable[[str], str]) -> None:
        self._copy.orders[:] = [StoredOrder(ticket, edit(text)) for ticket, text in self._copy.orders]
        self._gathered.second_copy = self._copy

    def correct(self, work: Callable[[sqlite3.Connection], None]) -> None:
        """Change stored rows in one transaction, after a commit. PitwallError if the card refuses either."""
        with self._storing:
            try:
                if not self.fault:
                    with self._connected() as connection:
                        work(connection)
            except (sqlite3.Error, OSError) as error:
                self.fail(error)
            if self.fault:
                raise PitwallError(self.fault)

    def renew_copies(self) -> None:
        """Have the next commit write both copies of what is kept twice."""
        self._gathered.state |= self._copy.values
        self._gathered.second_copy = self._copy

    def set_delivered(self, name: str, stream: Stream, key: int) -> None:
        """The receiver of that name has all of the stream up to and including `key`, which may also fall.

        It is stored with the next commit. To the quota, delivered means delivered to every name that it knows;
        so name each receiver from the start, with 0.
        """
        self._deliveries[name, stream] = key

    def commit(self) -> None:
        """Stores all. On return it is on the card, or else `fault` says why not."""
        with self._storing:
            self.seal()
            self.store()

    def seal(self) -> None:
        """Ends what the next `store` takes."""
        with self._storing:
            self._sealed.extend(self._gathered)
            self._gathered = _Rows()

    def store(self) -> None:
        with self._storing:
            deliveries = self._deliveries.copy()
            try:
                if self._sealed.second_copy:
                    write_second_copy(self.path.parent, self._sealed.second_copy)
                with self._connected() as connection:
                    self._store_rows(connection)
                    self._store_deliveries(connection, deliveries)
            except (sqlite3.Error, OSError, NewerFormatError) as error:
                self.fail(error)
            else:
                self.fault, self._sealed, self._stored_deliveries = None, _Rows(), deliveries

    def fail(self, error: Exception) -> None:
        """Note a fault. SQLite reports damage as a plain DatabaseError, and a card that refuses as a subclass."""
        self.is_damaged |= type(error) is sqlite3.DatabaseError and not self._must_rebuild
        self.fault = f"{self.path}: cannot be written: {getattr(error, 'strerror', error)}"
        self.close()

    def close(self) -> None:
        if self.connection:
            self.connection.close()
            self.connection = None

    def _store_rows(self, connection: sqlite3.Connection) -> None:
        for name, value in self._sealed.state.items():
            if value is None:
                connection.execute("DELETE FROM state WHERE name = ?", [name])
            else:
                connection.execute(_REPLACE if len(value) > _LARGE_BYTES else _UPDATE, [name, checksum(value), value])
        insert(connection, "solutions", list(map(solution_row, self._sealed.solutions)))
        if copy := self._sealed.second_copy:
            connection.execute("DELETE FROM orders")
            insert(connection, "orders", [(key, *order) for key, order in enumerate(copy.orders, 1)])
        key = self._last_key(connection, "alarms")
        for least_key, record in self._sealed.alarms:
            key = max(key + 1, least_key)
            connection.execute(_ALARM_ONCE, alarm_row(key, record))
        insert(connection, "blocks", list(self._sealed.blocks))
        self._store_events(connection)
        if not self._sealed.alarms:  # which wait for nothing
            _summarise(Reader(connection))

    def _store_events(self, connection: sqlite3.Connection) -> None:
        key = max(self._last_key(connection, "events"), self._told("events"))
        if self._sealed.renumbered:
            query = "SELECT key FROM events WHERE key > ? AND key <= ? ORDER BY key"
            for (old,) in connection.execute(query, self._sealed.renumbered).fetchall():
                connection.execute("UPDATE events SET key = ? WHERE key = ?", [key := key + 1, old])
        for event in self._sealed.events:
            key = max(key + 1, (event.time_ns or 0) // MILLISECOND)
            insert(connection, "events", [(key, *event)])

    def _last_key(self, connection: sqlite3.Connection, table: str) -> int:
        query = f"SELECT max(key) FROM {table} UNION SELECT max(key) FROM delivered WHERE stream = ?"
        return int(max(key or 0 for (key,) in connection.execute(query, [table])))

    def _told(self, table: str) -> int:
        return max((key for (_, stream), key in self._deliveries.copy().items() if stream == table), default=0)

    def _store_deliveries(self, connection: sqlite3.Connection, deliveries: dict[tuple[str, str], int]) -> None:
        for place, key in deliveries.items() - self._stored_deliveries.items():
            connection.execute("REPLACE INTO delivered VALUES (?, ?, ?)", [*place, key])

    def _connected(self) -> sqlite3.Connection:
        if self.connection and not self.path.exists():
            raise sqlite3.DatabaseError("it has been removed")
        if self.connection is None:
            finish_rebuild(self.path)
            if self._must_rebuild or not self.path.exists():
                rebuild(self.path)
                self._must_rebuild = False
            self.connection = SCHEMA.open_to_write(self.path, _SETTINGS, timeout=1.0, check_same_thread=False)
            sync(self.path.parent)
        return self.connection


def _summarise(database: Reader) -> None:
    for start_ns in database.summaries.due(database.last_key("solutions"), _QUARTERS_AT_ONCE):
        database.summaries.store(start_ns, database.solution_bins(start_ns, start_ns + QUARTER_NS))
