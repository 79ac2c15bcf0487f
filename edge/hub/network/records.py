"""The network solution in the archive: its state, its alarms and datums, and operators' orders."""

import json
import logging
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from edge.alarm.orders import OLDEST_BLAST_NS, Order
from edge.alarm.tarp import Tarp
from edge.errors import PitwallError
from edge.formats.compact import decode_solution, encode_solution
from edge.gnss.coordinates import vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MINUTE, format_utc
from edge.hub.archive.station import Archive, limits, read_state, write_state
from edge.hub.blasts import blasts_of
from edge.hub.network.health import STALE
from edge.hub.network.inputs import Membership
from edge.link import payloads
from edge.network.congruence import AlarmChange
from edge.network.frame import NetworkFrame, read_frame
from edge.network.solver import Network, NetworkRow

log = logging.getLogger(__name__)


# The network's own tables in the archive, so that its state and its alarms change in one transaction.

_FRAME = "network frame"
_TABLES = (
    "network_checkpoint (part PRIMARY KEY, payload)",
    "network_rows (time_ns, name, payload, words, PRIMARY KEY (time_ns, name)) WITHOUT ROWID",
)


def create_tables(connection: sqlite3.Connection) -> None:
    for table in _TABLES:
        connection.execute(f"CREATE TABLE IF NOT EXISTS {table}")


def load(connection: sqlite3.Connection) -> tuple[NetworkFrame, dict[str, bytes]]:
    if not (frame := read_state(connection, _FRAME)):
        return NetworkFrame(), {}
    return read_frame(frame), dict(connection.execute("SELECT part, payload FROM network_checkpoint"))


def save(connection: sqlite3.Connection, frame: NetworkFrame, parts: Mapping[str, bytes]) -> None:
    write_state(connection, _FRAME, frame.to_json())
    connection.execute("DELETE FROM network_checkpoint")
    connection.executemany("INSERT INTO network_checkpoint VALUES (?, ?)", parts.items())


def add_rows(connection: sqlite3.Connection, rows: Iterable[NetworkRow]) -> None:
    for name, solution, references, note in rows:
        payload = encode_solution(solution._replace(alarm="none"))
        words = json.dumps([solution.alarm, references, note], separators=(",", ":"))
        connection.execute("REPLACE INTO network_rows VALUES (?, ?, ?, ?)", (solution.time_ns, name, payload, words))


def forget_unfounded(connection: sqlite3.Connection) -> None:
    """Deletes the rows that are later than every epoch in the archive."""
    connection.execute("DELETE FROM network_rows WHERE time_ns > (SELECT max(last_ns) FROM blocks)")


def stored_rows(connection: sqlite3.Connection, start_ns: int | None, end_ns: int | None) -> Iterator[NetworkRow]:
    if not read_state(connection, _FRAME):
        raise PitwallError("the hub has no network solution: it needs [network] in its configuration, and raw epochs")
    query = "SELECT name, payload, words FROM network_rows WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns, name"
    for name, payload, words in connection.execute(query, limits(start_ns, end_ns)):
        alarm, references, note = json.loads(words)
        yield NetworkRow(name, decode_solution(payload)._replace(alarm=alarm), tuple(references), note)


# The network's alarms and datums, as records of the archive.

_NOT_RECORDED = {"no-data", STALE}  # a silent box has its own alarm, and `health` judges the rest


def record_changes(
    connection: sqlite3.Connection, members: Membership, network: Network, events: Sequence[AlarmChange]
) -> None:
    """Put the network's alarms and changes of datum into the archive.

    A baseline's alarms stand on its far end. A name stands there while it does for the station or any baseline.
    """
    wanted = {(members.host(subject), name) for subject, name in network.standing()}
    for station, number in members.ids.items():
        archive = Archive(connection, number)
        own = [(subject, record) for subject, record in events if members.host(subject) == station]
        for subject, record in own:
            if record.name == "datum":
                archive.add_event(payloads.Event(record.time_ns, "network", _about_datum(subject, record)))
            elif record.change == "raised" and record.name not in _NOT_RECORDED | archive.standing("network"):
                _add(archive, station, record if subject == station else _of_baseline(members, subject, record))
        standing = archive.standing("network")
        cleared = {record.name: record for _, record in own if record.change == "cleared"}
        for name in sorted(({name for host, name in wanted if host == station} ^ standing) - _NOT_RECORDED):
            change = AlarmRecord(network.time_ns, name, "raised", {"reason": "it stands in the network solution"})
            if name in standing:
                change = cleared.get(name) or AlarmRecord(network.time_ns, name, "cleared", {})
            _add(archive, station, change)


def _add(archive: Archive, station: str, record: AlarmRecord) -> None:
    if archive.add_alarm("network", record):
        log.warning("%s: %s %s at %s, by the network solution", station, *record[1:3], format_utc(record.time_ns))


def _of_baseline(members: Membership, subject: str, record: AlarmRecord) -> AlarmRecord:
    start, end = next(span[1:] for span in members.plan.spans if span.name == subject)
    more = {"baseline": subject, "reason": f"that is on baseline {subject}, {end} against {start}"}
    return record._replace(evidence=record.evidence | more)


def _about_datum(subject: str, record: AlarmRecord) -> str:
    if record.change in ("blast", "rearmed"):
        return f"in the network, {subject}: " + (
            f"a blast: {record.evidence['reason']}" if record.change == "blast" else "re-armed"
        )
    changes = {"antenna": "follows a change of antenna", "awaited": "awaits a move"}
    changes |= {"refused": f"stays, as {record.evidence.get('reason')}"}
    return f"the network's datum of {subject} {changes.get(record.change, f'is {record.change}')}"


# Operators' orders reach the network as the records that they leave in the archive.

_MOVE_LEAD_NS = 5 * MINUTE  # longer than any interval of epochs
_NEWS = """
SELECT station, time_ns, name, change, evidence FROM alarms WHERE id > ? AND (
    origin = 'network' AND change = 'acknowledged'
    OR name = 'datum' AND change IN ('reset', 'antenna', 'awaited', 'rearmed')
) ORDER BY id
"""


class PendingOrders:
    """Acknowledgements and changes of datum that wait to be given to the network."""

    def __init__(self, state: list[Any] | None) -> None:
        self._cursor: int | None = state[0] if state else None
        self._waiting: list[list[Any]] = state[1] if state else []
        self._blasts: list[list[Any]] = state[2] if state and state[2:] else []  # that it has: station and time

    def fetch(self, connection: sqlite3.Connection, time_ns: int) -> None:
        """Read new orders from the archive.

        At the network's first start, those from before its time are passed over.
        """
        news = map(list, connection.execute(_NEWS, [self._cursor or 0]))
        self._waiting += (row for row in news if self._cursor is not None or row[1] > time_ns)
        self._cursor = connection.execute("SELECT coalesce(max(id), 0) FROM alarms").fetchone()[0]

    def give(self, network: Network, members: Membership) -> None:
        """Give those that are due. A change of datum waits until the network has reached its time.

        A box that was off dates the order for a move by its first epoch at the new point, so that is given sooner.
        """
        lead_ns = {"acknowledged": math.inf, "awaited": _MOVE_LEAD_NS}
        due = [row for row in self._waiting if row[1] <= network.time_ns + lead_ns.get(row[3], 0)]
        for row in due:
            self._waiting.remove(row)
            station, _, alarm, change, evidence = row
            evidence = json.loads(evidence)
            if change == "antenna" and evidence.get("kind") == "reference":  # of the box's own baseline alone
                continue
            for name in (name for name, number in members.ids.items() if number == station):
                network.order(name, _order(alarm, change, evidence, network.time_ns))

    def give_blasts(
        self, connection: sqlite3.Connection, network: Network, members: Membership, tarp: Tarp, until_ns: int
    ) -> None:
        """From the hub's list, as a box's record comes only after the step. Each is given as its window opens."""
        since_ns = until_ns - OLDEST_BLAST_NS
        self._blasts = [each for each in self._blasts if each[1] >= since_ns]
        for name in network.monitors:
            for blast in blasts_of(connection, members.ids[name], tarp.sectors_of(name), since_ns):
                key = [name, blast.time_ns]
                if blast.is_cancelled == (key in self._blasts) and blast.order.span_ns[0] <= until_ns:
                    (self._blasts.remove if blast.is_cancelled else self._blasts.append)(key)
                    network.order(name, blast.order)

    def state(self) -> list[Any]:
        return [self._cursor, self._waiting, self._blasts]


def _order(alarm: str, change: str, evidence: dict[str, Any], time_ns: int) -> Order:
    order = Order("reset", 0, str(evidence.get("who", "")), str(evidence.get("why", "")))
    if change == "acknowledged":
        return order._replace(kind="acknowledge", name=alarm)
    if change == "rearmed":
        return order._replace(kind="rearm")
    if evidence.get("kind") == "move":  # awaited as at the box, and done at the latest when it is done there
        return order._replace(kind="move", since_ns=time_ns if change == "reset" else None)
    if change == "antenna":
        return order._replace(kind="antenna", offset_m=vector([mm / 1e3 for mm in evidence.get("offset_mm", [0] * 3)]))
    return order
