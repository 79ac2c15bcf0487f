"""The commands of an archive that is older than what its boxes remember."""

import sqlite3
from collections.abc import Sequence

from edge.hub.archive.database import Database
from edge.hub.archive.station import read_state
from edge.link.payloads import Event, encode
from edge.link.replication import Item, Outbox, Stream

LAST_COMMANDS = "restored commands"  # in the archive's state: each station's last key in the backup


class CheckedOutbox:
    """Stands between the link and a station's outbox, and keeps new commands above the box's cursor.

    Their keys come from the hub's clock, and a box passes over any that is not above its last. After a restore on a
    computer whose clock is behind, an order would wait for ever.
    """

    def __init__(self, outbox: Outbox, database: Database, station: int) -> None:
        self._outbox, self._database, self._station = outbox, database, station

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        return self._outbox.read(stream, after, limit_bytes)

    def dropped(self, stream: Stream) -> int:
        return self._outbox.dropped(stream)

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        self._outbox.acknowledge(stream, cursor)
        if stream is not Stream.COMMANDS or not cursor:
            return
        with self._database.connected() as connection:
            query = "SELECT 1 FROM commands WHERE station = ? AND key = ?"
            if not connection.execute(query, (self._station, cursor)).fetchone():
                with self._database.transaction():
                    self._go_past(connection, cursor)

    def _go_past(self, connection: sqlite3.Connection, cursor: int) -> None:
        """The box's last command is not in this archive, so it has had none that was given since the restore."""
        restored = read_state(connection, LAST_COMMANDS)
        after = cursor if restored is None else restored.get(str(self._station), 0)
        query = "SELECT key, payload FROM commands WHERE station = ? AND key > ? ORDER BY key"
        given = connection.execute(query, (self._station, after)).fetchall()
        if given and given[0][0] < cursor:
            connection.execute("DELETE FROM commands WHERE station = ? AND key > ?", (self._station, after))
            rows = [(self._station, cursor + place, payload) for place, (_, payload) in enumerate(given, 1)]
            connection.executemany("INSERT INTO commands VALUES (?, ?, ?)", rows)
        lost = encode(Event(None, "hub", "the commands up to here are not in this archive"))  # which no box acts on
        connection.execute("INSERT INTO commands VALUES (?, ?, ?)", (self._station, cursor, lost))
