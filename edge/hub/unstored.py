"""What a hub shows while it cannot store, so that a full disk or a broken archive hides no alarm.

The hub keeps in memory the few rows that a status needs. While it cannot store, it serves them on its socket, with
what it has heard since. A reader makes a small archive of them in memory, and reads that as it would the real one.
"""

import hashlib
import json
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord
from edge.hub.archive.database import SCHEMA, UnwritableError, snapshot
from edge.hub.archive.station import IS_ORDER, Archive, Reports, write_state
from edge.hub.config import HubConfig
from edge.link.payloads import Setup, decode
from edge.link.replication import Gap, Inbox, Item, Latest, Stream
from edge.link.replication.streams import UNCOMMITTED_BYTES
from edge.store.local_socket import answer_of

VERSION = 1
REFILL = "refill"  # in the archive's state: the moment before which the boxes' records may have been told already
_HELD_STREAMS = (Stream.ALARMS, Stream.EVENTS)  # the second for the names of the levels
_OFFERED_AGAIN_S = 30.0  # the link tries every few seconds, for as long as it has the entries

Rows = dict[str, list[list[Any]]]  # by table; bytes are a list of their hexadecimal

_OF_THE_SITE = {
    "cursors": "SELECT * FROM cursors",
    "changes": "SELECT * FROM changes",
    "reports": "SELECT * FROM reports",
    "state": "SELECT * FROM state",
    "alarms": "SELECT * FROM alarms WHERE id IN (SELECT last FROM changes UNION SELECT acknowledgement FROM changes)",
}
_OF_A_STATION = {
    "alarms": "SELECT * FROM alarms WHERE station = ? AND origin = 'box' AND name = 'datum' AND change != 'blast'",
    "setups": "SELECT * FROM setups WHERE station = ? ORDER BY key DESC LIMIT 1",
    "solutions": "SELECT * FROM solutions WHERE station = ? ORDER BY key DESC LIMIT 1",
    "blocks": "SELECT station, key, last_ns, 0, NULL FROM blocks WHERE station = ? ORDER BY last_ns DESC LIMIT 1",
    "events": "SELECT * FROM events WHERE station = ? ORDER BY id DESC LIMIT 10",
    "commands": f"SELECT * FROM commands WHERE station = ? AND {IS_ORDER}",
}


def renew_rows(rows: Rows, connection: sqlite3.Connection, stations: Sequence[int]) -> None:
    """Read the rows from which these stations' statuses are made. A damaged table keeps its old ones, and raises."""
    damage = None
    for table in _OF_THE_SITE | _OF_A_STATION:
        try:
            found = connection.execute(_OF_THE_SITE[table]).fetchall() if table in _OF_THE_SITE else []
            for station in stations if table in _OF_A_STATION else ():
                found += connection.execute(_OF_A_STATION[table], [station])
            rows[table] = [[[each.hex()] if isinstance(each, bytes) else each for each in row] for row in found]
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError as error:
            damage = error
    if damage:
        raise damage


class CheckedInbox:
    """Stands between the link and a station's inbox. It holds what the archive refuses, and lets no hole be made.

    The link remembers cursors. If the archive's is not the one that the link was told, the archive has changed.
    """

    def __init__(self, inbox: Inbox, restart: Callable[[], None], last_read: Callable[[Stream], int]) -> None:
        """`last_read` gives a cursor as the archive last showed it, or 0 if it never has."""
        self._inbox, self._restart, self._last_read = inbox, restart, last_read
        self._told: dict[Stream, int] = {}
        self._has_guessed = False
        self._refused: dict[Stream, tuple[float, str, Sequence[Item | Gap]]] = {}  # when, why and what

    def cursor(self, stream: Stream) -> int:
        """A box sends nothing until it has a cursor, so alarms get one even from an archive that cannot be read."""
        try:
            cursor = self._inbox.cursor(stream)
        except UnwritableError:
            if stream not in _HELD_STREAMS:
                raise
            cursor, self._has_guessed = self._told.get(stream, self._last_read(stream)), True
        if cursor < self._told.get(stream, 0):
            self._restart()
        self._told[stream] = cursor
        return cursor

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        try:
            if self._inbox.cursor(stream) != self._told.get(stream):
                raise PitwallError("the archive has changed, so the box is asked again")
            self._inbox.commit(stream, entries)
            self._told[stream] = self._inbox.cursor(stream)
        except UnwritableError as error:
            held = entries if stream in _HELD_STREAMS else ()
            self._refused = self._refused | {stream: (time.monotonic(), str(error), held)}
            raise
        self._refused = {each: refusal for each, refusal in self._refused.items() if each != stream}

    def start_again(self) -> None:
        """The archive is another one."""
        self._told, self._refused = {}, {}
        self._restart()

    def stop_guessing(self) -> None:
        """The archive can be read again."""
        if self._has_guessed:
            self._has_guessed = False
            self._restart()

    @property
    def faults(self) -> list[str]:
        return [fault for _, fault, _ in self._still_refused().values()]

    def held(self) -> list[Item]:
        """The alarm records and events that wait. Of a whole history that does not fit, the end is missing."""
        held = []
        for stream, (_, _, entries) in self._still_refused().items():
            items = [entry for entry in entries if isinstance(entry, Item)]
            if self._told.get(stream) or sum(len(item.payload) for item in items) < UNCOMMITTED_BYTES // 2:
                held += items
        return held

    def _still_refused(self) -> dict[Stream, tuple[float, str, Sequence[Item | Gap]]]:
        since_s = time.monotonic() - _OFFERED_AGAIN_S
        return {stream: refusal for stream, refusal in self._refused.items() if refusal[0] > since_s}


class Waiting(NamedTuple):
    """What the hub could not store of one station."""

    station: int
    items: Sequence[Item]  # from the box
    alarms: Sequence[AlarmRecord]  # the hub's own
    reports: Mapping[Latest, bytes]


def unstored_answer(rows: Rows, state: Mapping[str, Any], waiting: Sequence[Waiting]) -> bytes:
    stations = [
        {
            "id": each.station,
            "items": [(key, payload.hex()) for key, payload in each.items],
            "alarms": each.alarms,
            "reports": [(topic, payload.hex()) for topic, payload in each.reports.items()],
        }
        for each in waiting
    ]
    return json.dumps({"version": VERSION, "rows": rows, "state": state, "stations": stations}).encode()


def socket_name(data_dir: Path) -> str:
    """By its path, as the folder may be gone."""
    return f"pitwall-hub-{hashlib.sha256(bytes(data_dir.resolve())).hexdigest()[:32]}"


class Unstored(NamedTuple):
    connection: sqlite3.Connection  # to the archive in memory
    last_stored: int  # the alarm records with higher ids are on no disk


@contextmanager
def unstored(config: HubConfig) -> Iterator[Unstored | None]:
    """None unless the hub runs and cannot store."""
    fields = {}
    with suppress(ValueError):
        fields = json.loads(answer_of(socket_name(config.data_dir), config.folder, config.data_dir))
    if fields.get("version") != VERSION:
        yield None
        return
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        connection.executescript(";".join(SCHEMA.steps))
        for table, rows in fields["rows"].items():
            for row in rows:
                values = [bytes.fromhex(each[0]) if isinstance(each, list) else each for each in row]
                connection.execute(f"REPLACE INTO {table} VALUES (?{', ?' * (len(row) - 1)})", values)
        (last_stored,) = connection.execute("SELECT max(coalesce(max(id), 0), 0) FROM alarms").fetchone()
        for name, value in fields["state"].items():
            write_state(connection, name, value)
        for station in fields["stations"]:
            _file(connection, station)
        yield Unstored(connection, last_stored)


def _file(connection: sqlite3.Connection, station: dict[str, Any]) -> None:
    archive = Archive(connection, station["id"])
    for key, text in station["items"]:
        with suppress(ValueError, OverflowError):
            match decode(payload := bytes.fromhex(text)):
                case AlarmRecord() as record:
                    archive.add_alarm("box", record)
                case Setup():
                    connection.execute("REPLACE INTO setups VALUES (?, ?, ?)", (station["id"], key, payload))
    for fields in station["alarms"]:
        archive.add_alarm("hub", AlarmRecord(*fields))
    Reports(connection, station["id"]).store({Latest(topic): bytes.fromhex(text) for topic, text in station["reports"]})


@contextmanager
def present(config: HubConfig) -> Iterator[sqlite3.Connection]:
    """The site as it is now, for a status: the archive, or the hub's memory while that knows more."""
    with unstored(config) as memory:
        if memory:
            yield memory.connection
        else:
            with snapshot(config.data_dir) as connection:
                yield connection
