"""One station's part of the archive: its solutions, epochs, alarm records and reports."""

import json
import math
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from edge.alarm.datum import read_datums, write_datums
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.alarm.trend import Estimate, Trend
from edge.errors import PitwallError
from edge.formats.compact import EpochDecoder, decode_solution, encode_solution
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution, Station
from edge.gnss.time import HOUR, MILLISECOND, MINUTE
from edge.link.payloads import Event, Request, Setup, decode, encode, time_key
from edge.link.references import ReferenceUse, decode_use
from edge.link.replication import MAX_KEY, Item, Latest
from edge.link.replication.versions import LINK_VERSION, describe_peer, shared_repertoire
from edge.link.reports import (
    SKY_TOPICS,
    THRESHOLD_TOPICS,
    Vitals,
    decode_sky,
    decode_thresholds,
    decode_trend,
    decode_vitals,
    thresholds_digest,
)
from edge.link.upgrade import Software, decode_software
from edge.solve.sky import SkyView
from edge.state.alarms import Origin
from edge.state.export import Answer
from edge.state.series import joined
from edge.store.summaries import Bins, Summaries, single_bins

RECONCILED = "roll_utc"  # in the evidence of a record that the hub made to agree with the box
IS_ORDER, _IS_REQUEST = "substr(payload, 1, 1) = x'16'", "substr(payload, 1, 1) = x'14'"
_COMMANDS = "SELECT key, payload FROM commands WHERE station = ? AND"
_decoded = lru_cache(4096)(decode)  # every status reads the orders
_LAST_SETUP = "SELECT max(key) FROM setups WHERE station = ?"
_VALUES_LAST_NS = 5 * MINUTE  # beside a newer trend, as the radio may lose a few reports in a row
_LAST_TREND = -1  # in place of a topic: the latest trend that was of an `ok` solution
_ORBIT_LEAD_NS = 4 * HOUR  # a set is sent once, and none serves for longer


class Alarm(NamedTuple):
    """An alarm record, and who made it."""

    origin: Origin
    record: AlarmRecord


class Raised(NamedTuple):
    """An alarm that stands."""

    origin: Origin
    record: AlarmRecord
    acknowledgement: AlarmRecord | None


class Archive:
    """Reads and writes one station's rows, through a connection that the caller holds.

    Spans run from `start_ns` up to but not including `end_ns`, and None is no limit.
    """

    def __init__(self, connection: sqlite3.Connection, station: int) -> None:
        self._connection, self._station = connection, station

    @cached_property
    def names(self) -> tuple[str, ...]:
        return setup.names if (setup := self.setup()) else ()

    def names_at(self, key: int) -> Sequence[str]:
        """The levels' names by which the solution of that key was written. A new card may number them anew."""
        return next((names for until, names in self._earlier_names if key < until), self.names)

    @cached_property
    def _earlier_names(self) -> list[tuple[int, list[str]]]:
        return read_state(self._connection, f"names {self._station}") or []

    def history(self) -> Setup:
        """What a card needs to carry on the series: the set-up that last did, with all the series' datums."""
        if not (kept := read_state(self._connection, f"history {self._station}")):
            return self.setup() or Setup(Station())
        setup = self.setup(kept["setup"] * MILLISECOND) or Setup(Station())
        return setup._replace(datum=kept["datum"], names=self.names)

    def astray(self) -> str | None:
        """A fault, if the box measures from another zero than the series'. A box of the first release cannot join."""
        offset_mm = (read_state(self._connection, f"history {self._station}") or {}).get("astray_mm")
        said = "the box measures from a zero of its own, which hides {:.0f} mm since the series' datum"
        return None if offset_mm is None else said.format(offset_mm)

    def add_setup(self, item: Item, setup: Setup) -> None:
        """Store a box's set-up, and take its datums into the series. ValueError if they cannot be read."""
        history, name = self.history(), f"history {self._station}"
        try:
            kept, own = (read_datums(text) if text else [] for text in (history.datum, setup.datum))
        except PitwallError as error:
            raise ValueError(error) from None
        datums = joined(kept, own)
        if setup.names[: len(self.names)] != self.names:
            last = self._one("SELECT max(key) FROM solutions WHERE station = ?") or 0
            until = (
                time_key(own[0].time_ns) if own and own[0] not in kept else last + 1
            )  # no level stands before a datum
            write_state(self._connection, f"names {self._station}", [*self._earlier_names, (until, self.names)])
        key = (read_state(self._connection, name) or {}).get("setup") or self._one(_LAST_SETUP)
        is_astray = bool(own) and own[-1].enu_m != datums[-1].enu_m
        fields = {
            "datum": write_datums(datums) if datums else None,
            "setup": item.key if datums == own else key,
            "astray_mm": 1e3 * math.dist(own[-1].enu_m, datums[-1].enu_m) if is_astray else None,
        }
        write_state(self._connection, name, fields)
        self._rows("REPLACE INTO setups VALUES (?, ?, ?)", *item)

    def setup(self, time_ns: int | None = None) -> Setup | None:
        """The box's set-up that was in force at that time, or else the first; by default the newest."""
        key = MAX_KEY if time_ns is None else time_key(time_ns)
        payload = self._one("SELECT payload FROM setups WHERE station = ? AND key <= ? ORDER BY key DESC", key)
        payload = payload or self._one("SELECT payload FROM setups WHERE station = ? ORDER BY key")
        return setup if payload and isinstance(setup := decode(payload), Setup) else None

    def setups_from(self, time_ns: int) -> list[tuple[int, Setup]]:
        """The set-up in force at that time and all since, each with the time from which its rules then held.

        A set-up is stored a moment after the box has taken a plan, so the plan's own date counts.
        """
        last = "SELECT key FROM setups WHERE station = ? AND key <= ? ORDER BY key DESC"
        query = "SELECT key, payload FROM setups WHERE station = ? AND key >= ? ORDER BY key"
        dated: list[tuple[int, Setup]] = []
        for key, payload in self._rows(query, self._one(last, time_key(time_ns)) or 0):
            if isinstance(setup := decode(payload), Setup):
                since_ns = key * MILLISECOND if dated else time_ns
                if dated and setup.plan and setup.plan != dated[-1][1].plan:
                    since_ns = max(setup.plan.since_ns, dated[-1][0])
                dated.append((since_ns, setup))
        return dated

    def solutions(
        self, start_ns: int | None = None, end_ns: int | None = None, late: bool = False
    ) -> Iterator[Solution]:
        query = f"SELECT key, payload FROM {_table(late)} WHERE station = ? AND key >= ? AND key < ? ORDER BY key"
        return self._solutions(query, *_keys(start_ns, end_ns))

    def solutions_back_from(self, time_ns: int, count: int) -> Iterator[Solution]:
        query = "SELECT key, payload FROM solutions WHERE station = ? AND key <= ? ORDER BY key DESC LIMIT ?"
        return self._solutions(query, time_key(time_ns), count)

    def count_solutions(self, start_ns: int, end_ns: int) -> int:
        """The number of the box's solutions and of the late ones."""
        count = "SELECT count(*) FROM {} WHERE station = ? AND key >= ? AND key < ?"
        return sum(self._one(count.format(_table(late)), *_keys(start_ns, end_ns)) for late in (False, True))

    @property
    def summaries(self) -> Summaries:
        return Summaries(self._connection, self._station, self.solution_bins)

    def solution_bins(self, start_ns: int, end_ns: int) -> Bins:
        """A bin for each solution. A late one takes the place of the box's own, which has no position."""
        by_time = {each.time_ns: each for late in (False, True) for each in self.solutions(start_ns, end_ns, late)}
        return solution_bins([by_time[time_ns] for time_ns in sorted(by_time)])

    def last_solution(self, late: bool = False) -> Solution | None:
        query = f"SELECT key, payload FROM {_table(late)} WHERE station = ? ORDER BY key DESC LIMIT 1"
        return next(self._solutions(query), None)

    def add_late(self, solutions: Iterable[Solution]) -> None:
        keyed = ((time_key(each.time_ns), each) for each in solutions)
        rows = [(self._station, key, encode_solution(each, self.names_at(key))) for key, each in keyed]
        self._connection.executemany("INSERT OR IGNORE INTO late VALUES (?, ?, ?)", rows)

    def first_epoch_ns(self) -> int | None:
        block = self._one("SELECT payload FROM blocks WHERE station = ? AND last_ns > 0 ORDER BY last_ns")
        records = EpochDecoder().decode(block) if block else []
        return next((record.time_ns for record in records if isinstance(record, Epoch)), None)

    def last_epoch_ns(self) -> int | None:
        last_ns: int | None = self._one("SELECT max(last_ns) FROM blocks WHERE station = ?")
        return last_ns

    def records(self, start_ns: int | None, end_ns: int | None, lead_ns: int = _ORBIT_LEAD_NS) -> Iterator[Record]:
        """The station as it was last described, then whole blocks that cover the span and its ephemerides."""
        start_ns, end_ns = limits(start_ns, end_ns)
        by_time = "SELECT key FROM blocks WHERE station = ? AND last_ns"
        after = self._one(f"{by_time} < ? ORDER BY last_ns DESC", start_ns - lead_ns) or 0
        last = self._one(f"{by_time} >= ? ORDER BY last_ns", end_ns) or MAX_KEY
        decoder, blocks = EpochDecoder(), "SELECT payload FROM blocks WHERE station = ? AND key <= ?"
        if described := self._one(f"{blocks} AND has_station ORDER BY key DESC", after):
            yield [record for record in decoder.decode(described) if isinstance(record, Station)][-1]
        given_ns: set[int] = set()  # a block that a false date cut short comes again, whole
        for (payload,) in self._rows(f"{blocks} AND key > ? ORDER BY key", last, after):
            records = decoder.decode(payload)
            yield from (each for each in records if not isinstance(each, Epoch) or each.time_ns not in given_ns)
            given_ns = {each.time_ns for each in records if isinstance(each, Epoch)}

    def last_events(self, count: int) -> list[Event]:
        query = "SELECT time_ns, source, text FROM events WHERE station = ? ORDER BY id DESC LIMIT ?"
        return [Event(*row) for row in self._rows(query, count)][::-1]

    def add_event(self, event: Event) -> None:
        source, text = (words.encode(errors="replace").decode() for words in event[1:])
        self._rows("INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", event.time_ns, source, text)

    def link_version(self) -> int | None:
        """The version of the link that the box last spoke; None if this release has not heard it."""
        version: int | None = read_state(self._connection, f"link version {self._station}")
        return version

    def set_link_version(self, version: int) -> str | None:
        """Store what the box speaks now. Returns the event that it adds, if that is news."""
        before = self.link_version()
        write_state(self._connection, f"link version {self._station}", version)
        if version == (before or LINK_VERSION):
            return None
        self.add_event(Event(None, "hub", news := describe_peer("box", "hub", version)))
        return news

    def add_request(self, request: Request | Order, least_key: int) -> None:
        """Queue a command for the box. PitwallError for an order that its release would pass over."""
        if isinstance(request, Order) and request.kind not in shared_repertoire(self.link_version() or 1).orders:
            raise PitwallError(f"the box does not know the order {request.kind!r}: upgrade it, and let it connect")
        key = max(least_key, (self._one("SELECT max(key) FROM commands WHERE station = ?") or 0) + 1)
        self._rows("INSERT INTO commands VALUES (?, ?, ?)", key, encode(request))

    def orders(self) -> list[Order]:
        """All orders that were ever given for the box, but for blasts that are long past."""
        rows = self._rows(f"{_COMMANDS} {IS_ORDER} ORDER BY key")
        return [order._replace(key=key) for key, payload in rows if isinstance(order := _decoded(payload), Order)]

    def answers(self) -> list[Answer]:
        """How far each request has been answered."""
        answers = []
        totals = "SELECT total(length(data)), max(is_last) FROM excerpts WHERE station = ? AND request = ?"
        for key, payload in self._rows(f"{_COMMANDS} {_IS_REQUEST} ORDER BY key"):
            size, is_whole = self._rows(totals, key).fetchone()
            if isinstance(request := decode(payload), Request):
                answers.append(Answer(key, request, int(size), bool(is_whole)))
        return answers

    def alarms(self, start_ns: int | None = None, end_ns: int | None = None) -> list[Alarm]:
        return self._alarms("time_ns >= ? AND time_ns < ? ORDER BY time_ns, id", *limits(start_ns, end_ns))

    def last_changes(self) -> list[Alarm]:
        """For each name and origin, the record that last raised or cleared it."""
        return self._noted("last")

    def raised(self) -> list[Raised]:
        signed = {(origin, record.name): record for origin, record in self._noted("acknowledgement")}
        changes = (each for each in self.last_changes() if each.record.change == "raised")
        return [Raised(origin, record, signed.get((origin, record.name))) for origin, record in changes]

    def last_alarms(self, count: int) -> list[Alarm]:
        return self._alarms("1 ORDER BY time_ns DESC, id DESC LIMIT ?", count)[::-1]

    def datum_records(self, with_blasts: bool = False) -> list[AlarmRecord]:
        query = "SELECT id FROM alarms WHERE station = ?1 AND origin = 'box' AND name = 'datum'"
        return [record for _, record in self._by_id(query if with_blasts else f"{query} AND change != 'blast'")]

    def standing(self, origin: Origin) -> set[str]:
        changes = (record for source, record in self.last_changes() if source == origin)
        return {record.name for record in changes if record.change == "raised"}

    def stood(self, origin: Origin, time_ns: int) -> set[str]:
        """The names that stood just before that time."""
        query = "SELECT name, change, max(time_ns) FROM alarms WHERE station = ? AND origin = ? AND time_ns < ?"
        last = self._rows(f"{query} AND change IN ('raised', 'cleared') GROUP BY name", origin, time_ns)
        return {name for name, change, _ in last if change == "raised"}

    def add_alarm(self, origin: Origin, record: AlarmRecord) -> bool:
        """Store a record and let it take effect. False if it is already there or outdated, as after a box's replay.

        An outdated one is kept under an id below zero, so that those who follow the ids never take it for news.
        """
        is_outdated = self._is_outdated(origin, record)
        added = self._insert(origin, record, is_outdated)
        if is_outdated or not added.rowcount:
            return False
        if record.change in ("raised", "cleared"):
            self._rows("REPLACE INTO changes VALUES (?, ?, ?, ?, NULL)", origin, record.name, added.lastrowid)
        elif record.change == "acknowledged":
            first = "UPDATE changes SET acknowledgement = coalesce(acknowledgement, ?4)"
            self._rows(f"{first} WHERE (station, origin, name) = (?1, ?2, ?3)", origin, record.name, added.lastrowid)
        return True

    def add_overdue_alarm(self, record: AlarmRecord) -> bool:
        """As `add_alarm`, for a box's record that is filed after later ones, because it could not be read before.

        A raising keeps the acknowledgement that followed it, and is no news if the box's list has already told of it.
        """
        last = self._last_change(record.name)
        is_listed = last and RECONCILED in last.evidence and time_key(last.time_ns) == time_key(record.time_ns)
        if last and is_listed and last.change == record.change:
            self._insert("box", record, is_outdated=True)
            return False
        if (is_news := self.add_alarm("box", record)) and record.change == "raised":
            later = "(station, origin, name, change) = (?1, 'box', ?2, 'acknowledged') AND time_ns >= ?3 AND id > 0"
            acknowledgements = self._selected(f"{later} ORDER BY id", record.name, record.time_ns)
            self._rows(f"DELETE FROM alarms WHERE {later}", record.name, record.time_ns)
            for _, acknowledgement in acknowledgements:  # filed again, as the notifier reads in the order of the ids
                self.add_alarm("box", acknowledgement)
        return is_news

    def _solutions(self, query: str, *values: int) -> Iterator[Solution]:
        return (decode_solution(payload, self.names_at(key)) for key, payload in self._rows(query, *values))

    def _insert(self, origin: Origin, record: AlarmRecord, is_outdated: bool) -> sqlite3.Cursor:
        row_id = "(SELECT min(min(id), 0) - 1 FROM alarms)" if is_outdated else "NULL"
        insert = f"INSERT OR IGNORE INTO alarms VALUES ({row_id}, ?, ?, ?, ?, ?, ?)"
        return self._rows(insert, origin, *record[:3], json.dumps(record.evidence))

    def _is_outdated(self, origin: Origin, record: AlarmRecord) -> bool:
        """A box that replays its logs tells of old changes again, not quite alike. They must not undo newer ones."""
        if origin != "box" or RECONCILED in record.evidence or not (last := self._last_change(record.name)):
            return False
        return record.time_ns < last.time_ns

    def _last_change(self, name: str) -> AlarmRecord | None:
        query = "SELECT last FROM changes WHERE (station, origin, name) = (?1, 'box', ?2)"
        return next((record for _, record in self._selected(f"id = ({query})", name)), None)

    def _noted(self, column: str) -> list[Alarm]:
        return self._by_id(f"SELECT {column} FROM changes WHERE station = ?1")

    def _by_id(self, query: str) -> list[Alarm]:
        return self._selected(f"id IN ({query}) ORDER BY id")

    def _alarms(self, condition: str, *values: int) -> list[Alarm]:
        return self._selected(f"station = ?1 AND {condition}", *values)

    def _selected(self, condition: str, *values: int | str) -> list[Alarm]:
        query = f"SELECT origin, time_ns, name, change, evidence FROM alarms WHERE {condition}"
        return [
            Alarm(origin, AlarmRecord(time_ns, name, change, json.loads(evidence)))
            for origin, time_ns, name, change, evidence in self._rows(query, *values)
        ]

    def _rows(self, query: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(query, (self._station, *values))

    def _one(self, query: str, *values: Any) -> Any:
        row = self._rows(f"{query} LIMIT 1", *values).fetchone()
        return row[0] if row else None


def is_readable(topic: Latest, reports: Mapping[Latest, bytes]) -> bool:
    """Whether a report can be read. A sky can only when it is whole."""
    with suppress(ValueError):
        if topic in SKY_TOPICS:
            return bool(decode_sky(reports))
        if topic in THRESHOLD_TOPICS:
            return bool(decode_thresholds(topic, reports[topic]))
        if topic is Latest.SOFTWARE:
            return bool(decode_software(reports[topic]))
        if topic is Latest.REFERENCE:
            return bool(decode_use(reports[topic]))
        return bool((decode_trend if topic is Latest.TREND else decode_vitals)(reports[topic]))
    return False


class Reports:
    """A station's newest trend, sky and vitals. They outlast the hub's run, and carry their time."""

    def __init__(self, connection: sqlite3.Connection, station: int) -> None:
        self._connection, self._station = connection, station

    def store(self, reports: Mapping[Latest, bytes]) -> None:
        """Keep reports that have passed `is_readable`."""
        rows = [(self._station, int(topic), time.time(), payload) for topic, payload in reports.items()]
        if Latest.TREND in reports and decode_trend(reports[Latest.TREND]).displacement_mm:
            rows.append((self._station, _LAST_TREND, time.time(), reports[Latest.TREND]))
        self._connection.executemany("REPLACE INTO reports VALUES (?, ?, ?, ?)", rows)

    def trend(self, rules: Rules | None = None) -> Trend | None:
        """With the values against those rules' thresholds, as far as the box has sent them."""
        trend = decode_trend(row[1]) if (row := self._row(Latest.TREND)) else None
        if not (trend and rules and rules.levels):
            return trend
        values: dict[int, Estimate | None] = {}
        parts = (decode_thresholds(topic, row[1]) for topic in THRESHOLD_TOPICS if (row := self._row(topic)))
        for time_ns, digest, first, part in sorted(parts, key=lambda each: each.time_ns):
            if digest == thresholds_digest(rules) and abs(time_ns - (trend.time_ns or 0)) <= _VALUES_LAST_NS:
                values |= dict(enumerate(part, first))
        return trend._replace(thresholds=tuple(map(values.get, range(len(rules.thresholds)))))

    def last_trend(self) -> Trend | None:
        return decode_trend(row[1]) if (row := self._row(_LAST_TREND)) else None

    def sky(self) -> SkyView | None:
        parts = {topic: row[1] for topic in SKY_TOPICS if (row := self._row(topic))}
        return decode_sky(parts) if parts else None

    def vitals(self) -> tuple[Vitals, float] | None:
        """The latest, with its age in seconds."""
        row = self._row(Latest.VITALS)
        return (decode_vitals(row[1]), round(max(time.time() - row[0], 0.0), 1)) if row else None

    def software(self) -> Software | None:
        row = self._row(Latest.SOFTWARE)
        return decode_software(row[1]) if row else None

    def reference_use(self) -> ReferenceUse | None:
        row = self._row(Latest.REFERENCE)
        return decode_use(row[1]) if row else None

    def _row(self, topic: int) -> Any:
        query = "SELECT heard, payload FROM reports WHERE station = ? AND topic = ?"
        return self._connection.execute(query, (self._station, int(topic))).fetchone()


def limits(start_ns: int | None, end_ns: int | None) -> Sequence[int]:
    """A span as two numbers that SQLite can hold."""
    return [min(max(limit_ns, 0), MAX_KEY) for limit_ns in (start_ns or 0, MAX_KEY if end_ns is None else end_ns)]


def read_state(connection: sqlite3.Connection, name: str) -> Any:
    """A named value of the archive, or None."""
    row = connection.execute("SELECT value FROM state WHERE name = ?", [name]).fetchone()
    return json.loads(row[0]) if row else None


def write_state(connection: sqlite3.Connection, name: str, value: Any) -> None:
    connection.execute("REPLACE INTO state VALUES (?, ?)", [name, json.dumps(value)])


def _table(late: bool) -> str:
    return "late" if late else "solutions"


def solution_bins(solutions: Sequence[Solution]) -> Bins:
    return single_bins([each.time_ns for each in solutions], list(map(_columns, solutions)))


def _columns(solution: Solution) -> tuple[Any, ...]:
    lengths_m = (
        length_m for axes_m in (solution.displacement_m, solution.sigma_m) for length_m in axes_m or [None] * 3
    )
    return (solution.state == "ok", solution.satellites, *(length_m and 1e3 * length_m for length_m in lengths_m))


def _keys(start_ns: int | None, end_ns: int | None) -> Sequence[int]:
    return [-(-limit_ns // MILLISECOND) for limit_ns in limits(start_ns, end_ns)]
